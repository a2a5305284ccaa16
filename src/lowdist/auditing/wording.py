"""The text of an `Audit`, beyond that of its certificate."""

from collections.abc import Sequence
from typing import Any

from lowdist.auditing.records import AuditedGroup, AuditedRow, AuditFields
from lowdist.certificates.figures import Figures, figure_lines, interval_text, recall_text
from lowdist.evaluation.queries import copies_note
from lowdist.runtime.notices import counted, quoted
from lowdist.runtime.rounding import at_least, at_most, in_full

_NAMED_ROWS, _NAMED_GROUPS = 5, 12
_MIXABLE = 0.9  # New queries work on old rows if they have this share of their recall on the new rows.


def percent(share: float) -> str:
    return f"{at_most(100 * share, 2)}%"


def row_name(row: AuditedRow, labels: Sequence[Any] | None) -> str:
    label = row.label if labels is None else labels[row.position]
    return f"row {row.position}" if type(label) is int and label == row.position else quoted(label)


def group_name(group: AuditedGroup) -> str:
    return "(missing)" if group.name is None else quoted(group.name)


def outstanding_text(audit: AuditFields) -> str:
    rows = "at least " * audit._scope.may_be_more + counted(audit.outstanding_rows, "row")
    return f"{rows} changed far more than the rest"


def cannot_be_mixed(audit: AuditFields) -> bool:
    return bool(audit.recall and audit.cross_recall and audit.cross_recall.high < _MIXABLE * audit.recall.low)


def headline(audit: AuditFields) -> Figures:
    """Return the figures that a report shows at its top."""
    scope, listed = audit._scope, []
    if audit.pairs_outside and scope.eps is not None:
        share = audit.pairs_outside / audit.total_pairs
        count = f"{audit.pairs_outside:,} of {audit.total_pairs:,}" + f" ({100 * share:.2g}%)" * (1e-4 <= share < 0.995)
        listed.append((f"pairs outside eps {in_full(scope.eps)}", count))
    if audit.recall:
        name = f"recall at {audit.k:,}{' by dot product' * scope.is_dot}"
        listed.append((name, recall_text(audit.recall, scope.delta, scope.queries)))
    if audit.cross_recall:
        advice = ". So old and new vectors cannot be mixed" * cannot_be_mixed(audit)
        listed.append(
            ("new queries on the old rows", f"recall {interval_text(audit.cross_recall, scope.delta)}{advice}")
        )
    return listed


def figures(audit: AuditFields, labels: Sequence[Any] | None) -> Figures:
    if not audit.worst_rows:
        return headline(audit)
    named = ", ".join(f"{row_name(row, labels)} ({percent(row.change)})" for row in audit.worst_rows[:_NAMED_ROWS])
    outcome = outstanding_text(audit).capitalize() if audit.outstanding_rows else "None stands out"
    usual = f"The usual row's distances changed by {percent(audit.usual_change or 0)}"
    return [*headline(audit), ("worst rows", f"{named}. {usual}. {outcome}")]


def notes(audit: AuditFields) -> list[str]:
    scope, limit = audit._scope, audit.ignore_below_to_pass or audit._scope.copies_below
    value = in_full(limit or 0).replace(",", "")
    hint = (
        f"Only near-duplicates miss that eps, and they are still close. It holds with --ignore-below {value}."
        if audit.exhaustive and audit.ignore_below_to_pass
        else (
            "The worst pair is of near-duplicates, which are still close. To leave such pairs out, try --ignore-below "
            f"{value}."
        )
    )
    only_old, only_new = audit.unmatched
    listed = [
        f"Left out: {counted(only_old, 'row')} that only the original has, and {only_new:,} that only the coordinates "
        "have." * any(audit.unmatched),
        hint * (limit is not None),
        "Dot products have no ratios, so eps and the worst pairs and rows are of Euclidean distances." * scope.is_dot,
        "The same query vectors searched both sides. If another model or map made the coordinates, give its queries "
        "too." * scope.are_same,
        "Every row is among so many neighbours, so the recall says nothing. Give a smaller k." * scope.finds_all,
        copies_note(scope.copy_share),
    ]
    return list(filter(None, listed))


def group_interval(group: AuditedGroup) -> str:
    """The text is empty if all rows of the group were queries."""
    _, low, high = group.recall
    return f"{at_least(low, 3, strict=True)} to {at_most(high, 3, strict=True)}" * (low < high)


def _group_line(group: AuditedGroup) -> str:
    interval = (ends := group_interval(group)) and f" ({ends})"
    eps = "" if group.eps is None else f", eps {at_most(group.eps, 3)} within it"
    return (
        f"  {group_name(group)}: {counted(group.rows, 'row')}, recall {at_least(group.recall.value, 3)}{interval}, "
        f"usual change {percent(group.change)}{eps}."
    )


def lines(audit: AuditFields, labels: Sequence[Any] | None) -> list[str]:
    listed = [*figure_lines(figures(audit, labels)), *notes(audit)]
    if groups := audit.groups:
        which = f"The {_NAMED_GROUPS} worst of {len(groups):,} groups" if len(groups) > _NAMED_GROUPS else "Groups"
        listed.append(f"{which}, where each one's rows stood in for its queries:")
        listed += [_group_line(group) for group in groups[:_NAMED_GROUPS]]
    return listed
