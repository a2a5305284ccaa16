"""GraphML. Only nodes, edges and the edges' attributes are read, so other flaws do not matter."""

from pathlib import Path
from xml.parsers import expat

from lowdist.formats.common.text import TextFile, open_bytes
from lowdist.formats.graphs.named_nodes import DEEPEST, distinct_nodes, length_attribute
from lowdist.formats.options import Content, ReadOptions
from lowdist.inputs.arcs import attributed_arcs
from lowdist.runtime.errors import InputError


class _GraphML:
    def __init__(self) -> None:
        self.nodes: list[str] = []
        self.edges: list[tuple[str, str, dict[str, str]]] = []
        self.defaults: dict[str, str] = {}
        self.text: list[str] = []
        self._keys: dict[str, str] = {}
        self._open: list[tuple[str, dict[str, str]]] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self._open.append((name, attributes))
        self.text.clear()
        if len(self._open) > DEEPEST or name == "hyperedge":
            raise ValueError(
                "a hyperedge has no distance" if name == "hyperedge" else f"elements are nested over {DEEPEST} deep"
            )
        if name == "node":
            self.nodes.append(attributes["id"])
        elif name == "edge":
            self.edges.append((attributes["source"], attributes["target"], {}))
        elif name == "key" and attributes.get("for", "all") in ("edge", "all"):
            self._keys[attributes["id"]] = attributes.get("attr.name", attributes["id"])

    def end(self, _: str) -> None:
        name, attributes = self._open.pop()
        parent, outer = self._open[-1] if self._open else ("", {})
        if name == "data" and parent == "edge":
            self.edges[-1][2][self._keys.get(attributes["key"], attributes["key"])] = "".join(self.text).strip()
        elif name == "default" and parent == "key" and outer.get("id") in self._keys:
            self.defaults[self._keys[outer["id"]]] = "".join(self.text).strip()


def read_graphml(path: Path, options: ReadOptions) -> Content:
    def refuse_entities(*_: object) -> None:
        raise ValueError("it declares entities, which lowdist does not expand")

    text = TextFile(path, options.encoding)
    graph, parser = _GraphML(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = graph.start, graph.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = graph.text.append, refuse_entities
    with open_bytes(path) as file:
        try:
            if text.encoding == "utf-8" and not options.encoding:
                parser.ParseFile(file)
            else:  # An editor that saves in another encoding leaves the declaration as it was.
                parser.Parse("".join(text.lines()), True)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            cause = f"the attribute {error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"{path}, line {parser.CurrentLineNumber}: {cause}.") from error
    return attributed_arcs(
        distinct_nodes(path, graph.nodes), graph.edges, graph.defaults, length_attribute(options), str(path)
    )
