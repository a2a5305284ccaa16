"""GML and GraphML. Only nodes, edges and the edges' attributes are read, so other flaws do not matter."""

import html
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.text import TextFile, open_bytes
from lowdist.inputs.arcs import attributed_arcs
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted

_DEEPEST = 200
_GML_TOKEN = re.compile(r'#[^\r\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')


def _length(options: ReadOptions) -> str | None:
    return None if options.length is None else str(options.length)


def read_gml(path: Path, options: ReadOptions) -> Content:
    """Nodes are labelled by their `label` if each has its own, and else by their `id`."""
    file = TextFile(path, options.encoding)
    text = "".join(file.lines())
    found: dict[str, list[dict[str, str]]] = {"node": [], "edge": []}
    open_lists: list[tuple[str, dict[str, str]]] = [("", {})]
    key = None
    for token in _GML_TOKEN.finditer(text):
        value, cause = token[0], None
        if value.startswith("#"):
            continue
        if value == "]" and key is None and len(open_lists) > 1:
            name, values = open_lists.pop()
            if name in found and [outer for outer, _ in open_lists] == ["", "graph"]:
                needed = {"id"} if name == "node" else {"source", "target"}
                cause = None if needed <= values.keys() else f"this {name} has no {' or no '.join(sorted(needed))}"
                found[name].append(values)
        elif value in ("]", '"') or (key is None and not re.fullmatch(r"[A-Za-z_]\w*", value)):
            cause = f"{quoted(value[:40])} stands where a {'value' if key else 'key'} should"
        elif key is None:
            key = value
        elif value == "[":
            open_lists.append((key, {}))
            key, cause = None, f"lists are nested over {_DEEPEST} deep" if len(open_lists) > _DEEPEST else None
        else:
            open_lists[-1][1][key], key = html.unescape(value.strip('"')), None
        if cause:
            raise file.fault(text.count("\n", 0, token.start()) + 1, cause)
    if len(open_lists) > 1 or key:
        raise InputError(f"{path} ends with a list still open. Is it cut off?")
    edges = [(edge.pop("source"), edge.pop("target"), edge) for edge in found["edge"]]
    arcs = attributed_arcs(
        _distinct(path, [node["id"] for node in found["node"]]), edges, {}, _length(options), str(path)
    )
    labels = [node.get("label") for node in found["node"]]
    return arcs._replace(labels=labels) if None not in labels and len(set(labels)) == len(labels) else arcs


def _distinct(path: Path, nodes: list[str]) -> list[str]:
    seen = set()
    for node in nodes:
        if node in seen:
            raise InputError(f"{path} declares the node {quoted(node)} twice.")
        seen.add(node)
    return nodes


class _GraphML:
    def __init__(self) -> None:
        self.nodes: list[str] = []
        self.edges: list[tuple[Any, Any, dict[str, Any]]] = []
        self.defaults: dict[str, str] = {}
        self.text: list[str] = []
        self._keys: dict[str, str] = {}
        self._open: list[tuple[str, dict[str, str]]] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self._open.append((name, attributes))
        self.text.clear()
        if len(self._open) > _DEEPEST or name == "hyperedge":
            raise ValueError(
                "a hyperedge has no distance" if name == "hyperedge" else f"elements are nested over {_DEEPEST} deep"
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
    def refuse_entities(*_: Any) -> None:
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
    return attributed_arcs(_distinct(path, graph.nodes), graph.edges, graph.defaults, _length(options), str(path))
