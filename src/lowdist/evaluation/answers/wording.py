"""The findings of `evaluate` in words, for `print`, notebooks and the report."""

from collections.abc import Mapping, Sequence

import numpy as np

from lowdist.certificates.figures import Figures, recall_text
from lowdist.distances.metrics import METRICS
from lowdist.evaluation.answers.diagnosis import KIND_TEXTS
from lowdist.evaluation.answers.findings import Findings
from lowdist.inputs.types import Label
from lowdist.runtime.notices import counted, quoted

_NAMED = 5


def queries_text(count: int) -> str:
    return "1 query" if count == 1 else f"{count:,} queries"


def query_name(found: Findings, query: int) -> str:
    return str(query) if found._query_labels is None else quoted(found._query_labels[query])


def _some(items: Sequence[str], count: int) -> str:
    return ", ".join(items[:_NAMED]) + f" and {count - _NAMED:,} more" * (count > _NAMED)


def heading(found: Findings) -> str:
    return (
        f"{queries_text(len(found.per_query))} against an exact search of {counted(found._rows, 'row')} by "
        f"{METRICS[found.distance].title}. The ids were read as {KIND_TEXTS[found.ids]}."
    )


def headline(found: Findings) -> Figures:
    """Return the recall, and how it is spread over the queries."""
    recalls = found.per_query
    complete, poor, empty = (int(np.count_nonzero(own)) for own in (recalls == 1, recalls < 0.5, recalls == 0))
    spread = f"{complete:,} found all of their neighbours, and {poor:,} found fewer than half"
    spread += f" ({empty:,} of those found none)" * bool(empty)
    return [(f"recall at {found.k:,}", recall_text(found.recall, found.delta, len(recalls))), ("queries", spread)]


def _with_ids(found: Findings, ids: Mapping[int, Sequence[Label]]) -> str:
    first = [
        f"{quoted(own[0])}{' and others' * (len(own) > 1)} for query {query_name(found, query)}"
        for query, own in list(ids.items())[:_NAMED]
    ]
    return f"in the answers to {queries_text(len(ids))} ({_some(first, len(ids))})"


def faults(found: Findings) -> Figures:
    """Return the short, repeated and unknown answers, where there are any."""
    figures = []
    if short := found.short:
        names = _some([query_name(found, query) for query in short[:_NAMED]], len(short))
        figures.append(
            ("short answers", f"{queries_text(len(short))} got fewer than {counted(found.k, 'id')} ({names})")
        )
    if found.repeated:
        figures.append(("repeated ids", _with_ids(found, found.repeated)))
    if found.unknown:
        distinct = len({one for own in found.unknown.values() for one in own})
        figures.append(("unknown ids", f"{distinct:,} that no row has, {_with_ids(found, found.unknown)}"))
    return figures


def kept_text(found: Findings, query: int) -> str:
    return f"{round(found.per_query[query] * found.k):,} of {found.k:,}"


def figures(found: Findings) -> Figures:
    queries = [entry["position"] for entry in found._worst[:_NAMED]]
    worst = ", ".join(f"{query_name(found, query)} ({kept_text(found, query)})" for query in queries)
    return [*headline(found), *[("worst queries", worst)] * bool(worst), *faults(found)]


def notes(found: Findings) -> list[str]:
    """An index that cuts every answer short would pass unseen if k were taken from the answers in silence."""
    taken = "k is the length of the longest answer. If you asked the index for more, give that as k."
    return [*found.notes, *[taken] * (not found._k_is_given and found.k < found._rows)]
