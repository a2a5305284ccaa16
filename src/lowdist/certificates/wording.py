"""A certificate in plain words. A bound is always rounded outwards, so that the words are true too."""

from collections.abc import Sequence
from math import inf, isinf
from typing import TYPE_CHECKING, Any

from lowdist.runtime.notices import counted, quoted
from lowdist.runtime.rounding import at_least, at_most

if TYPE_CHECKING:
    from lowdist.certificates.certificate import Certificate


def change(ratio: float, upper: bool) -> str:
    """A ratio of distances as a signed percentage, or as a factor when that reads better."""
    bound, ratio = at_most if upper else at_least, float(f"{ratio:.12g}")  # Further digits are rounding noise.
    if isinf(ratio):
        return "infinite"
    if ratio > 10 or 0 < ratio < 0.01:
        return f"x{bound(ratio)}"
    sign = "+" if ratio > 1 or (upper and ratio == 1) else "-" if ratio == 1 else ""
    return f"{sign}{bound((ratio - 1) * 100, 3)}%"


def band(low: float, high: float) -> str:
    return f"{change(low, upper=False)} / {change(high, upper=True)}"


def named(pair: tuple[int, int], labels: Sequence[Any] | None) -> str:
    if labels is None or isinstance(labels, range):
        return f"rows {pair[0]} and {pair[1]}"
    return f"{quoted(labels[pair[0]])} and {quoted(labels[pair[1]])} (rows {pair[0]} and {pair[1]})"


def least_ratio(certificate: "Certificate") -> float:
    return 1 / certificate.contraction if certificate.contraction else inf


def summary_rows(certificate: "Certificate", labels: Sequence[Any] | None) -> list[tuple[str, str]]:
    c = certificate
    rows = [
        (
            "pairs checked",
            f"all {c.pairs:,} (measured)" if c.exhaustive else f"{c.pairs:,} of {c.total_pairs:,} (sampled)",
        ),
        ("distances moved", band(least_ratio(c), c.expansion)),
        ("eps", at_most(c.eps)),
        ("distortion", at_most(c.distortion)),
    ]
    pairs = ("most stretched", c.most_expanded), ("most shrunk", c.most_contracted)
    return rows + [(name, named(pair, labels)) for name, pair in pairs if pair]


def describe(certificate: "Certificate", labels: Sequence[Any] | None) -> str:
    c = certificate

    if c.total_pairs == 0:
        return "There are fewer than two rows, so there is no distance to check."
    if c.exhaustive:
        lines = ["Measured: " + (f"all {c.pairs:,} pairs were" if c.pairs > 1 else "the only pair was") + " checked."]
    else:
        lines = [f"Sampled: {c.pairs:,} of {c.total_pairs:,} pairs were checked, random ones and near ones."]
    if c.most_expanded is None or c.most_contracted is None:
        lines.append("Every distance checked is 0, before and after.")
    else:
        low = least_ratio(c)
        apart = "equal before, and now apart" if isinf(c.expansion) else change(c.expansion, upper=True)
        joined = "distinct before, and now at one point" if low == 0 else change(low, upper=False)
        lines += [
            f"Every distance{'' if c.exhaustive else ' checked'} is within {band(low, c.expansion)} of the "
            f"original (eps {at_most(c.eps)}, distortion {at_most(c.distortion)}).",
            f"Most stretched: {named(c.most_expanded, labels)}, {apart}.",
            f"Most shrunk:    {named(c.most_contracted, labels)}, {joined}.",
        ]
    if c.coincident:
        lines.append(f"Coincident: {counted(c.coincident, 'pair')} at distance 0 in the original.")
    if not c.exhaustive:
        if c.exact_expansion:
            lines.append(
                "No unchecked pair is stretched more: the worst is always an edge, and all edges were checked."
            )
        lines.append(
            f"Unchecked pairs can be worse: at most {at_most(100 * c.share_outside, 2)}% of all pairs are, "
            f"except with probability {at_most(c.delta, 6, strict=True)}."
        )
    return "\n".join(lines)
