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
) -> Figures:
    """Return a name and a text for each figure. `k` and `delta` are those with which `recall` was measured."""
    return [
        ("bytes a row", size_against_input(row_bytes, input_row_bytes)),
        (f"recall at {k:,}", recall_text(recall, delta) + ", for new rows and queries" * new_rows),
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


def recall_text(recall: Estimate | None, delta: float) -> str:
    if recall is None:
        return "not measured"
    if recall.low == recall.high:
        return f"{at_least(recall.value, 3)}, with every row as a query"
    low, high = at_least(recall.low, 3, strict=True), at_most(recall.high, 3, strict=True)
    return f"{at_least(recall.value, 3)} (between {low} and {high}, except with probability {in_full(delta)})"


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
