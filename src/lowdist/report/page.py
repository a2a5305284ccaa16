"""The page: a verdict, the pictures, the worst pairs, and how to get the result again."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from importlib.resources import files
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.certificates.certificate import Certificate, least_ratio
from lowdist.certificates.compared import as_compared
from lowdist.certificates.embedding import Embedding, Origin, Step, figures_of, notes_of
from lowdist.certificates.wording import band, change
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.inputs.types import Labels
from lowdist.report import charts
from lowdist.report.pairs import DrawnPairs, drawn_pairs
from lowdist.runtime.distributed import LazyArray, is_lazy
from lowdist.runtime.files.replacing import PathLike, replacing
from lowdist.runtime.notices import quoted
from lowdist.runtime.rounding import at_least, at_most, in_full

_WORST_LISTED = 5
_WORST_SEARCHED = 4 * _WORST_LISTED  # A pair may have been drawn twice, or be listed already.
_MOST_VIEWED_NUMBERS = 1 << 24  # The view takes an SVD of the coordinates.


class Picture(NamedTuple):
    title: str
    svg: str
    caption: str


@dataclass(frozen=True)
class Page:
    heading: str
    certificate: Certificate
    coords: Rows | LazyArray
    norm: str
    origin: Origin
    method: str = ""
    notes: Sequence[str] = ()
    figures: Sequence[tuple[str, str]] = ()
    pictures: Sequence[Picture] = ()  # Shown before those of the audit.
    miss: str = ""  # Why the result was refused, where the certificate may not show it.

    def write(self, path: PathLike) -> None:
        text = self._html()
        with replacing(path) as temporary:
            temporary.write_text(text, "utf-8", "backslashreplace")

    @property
    def _labels(self) -> Labels:
        return range(self.coords.shape[0]) if is_lazy(self.origin.space) else self.origin.space.labels

    def _verdict(self) -> tuple[str, str]:
        """A style, and one sentence."""
        c, origin = self.certificate, self.origin
        misses = c.misses(origin.eps, origin.distortion)
        scope = (
            f"all {c.pairs:,} pairs checked"
            if c.exhaustive
            else f"but only {c.pairs:,} of {c.total_pairs:,} pairs were checked"
        )
        if c.contraction == inf or c.expansion == inf:
            return "fails", "Broken: " + (
                "distinct points were sent to one place." if c.contraction == inf else "equal points came apart."
            )
        moved = band(least_ratio(c), c.expansion)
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

    def _html(self) -> str:
        c, origin = self.certificate, self.origin
        drawn = drawn_pairs(c, origin.space, self.coords, self.norm)
        edges = (sqrt(max(0, 1 - origin.eps)), sqrt(1 + origin.eps)) if origin.eps else (least_ratio(c), c.expansion)
        meaning = f"what eps {in_full(origin.eps)} allows" if origin.eps else "the range that the audit found"
        source = (
            f"All {drawn.fair:,} pairs."
            if drawn.complete
            else f"{drawn.fair:,} random pairs, and the audit's two worst."
        )
        source += " Ignored pairs are left out." if c.ignored else ""
        name, value = ("eps", c.eps) if origin.steps_are_eps else ("distortion", c.distortion)
        tried = charts.search(
            origin.steps, Step(self.method, self.coords.shape[1], value, True), name, origin.eps or origin.distortion
        )
        findings = [line for line in c.describe(self._labels).splitlines() if not line.startswith(("Every", "Most"))]
        sections = [
            *(_section(*picture) for picture in self.pictures),
            _section(
                "How far distances moved", charts.histogram(drawn, edges), f"{source} The shaded band is {meaning}."
            ),
            _section(
                "New against old distance",
                charts.scatter(drawn, edges),
                f"Each dot is a pair, and rings are the two worst. The dashed lines are {meaning}.",
            ),
            _section(
                "The worst pairs",
                self._worst(drawn),
                ""
                if drawn.complete
                else "The first of each colour is the worst that the audit found; the others are the worst drawn here.",
            ),
            _section(
                "The search",
                tried,
                "Filled dots were audited, hollow ones estimated. The ring is the result, and the dashed line the "
                "request.",
            ),
            _section(
                "What this covers",
                "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in (*findings, *self.notes)) + "</ul>",
                wide=tried is not None,
            ),
            self._view(),
            _section(
                "To get this again", f"<pre>{escape(origin.call)}</pre>", f"lowdist {version('lowdist')}", wide=True
            ),
        ]
        style, verdict = self._verdict()
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
            "<title>lowdist: "
            f"{escape(self.heading)}</title><style>{files(__package__).joinpath('page.css').read_text()}</style>"
            f'<header class="{style}"><div class="soft">Can I trust these coordinates?</div><h1>{escape(verdict)}</h1>'
            f"{escape(self.heading)} Distortion {at_most(c.distortion)}, eps {at_most(c.eps)}."
            f"{self._figures()}</header>"
            f"<main>{''.join(sections)}</main></html>"
        )

    def _figures(self) -> str:
        cells = "".join(f"<div><dt>{escape(name)}</dt><dd>{escape(text)}</dd></div>" for name, text in self.figures)
        return cells and f"<dl>{cells}</dl>"

    def _worst(self, drawn: DrawnPairs) -> str | None:
        ratios, labels, rows, listed = drawn.ratios, self._labels, [], set()
        usable = np.flatnonzero(~np.isnan(ratios))[::-1]  # Among ties, the certificate's pairs come first.
        for style, sign in (("stretched", -1), ("shrunk", 1)):
            order, count = usable[np.argsort(sign * ratios[usable], kind="stable")], 0
            for at in order[:_WORST_SEARCHED]:
                pair = tuple(sorted(drawn.ends[:, at].tolist()))
                if pair not in listed and count < min(_WORST_LISTED, max(1, drawn.fair // 2)):
                    names = "".join(
                        f"<td>{escape(f'row {end}' if isinstance(labels, range) else quoted(labels[end]))}</td>"
                        for end in pair
                    )
                    figures = f"<td>{drawn.old[at]:.5g}</td><td>{drawn.new[at]:.5g}</td>"
                    rows.append(f'<tr>{names}{figures}<td class="{style}">{change(ratios[at], sign < 0)}</td></tr>')
                    listed.add(pair)
                    count += 1
        return f"<table><tr><th>between<th>and<th>old<th>new<th>change</tr>{''.join(rows)}</table>" if rows else None

    def _view(self) -> str:
        count, dim = self.coords.shape
        if (
            not 2 <= count <= charts.MOST_IN_A_VIEW
            or is_lazy(self.coords)
            or is_lazy(self.origin.space)
            or count * dim > _MOST_VIEWED_NUMBERS
        ):
            return ""
        edges, c = self.origin.space.ruler().edges(), self.certificate
        picture = charts.view(
            dense_block(self.coords, slice(None), np.float64),
            self._labels,
            edges and np.array([edges.first, edges.second]),
            (c.most_expanded, c.most_contracted),
        )
        flattened = (
            ""
            if dim <= 2 and self.norm == "l2"
            else f" This flattens {dim:,} dimensions of {self.norm}, so distances here are not certified."
        )
        return _section(
            "The points",
            picture,
            f"The most stretched pair is joined in red, the most shrunk in purple.{flattened}",
            wide=True,
        )


def _section(title: str, content: str | None, caption: str = "", *, wide: bool = False) -> str:
    if content is None:
        return ""
    inside = f'<h2>{escape(title)}</h2>{content}<p class="soft">{escape(caption)}</p>'
    return f'<section class="{"wide" * wide}">{inside}</section>'


def draw_embedding(embedding: Embedding, origin: Origin, path: PathLike) -> None:
    assert embedding.certificate is not None
    heading = str(embedding).partition("\n")[0]
    certificate, norm = embedding.certificate, embedding.norm
    coords = as_compared(embedding.coords, certificate.cosine, certificate.step)
    figures = list(figures_of(embedding))
    if (bound := embedding.lower_bound or 1) > 1:
        figures.append(("least possible distortion", f"at least {at_least(bound, strict=True)}, proven"))
    Page(heading, certificate, coords, norm, origin, embedding.method, notes_of(embedding), figures).write(path)


def audit_page(certificate: Certificate, origin: Origin, coords: Rows | LazyArray, norm: str) -> Page:
    return Page(
        f"An audit of {coords.shape[0]:,} points against {coords.shape[1]:,} dimensions of {norm}.",
        certificate,
        coords,
        norm,
        origin,
    )
