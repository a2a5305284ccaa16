"""The report of `duplicates`: how many rows each threshold drops, and the kind of pair that it adds."""

from collections.abc import Sequence
from html import escape
from importlib.metadata import version
from typing import NamedTuple

from lowdist.report.axes import Axes
from lowdist.report.page import figure_list, section, with_text, write_html
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.notices import counted
from lowdist.runtime.rounding import percent

_CSS = (
    ".pairs{table-layout:fixed;margin:4px 0 8px}.pairs td{vertical-align:top;padding-right:20px}"
    ".pairs th:last-child{width:90px}.pairs td:last-child,.pairs th:last-child{padding-right:0}"
    ".counts td:nth-child(2),.counts th:nth-child(2){text-align:right}tr.own{font-weight:600;color:var(--green)}"
)


class Example(NamedTuple):
    first: str
    first_text: object
    second: str
    second_text: object
    value: float


class Level(NamedTuple):
    threshold: float
    dropped: int
    examples: Sequence[Example]  # Pairs that no stricter level has.
    is_chosen: bool


class Subject(NamedTuple):
    data: str
    against: str | None
    rows: int
    measure: str  # Such as "cosine similarity".
    closeness: str  # Such as "within hamming distance 4".

    @property
    def verb(self) -> str:
        return "dropped" if self.against is None else "leaking"


def _chart(subject: Subject, levels: Sequence[Level]) -> str | None:
    low, high = sorted((levels[0].threshold, levels[-1].threshold))
    if low == high:
        return None
    room = 0.03 * (high - low)
    axes = Axes((low - room, high + room), (0, max(1.1 * max(level.dropped for level in levels), 5)))
    axes.line([(level.threshold, level.dropped) for level in levels], "trend series-0")
    for level in levels:
        axes.dot(
            level.threshold, level.dropped, 3.5, "series-0", f"{level.threshold:g}: {counted(level.dropped, 'row')}"
        )
        if level.is_chosen:
            axes.dot(level.threshold, level.dropped, 8, "marked chosen", "your threshold")
    axes.frame(subject.measure, f"rows {subject.verb}")
    return axes.svg(f"Rows {subject.verb} against the threshold")


def _counts(subject: Subject, levels: Sequence[Level]) -> str:
    rows = "".join(
        f'<tr class="{"own" * level.is_chosen}"><td>{level.threshold:.12g}</td><td>{level.dropped:,}</td>'
        f"<td>{percent(level.dropped / subject.rows)}</td><td>{subject.rows - level.dropped:,}</td></tr>"
        for level in levels
    )
    return (
        f'<table class="counts"><tr><th>{escape(subject.measure)}<th>{subject.verb}<th>share<th>kept</tr>{rows}</table>'
    )


def _examples(subject: Subject, levels: Sequence[Level]) -> str:
    chosen = next(at for at, level in enumerate(levels) if level.is_chosen)
    filled = [at for at, level in enumerate(levels) if level.examples]
    opened = [at for at in filled if at <= chosen][-1:] + [at for at in filled if at > chosen][:1]
    sides = ("one row", "the other") if subject.against is None else (subject.data, f"its closest in {subject.against}")
    head = "".join(f"<th>{escape(name)}" for name in (*sides, subject.measure.rpartition(" ")[2]))
    entries = []
    for at in filled:
        level = levels[at]
        rows = "".join(
            f"<tr><td>{with_text(pair.first, pair.first_text)}</td><td>{with_text(pair.second, pair.second_text)}</td>"
            f"<td>{pair.value:.4g}</td></tr>"
            for pair in level.examples
        )
        title = (
            f"Exactly {level.threshold:.12g}"
            if not at
            else f"From {levels[at - 1].threshold:.12g} to {level.threshold:.12g}"
        )
        title += " (your threshold)" if level.is_chosen else " (looser than yours)" * (at > chosen)
        entries.append(
            f'<details{" open" * (at in opened)}><summary><span class="figures">{counted(level.dropped, "row")} '
            f'{subject.verb} in all</span>{title}</summary><table class="pairs"><tr>{head}</tr>{rows}</table></details>'
        )
    return "".join(entries)


def write_duplicates_page(path: PathLike, subject: Subject, levels: Sequence[Level], call: str) -> None:
    """`levels` go from the strictest threshold to the loosest."""
    count = next(level.dropped for level in levels if level.is_chosen)
    share = f"{count:,} of {counted(subject.rows, 'row')} ({percent(count / subject.rows)})"
    if subject.against is None:
        question, heading = "Which rows are duplicates?", f"Duplicates in {subject.data}"
        verdict = f"{share} {'is' if count == 1 else 'are'} dropped, each for a kept row {subject.closeness}."
        rule = "A row is kept unless an earlier kept row is within the threshold."
    else:
        question, heading = "Do rows leak from one set into the other?", f"{subject.data} against {subject.against}"
        verdict = f"{share} {'leaks' if count == 1 else 'leak'}: the other set has a row {subject.closeness}."
        rule = "A row leaks if any row of the other set is within the threshold. Pairs within one set do not count."
    has_texts = any(pair.first_text is not None for level in levels for pair in level.examples)
    sections = [
        section(
            f"Rows {subject.verb} against the threshold",
            _chart(subject, levels),
            "The ring is your threshold. Where the line turns steep, merely similar rows often begin.",
        ),
        section("The counts", _counts(subject, levels), f"{rule} Each count is exact, as every pair was considered."),
        section(
            "What each threshold adds",
            _examples(subject, levels) or None,
            "These are a random few of the pairs in each range. Choose the loosest threshold at which they still are "
            "the same thing to you." + " --show COLUMN puts the text beside each row." * (not has_texts),
            wide=True,
        ),
        section("How to reproduce this", f"<pre>{escape(call)}</pre>", f"lowdist {version('lowdist')}", wide=True),
    ]
    figures = [("rows", f"{subject.rows:,}"), (subject.verb, f"{count:,}"), ("kept", f"{subject.rows - count:,}")]
    body = (
        f'<header class="{"sampled" if count else "holds"}"><div class="soft">{question}</div>'
        f"<h1>{escape(verdict)}</h1>{escape(heading)}{figure_list(figures)}</header><main>{''.join(sections)}</main>"
    )
    write_html(path, heading, body, _CSS)
