"""What GraphML and GEXF share: a walk through XML, with a limit on depth, and without entities."""

from pathlib import Path
from xml.parsers import expat

from lowdist.formats.common.text import TextFile, open_bytes
from lowdist.formats.graphs.named_nodes import DEEPEST
from lowdist.runtime.errors import InputError


class XmlGraph:
    """A subclass fills the lists as elements start and end. It raises ValueError for what it cannot take."""

    def __init__(self) -> None:
        self.nodes: list[str] = []
        self.edges: list[tuple[str, str, dict[str, str]]] = []
        self.defaults: dict[str, str] = {}
        self.directed = 0  # Edges.
        self._text: list[str] = []
        self._open: list[tuple[str, dict[str, str]]] = [("", {})]

    def start(self, name: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    def end(self, name: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    @property
    def parent(self) -> tuple[str, dict[str, str]]:
        return self._open[-1]

    @property
    def text(self) -> str:
        return "".join(self._text).strip()

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if len(self._open) > DEEPEST:
            raise ValueError(f"elements are nested over {DEEPEST} deep")
        name = name.rpartition(":")[2]
        self._text.clear()
        self.start(name, attributes)
        self._open.append((name, attributes))

    def parse(self, path: Path, encoding: str | None) -> None:
        def refuse_entities(*_: object) -> None:
            raise ValueError("it declares entities, which lowdist does not expand")

        text, parser = TextFile(path, encoding), expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, lambda _: self.end(*self._open.pop())
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._text.append, refuse_entities
        with open_bytes(path) as file:
            try:
                if text.encoding == "utf-8" and not encoding:
                    parser.ParseFile(file)
                else:  # An editor that saves in another encoding leaves the declaration as it was.
                    parser.Parse("".join(text.lines()), True)
            except InputError:
                raise
            except (expat.ExpatError, ValueError, LookupError) as error:
                cause = f"the attribute {error} is missing" if isinstance(error, KeyError) else error
                raise InputError(f"{path}, line {parser.CurrentLineNumber}: {cause}.") from error
