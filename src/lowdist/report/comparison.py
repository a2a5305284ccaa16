"""A table of options with a verdict and commands: as text, for a notebook, and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from importlib.resources import files
from typing import NamedTuple

from lowdist.report.tradeoffs import Mark, tradeoff_picture
from lowdist.runtime.files.replacing import PathLike, replacing

_KEY = "* nothing beats it in bytes a row, recall and worst pair together    > advised"


class Row(NamedTuple):
    cells: tuple[str, ...]
    unbeaten: bool
    advised: bool

    @property
    def marks(self) -> str:
        return (">" if self.advised else " ") + ("*" if self.unbeaten else " ")


class Step(NamedTuple):
    purpose: str
    command: str


class Table(NamedTuple):
    """The first and last columns hold names, and the others numbers."""

    titles: tuple[str, ...]
    groups: Sequence[tuple[str, Sequence[Row]]]

    def _is_text(self, column: int) -> bool:
        return column in (0, len(self.titles) - 1)

    def lines(self) -> Iterator[str]:
        columns = zip(self.titles, *(row.cells for _, rows in self.groups for row in rows), strict=True)
        widths = [max(map(len, column)) for column in columns]

        def line(marks: str, cells: tuple[str, ...]) -> str:
            padded = ((cell.ljust if self._is_text(at) else cell.rjust)(widths[at]) for at, cell in enumerate(cells))
            return f"{marks} {'  '.join(padded)}".rstrip()

        yield line("  ", self.titles)
        for title, rows in self.groups:
            yield title
            yield from (line(row.marks, row.cells) for row in rows)
        yield _KEY

    def html(self) -> str:
        """Styled in place, as a notebook has no style sheet of ours."""

        def line(tag: str, marks: str, cells: tuple[str, ...], style: str = "") -> str:
            sides = ("left;padding-left:12px" if self._is_text(at) else "right" for at in range(len(cells)))
            inside = "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f'<tr style="{style}"><{tag} style="white-space:pre">{escape(marks)}</{tag}>{inside}</tr>'

        body = line("th", "", self.titles)
        for title, rows in self.groups:
            span = len(self.titles) + 1
            body += f'<tr><th colspan="{span}" style="text-align:left;padding-top:12px">{escape(title)}</th></tr>'
            for row in rows:
                style = "font-weight:bold" if row.advised else "" if row.unbeaten else "opacity:0.7"
                body += line("td", row.marks, row.cells, style)
        return f'<table>{body}</table><p class="soft" style="white-space:pre-wrap">{escape(_KEY)}</p>'


@dataclass(frozen=True, kw_only=True)
class Comparison:
    heading: str
    verdict: str
    is_sampled: bool
    table: Table
    notes: Sequence[str]
    steps: Sequence[Step]
    marks: Sequence[Mark]
    k: int
    wanted_recall: float

    def _notes(self) -> str:
        return "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in self.notes) + "</ul>"

    def _steps(self) -> str:
        return "".join(f"<p>{escape(step.purpose)}</p><pre>{escape(step.command)}</pre>" for step in self.steps)

    def for_a_notebook(self) -> str:
        return (
            f"<div><p>{escape(self.heading)}</p>{self.table.html() if self.marks else ''}{self._notes()}"
            f"<p><b>{escape(self.verdict)}</b></p>{self._steps()}</div>"
        )

    def write(self, path: PathLike) -> None:
        sections = {"What this covers": self._notes(), "What to run": self._steps()}
        if self.marks:
            caption = (
                "Nothing beats a filled dot in all three figures, and rings are advised. The dashed green line is the "
                "recall that was asked for. Point at a dot for its name. An eps beyond the axis is drawn at its end."
            )
            picture = f'{tradeoff_picture(self.marks, self.k, self.wanted_recall)}<p class="soft">{caption}</p>'
            sections = {"Recall and the worst pair against bytes": picture, "Options": self.table.html(), **sections}
        main = "".join(
            f'<section class="wide"><h2>{title}</h2>{content}</section>'
            for title, content in sections.items()
            if content
        )
        text = (
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
            f"<title>lowdist: {escape(self.heading)}</title>"
            f"<style>{files(__package__).joinpath('page.css').read_text()}section{{overflow-x:auto}}</style>"
            f'<header class="{"sampled" * self.is_sampled}"><div class="soft">How should I shrink these rows?</div>'
            f"<h1>{escape(self.verdict)}</h1>{escape(self.heading)}{' Measured on a sample.' * self.is_sampled}"
            f'</header><main>{main}</main><p class="soft">lowdist {version("lowdist")}</p></html>'
        )
        with replacing(path) as temporary:
            temporary.write_text(text, "utf-8", "backslashreplace")
