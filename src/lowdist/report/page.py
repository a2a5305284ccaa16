"""The report on one result: a verdict, charts, the worst pairs, and the command that reproduces it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from importlib.resources import files
from math import inf, sqrt
from string import ascii_uppercase

import numpy as np

from lowdist.certificates.certificate import Certificate, format_range, format_ratio, least_ratio
from lowdist.certificates.certify import scale_for_audit
from lowdist.certificates.embedding import Embedding, Origin, Step, figures_of, notes_of
from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import Labels
from lowdist.report import charts, views
from lowdist.report.charts import Picture
from lowdist.report.pairs import PairSample, sample_pairs
from lowdist.runtime.distributed import DaskArray, is_dask
from lowdist.runtime.files.replacing import PathLike, replacing
from lowdist.runtime.notices import quoted
from lowdist.runtime.rounding import at_least, at_most, factor_at_most, in_full
from lowdist.spaces.network import NetworkMetricSpace

_WORST_LISTED = 5
_WORST_SEARCHED = 4 * _WORST_LISTED  # A pair may have been sampled twice, or be listed already.
_LONGEST_TEXT = 200
_CONTROLS = re.compile("[\x00-\x1f\u202a-\u202e\u2066-\u2069]")  # The later ones would reorder the text.
_MAX_VIEWED_NUMBERS = 1 << 24  # Drawing the points takes an SVD of their coordinates.
_DEFINITIONS = (
    "Distortion is the largest factor by which a distance grew times the largest by which one shrank, so 1 is "
    "perfect. Eps is the largest relative error of a squared distance, so 0 is perfect."
)


def write_html(path: PathLike, title: str, body: str, extra_css: str = "") -> None:
    """Write a page with the shared style sheet. Its security policy forbids scripts and any network access."""
    text = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"<title>lowdist: {escape(title)}</title>"
        f"<style>{files(__package__).joinpath('page.css').read_text()}{extra_css}</style>{body}</html>"
    )
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")


@dataclass(frozen=True)
class Page:
    """All that the report on one result shows."""

    heading: str
    certificate: Certificate
    coords: Rows | DaskArray
    norm: str
    origin: Origin
    method: str = ""
    notes: Sequence[str] = ()
    figures: Sequence[tuple[str, str]] = ()
    pictures: Sequence[Picture] = ()  # Shown before those of the audit.
    miss: str = ""  # Why the result was refused, where the certificate may not show it.
    question: str = "Can I trust these coordinates?"
    verdict: tuple[str, str] | None = None  # In place of that on the distances.
    first_sections: Sequence[str] = ()
    worst_pairs: Sequence[tuple[int, int]] = ()  # If the audit listed them.
    texts: Sequence[object] | None = None  # To show beside each row.

    def write(self, path: PathLike) -> None:
        write_html(path, self.heading, self._body())

    @property
    def _labels(self) -> Labels:
        return range(self.coords.shape[0]) if is_dask(self.origin.space) else self.origin.space.labels

    def distance_verdict(self) -> tuple[str, str]:
        """Return the header's CSS class, and one sentence that says whether the request was met."""
        c, origin = self.certificate, self.origin
        misses = c.misses(origin.eps, origin.distortion)
        scope = (
            f"all {c.pairs:,} pairs checked"
            if c.exhaustive
            else f"but only {c.pairs:,} of {c.total_pairs:,} pairs were checked"
        )
        if c.contraction == inf or c.expansion == inf:
            return "fails", "No: " + (
                "some distinct points were sent to one place."
                if c.contraction == inf
                else "some equal points came apart."
            )
        moved = format_range(least_ratio(c), c.expansion)
        if misses:
            return "fails", f"No: {misses[0]} does not hold. Distances moved by {moved}."
        if self.miss:
            return "fails", f"No. {self.miss}"
        style = "sampled" if not c.exhaustive else "holds" if origin.eps or origin.distortion else ""
        which = f" of at least {in_full(c.ignore_below)}" if c.ignore_below else ""
        return (
            style,
            f"{'Yes: every' if style == 'holds' else 'Every'} distance{which}{'' if c.exhaustive else ' checked'} "
            f"is within {moved} of the original, {scope}.",
        )

    def _body(self) -> str:
        c, origin = self.certificate, self.origin
        sample = sample_pairs(c, origin.space, self.coords, self.norm, self.worst_pairs)
        edges = (sqrt(max(0, 1 - origin.eps)), sqrt(1 + origin.eps)) if origin.eps else (least_ratio(c), c.expansion)
        meaning = f"what eps {in_full(origin.eps)} allows" if origin.eps else "the range that the audit found"
        source = (
            f"This shows all {sample.unbiased:,} pairs of points."
            if sample.complete
            else f"This shows {sample.unbiased:,} random pairs of points, and the two worst that the audit found."
        )
        source += " Ignored pairs are left out." if c.ignored else ""
        name, value = ("eps", c.eps) if origin.steps_are_eps else ("distortion", c.distortion)
        tried = charts.search_history(
            origin.steps, Step(self.method, self.coords.shape[1], value, True), name, origin.eps or origin.distortion
        )
        findings = [line for line in c.describe(self._labels).splitlines() if not line.startswith(("Every", "Most"))]
        listed = _choose_worst_pairs(sample)
        sections = [
            *self.first_sections,
            *(section(*picture) for picture in self.pictures),
            section(
                "How far distances moved",
                charts.histogram(sample, edges),
                f"{source} A ratio of 1 means that a distance did not change. The shaded band is {meaning}.",
            ),
            section(
                "New against old distance",
                charts.scatter(sample, edges),
                f"Each dot is a pair of points. The rings are the most stretched pair and the most shrunk one. "
                f"The dashed lines enclose {meaning}.",
            ),
            section(
                "The worst pairs",
                self._worst(sample, listed),
                "These are the pairs whose distances grew most (red) and shrank most (purple)."
                + self._scope_of_worst_pairs * (not sample.complete),
                wide=self.texts is not None,
            ),
            section(
                "The search for a dimension",
                tried,
                "Each dot is one attempt. The error of a filled dot was measured by an audit, and that of a hollow one "
                "was estimated. The ring is the result, and the dashed line is what you asked for.",
            ),
            section(
                "Notes and limits",
                "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in (*findings, *self.notes)) + "</ul>",
                wide=tried is not None,
            ),
            *self._views(list(listed.values())),
            section(
                "How to reproduce this", f"<pre>{escape(origin.call)}</pre>", f"lowdist {version('lowdist')}", wide=True
            ),
        ]
        style, verdict = self.verdict or self.distance_verdict()
        return (
            f'<header class="{style}"><div class="soft">{self.question}</div><h1>{escape(verdict)}</h1>'
            f"{escape(self.heading)} Distortion {factor_at_most(c.distortion)}, eps {at_most(c.eps)}."
            f'{figure_list(self.figures)}<p class="soft">{_DEFINITIONS}</p></header>'
            f"<main>{''.join(sections)}</main>"
        )

    @property
    def _scope_of_worst_pairs(self) -> str:
        if self.worst_pairs:
            return f" They are the worst of all the pairs{'' if self.certificate.exhaustive else ' checked'}."
        return (
            " The first of each colour is the worst that the audit found. The others are the worst of the pairs that "
            "this page samples."
        )

    def _worst(self, sample: PairSample, listed: dict[int, views.MarkedPair]) -> str | None:
        labels, ratios, rows = self._labels, sample.ratios, []
        for at, (ends, style, name) in listed.items():
            number = f'<b class="{style}">{name}</b> ' if self._has_overview else ""
            first, second = (row_cell(end, labels, self.texts) for end in ends)
            rows.append(
                f"<tr><td>{number}{first}</td><td>{second}</td><td>{sample.old[at]:.5g}</td><td>{sample.new[at]:.5g}</td>"
                f'<td class="{style}">{format_ratio(ratios[at], style == "stretched")}</td></tr>'
            )
        return (
            f"<table><tr><th>between<th>and<th>old distance<th>new distance<th>change</tr>{''.join(rows)}</table>"
            if rows
            else None
        )

    @property
    def _has_overview(self) -> bool:
        """Whether to draw many points. A cloud in many dimensions would show nothing, but a graph has a shape."""
        (count, dim), space = self.coords.shape, self.origin.space
        if is_dask(self.coords) or is_dask(space):
            return False
        return count > views.MAX_LABELLED and (dim <= 3 or isinstance(space, NetworkMetricSpace))

    def _views(self, marks: list[views.MarkedPair]) -> list[str]:
        (count, dim), space, c = self.coords.shape, self.origin.space, self.certificate
        is_small = 2 <= count <= views.MAX_LABELLED and count * dim <= _MAX_VIEWED_NUMBERS
        if is_dask(self.coords) or is_dask(space) or not (is_small or self._has_overview):
            return []
        flat, links = views.project_to_plane(self.coords), space.computer().edges()
        if not (flat.any() and np.isfinite(flat).all()):
            return []
        edges = links and np.column_stack([links.first, links.second])
        pairs = {"stretched": c.most_expanded, "shrunk": c.most_contracted}
        worst = [views.MarkedPair(pair, style, "") for style, pair in pairs.items() if pair]
        caution = f" The picture flattens {dim:,} dimensions of {self.norm} into a plane, "
        caution += "so the distances that you see are not the ones that were checked."
        caution = "" if dim <= 2 and self.norm == "l2" else caution
        if is_small:
            caption = f"The most stretched pair is joined in red, the most shrunk in purple.{caution}"
            return [section("The points", views.draw_labelled(flat, self._labels, edges, worst), caption, wide=True)]
        caption = f"The table's worst pairs are marked: stretched in red, shrunk in purple.{caution}"
        if (count if edges is None else len(edges)) > views.MAX_STROKES:
            caption += f" At most {views.MAX_STROKES:,} strokes (edges or points) are drawn. Overlaps count once."
        sections = [section("The points", views.draw_overview(flat, edges, marks), caption, wide=True)]
        for mark in worst:
            picture = views.draw_close_up(space, self.coords, edges, mark)
            caption = "These are the points that were originally nearest to each end of the pair, coloured by end."
            sections.append(section(f"Around the most {mark.style} pair", picture, caption))
        return sections


def _choose_worst_pairs(sample: PairSample) -> dict[int, views.MarkedPair]:
    """Return the most stretched and the most shrunk pairs, keyed by their positions in the sample."""
    ratios = sample.ratios
    listed: dict[int, views.MarkedPair] = {}
    usable = np.flatnonzero(~np.isnan(ratios))
    usable = np.roll(
        usable, np.count_nonzero(usable >= sample.unbiased)
    )  # Among ties, the certificate's pairs come first.
    for style, sign in (("stretched", -1), ("shrunk", 1)):
        room = len(listed) + min(_WORST_LISTED, max(1, sample.unbiased // 2))
        for at in usable[np.argsort(sign * ratios[usable], kind="stable")[:_WORST_SEARCHED]].tolist():
            first, second = sorted(sample.ends[:, at].tolist())
            if len(listed) < room and all(mark.ends != (first, second) for mark in listed.values()):
                listed[at] = views.MarkedPair((first, second), style, ascii_uppercase[len(listed)])
    return listed


def row_cell(position: int, labels: Labels, texts: Sequence[object] | None) -> str:
    """Return the HTML that names a row, with the start of its text."""
    name = f"row {position}" if isinstance(labels, range) else quoted(labels[position])
    return with_text(name, None if texts is None else texts[position])


def with_text(name: str, shown: object) -> str:
    """Return the HTML of a name, followed by the start of the user's text unless that is None."""
    name = escape(name)
    if shown is None:
        return name
    text = " ".join(str(shown).split())
    text = text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "\u2026"
    return f'{name} <bdi class="text">{escape(_CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text))}</bdi>'


def write_recall_page(
    path: PathLike, style: str, verdict: str, heading: str, figures: Sequence[tuple[str, str]], sections: Sequence[str]
) -> None:
    """Write a report on an index. `style` is the header's CSS class, and the `sections` are HTML."""
    body = (
        f'<header class="{style}"><div class="soft">Does this index find the nearest rows?</div>'
        f"<h1>{escape(verdict)}</h1>{escape(heading)}{figure_list(figures)}</header>"
        f'<main>{"".join(sections)}</main><p class="soft">lowdist {version("lowdist")}</p>'
    )
    write_html(path, heading, body)


def figure_list(figures: Sequence[tuple[str, str]]) -> str:
    cells = "".join(f"<div><dt>{escape(name)}</dt><dd>{escape(text)}</dd></div>" for name, text in figures)
    return cells and f"<dl>{cells}</dl>"


def section(title: str, content: str | None, caption: str = "", *, wide: bool = False) -> str:
    if content is None:
        return ""
    inside = f'<h2>{escape(title)}</h2>{content}<p class="soft">{escape(caption)}</p>'
    return f'<section class="{"wide" * wide}">{inside}</section>'


def draw_embedding(embedding: Embedding, origin: Origin, path: PathLike) -> None:
    assert embedding.certificate is not None
    heading = str(embedding).partition("\n")[0]
    certificate, norm = embedding.certificate, embedding.norm
    coords = scale_for_audit(embedding.coords, certificate.cosine, certificate.step)
    figures = list(figures_of(embedding))
    if (bound := embedding.lower_bound or 1) > 1:
        figures.append(("least possible distortion", f"at least {at_least(bound, strict=True)}, proven"))
    Page(heading, certificate, coords, norm, origin, embedding.method, notes_of(embedding), figures).write(path)
