"""The headline figures of a result of `reduce` or `compress`: its size, its recall and its worst pair."""

from lowdist.certificates.certificate import Certificate, format_pair, format_ratio, least_ratio
from lowdist.inputs.types import Labels
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.rounding import at_least, at_most, in_full

Figures = list[tuple[str, str]]


def headline_figures(
    row_bytes: float,
    input_row_bytes: float,
    recall: Estimate | None,
    certificate: Certificate | None,
    labels: Labels | None = None,
    *,
    k: int = 10,
    delta: float = 0.01,
    new_rows: bool = False,
    queries: int | None = None,
) -> Figures:
    """Return a name and a text for each figure. The options say how `recall` was measured, as in `recall_text`."""
    return [
        ("bytes a row", size_against_input(row_bytes, input_row_bytes)),
        (f"recall at {k:,}", recall_text(recall, delta, queries, new_rows)),
        ("worst pair", _worst_pair_text(certificate, labels)),
    ]


def figure_lines(figures: Figures) -> list[str]:
    return [f"{name.capitalize()}: {text}." for name, text in figures]


def size_against_input(row_bytes: float, input_row_bytes: float) -> str:
    new, old = (f"{size:,.1f}".removesuffix(".0") for size in (row_bytes, input_row_bytes))
    if new == old:
        return f"{new}, the same as the input"
    if row_bytes > input_row_bytes:
        return f"{new}, which is more than the input's {old}"
    return f"{new}, against the input's {old} ({at_most(100 * row_bytes / input_row_bytes, 3)}%)"


def interval_text(recall: Estimate, delta: float) -> str:
    if recall.low == recall.high:
        return at_least(recall.value, 3)
    low, high = at_least(recall.low, 3, strict=True), at_most(recall.high, 3, strict=True)
    return f"{at_least(recall.value, 3)} (between {low} and {high}, except with probability {in_full(delta)})"


def recall_text(recall: Estimate | None, delta: float, queries: int | None = None, new_rows: bool = False) -> str:
    """`queries` is the number of the user's queries that it was measured on, or None if rows stood in for them."""
    if recall is None:
        return "not measured"
    rows = "held-out rows" if new_rows else "all rows" if recall.low == recall.high else "rows"
    return f"{interval_text(recall, delta)}, {query_scope(queries, rows)}"


def query_scope(queries: int | None, rows: str = "rows") -> str:
    """Say what a recall was measured on: so many of the user's queries, or with None, rows in their place."""
    return f"where {rows} stood in for queries" if queries is None else f"on {queries:,} of your queries"


def _worst_pair_text(certificate: Certificate | None, labels: Labels | None) -> str:
    if certificate is None:
        return "not checked"
    if certificate.most_expanded is None or certificate.most_contracted is None:
        return "none, as no pair has a ratio"
    low, high = least_ratio(certificate), certificate.expansion
    stretched = high * high - 1 >= 1 - low * low
    pair = certificate.most_expanded if stretched else certificate.most_contracted
    moved = format_ratio(high if stretched else low, upper=stretched)
    scope = "" if certificate.exhaustive else ", of the pairs checked"
    return f"{format_pair(pair, labels)}, {moved} in distance (eps {at_most(certificate.eps)}){scope}"
