"""The report of `audit`: a plain verdict, the worst rows with their neighbours, the groups, and then the distances."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from html import escape
from math import floor

from lowdist.auditing import wording
from lowdist.auditing.result import Audit
from lowdist.auditing.sides import Sides
from lowdist.certificates.certificate import format_range, least_ratio
from lowdist.certificates.embedding import Origin
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.report.neighbors import neighbor_entry
from lowdist.report.page import Page, row_cell, section
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.notices import counted
from lowdist.runtime.rounding import at_least, at_most, in_full

_MIN_ROWS, _OPEN_ROWS, _MAX_GROUPS = 10, 3, 100
_HIGH_RECALL = 0.9  # It only chooses between "and" and "but".


def _verdict(page: Page, audit: Audit, recall: float | None) -> tuple[str, str]:
    """Return the header's CSS class and one sentence. Limits that the user set come first."""
    (style, on_distances), origin = page.distance_verdict(), page.origin
    has_limits = origin.eps is not None or origin.distortion is not None
    if audit.recall is None or audit._scope.finds_all or (has_limits and audit.misses(origin.eps, origin.distortion)):
        return style, on_distances
    whose = "your queries" if audit._scope.queries else "searches for the rows"
    finds = f"{whose} find {floor(100 * audit.recall.value + 1e-9)}% of the neighbours that they did before"
    warnings = [wording.outstanding_text(audit)] * bool(audit.outstanding_rows)
    warnings += ["old and new vectors cannot be mixed"] * wording.cannot_be_mixed(audit)
    if recall is not None and audit.misses(recall=recall):
        short = "short of" if audit.recall.value < recall else "which on so few searches does not prove"
        also = "".join(f", and {warning}" for warning in warnings)
        return "fails", f"No: {finds}, {short} the {in_full(round(100 * recall, 10))}% asked for{also}."
    if style == "fails" and recall is None and audit.eps == float("inf") and not audit.recall.low:
        return style, on_distances
    link = ", but " if audit.recall.value >= _HIGH_RECALL else ", and "
    sentence = f"{finds}{link * bool(warnings)}{' and '.join(warnings)}."
    if has_limits or recall is not None:
        is_certain = audit.exhaustive or not has_limits
        return (
            "holds" if is_certain and not warnings else "sampled",
            f"{'Yes' if is_certain else 'Yes, on the pairs checked'}: {sentence}",
        )
    return "sampled" if warnings else "", sentence[0].upper() + sentence[1:]


def _rows_section(audit: Audit, sides: Sides, texts: Sequence[object] | None) -> str:
    cell = partial(row_cell, labels=sides.old.space.labels, texts=texts)
    entries = [
        neighbor_entry(
            cell(row.position),
            f"changed by {wording.percent(row.change)}, keeps {round(row.recall * (k := len(row.old_neighbors)))} of "
            f"{k:,}",
            {"Its nearest rows before": row.old_neighbors, "Its nearest rows after": row.new_neighbors},
            cell,
            is_open=rank < _OPEN_ROWS,
        )
        for rank, row in enumerate(audit.worst_rows[: audit.outstanding_rows + _MIN_ROWS])
    ]
    if 0 < audit.outstanding_rows < len(entries):
        entries.insert(audit.outstanding_rows, '<p class="soft">The rows from here on do not stand out.</p>')
    outcome = wording.outstanding_text(audit).capitalize() if audit.outstanding_rows else "No row stands out"
    return section(
        "The rows that changed most",
        "".join(entries) or None,
        f"{outcome}. A row's change is how far its distances to other rows moved, as a share of its usual distance "
        f"from them. For the usual row it is {wording.percent(audit.usual_change or 0)}. Open a row to see its "
        "neighbours.",
        wide=True,
    )


def _groups_section(audit: Audit) -> str:
    rows = [
        f"<tr><td><bdi>{escape(wording.group_name(group))}</bdi></td><td>{group.rows:,}</td>"
        f'<td><span class="meter"><span style="width:{100 * group.recall.value:.0f}%"></span></span>'
        f"{float(at_least(group.recall.value, 3)):.3f}</td>"
        f"<td>{wording.group_interval(group) or 'exact'}</td>"
        f"<td>{wording.percent(group.change)}</td><td>{'' if group.eps is None else at_most(group.eps, 3)}</td></tr>"
        for group in audit.groups[:_MAX_GROUPS]
    ]
    head = f"<tr><th>group<th>rows<th>recall at {audit.k:,}<th>its interval<th>usual change<th>eps within it</tr>"
    return section(
        "The groups, worst first"
        if len(rows) == len(audit.groups)
        else f"The worst {len(rows)} of {len(audit.groups):,} groups",
        f'<div style="overflow-x:auto"><table>{head}{"".join(rows)}</table></div>' if rows else None,
        "Rows of each group stood in for its queries, and searched all rows. Each interval can fail with probability "
        f"{in_full(audit._scope.delta)}.",
        wide=True,
    )


def write_audit_page(
    path: PathLike, audit: Audit, sides: Sides, origin: Origin, recall: float | None, texts: Sequence[object] | None
) -> None:
    """`recall` and the limits in `origin` are what the user asked for."""
    size = (
        f"{sides.count:,} points against {counted(sides.coords.shape[1], 'dimension')}, by "
        f"{sides.norm if sides.metric == EUCLIDEAN else sides.metric.title}"
    )
    page = Page(
        f"An audit of {size}.",
        audit._certificate(),
        sides.coords,
        sides.norm,
        origin,
        notes=wording.notes(audit),
        first_sections=[_groups_section(audit), _rows_section(audit, sides, texts)],
        worst_pairs=[(pair.first, pair.second) for pair in (*audit.stretched_pairs, *audit.shrunk_pairs)],
        texts=texts,
    )
    verdict, figures = _verdict(page, audit, recall), wording.headline(audit)
    if verdict != (on_distances := page.distance_verdict()):
        has_broken = on_distances[0] == "fails"
        moved = (
            on_distances[1].removeprefix("No: ").rstrip(".")
            if has_broken
            else format_range(least_ratio(audit), audit.expansion)
        )
        scope = (
            f"all {audit.pairs:,} pairs" if audit.exhaustive else f"only {audit.pairs:,} of {audit.total_pairs:,} pairs"
        )
        which = f" of at least {in_full(audit.ignore_below)}" * bool(audit.ignore_below)
        figures.append((f"distances{which}, with {scope} checked", moved))
    replace(page, verdict=verdict, figures=figures).write(path)
