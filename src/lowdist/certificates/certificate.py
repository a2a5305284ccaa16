"""`Certificate`: what an audit found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import isinf
from typing import Any

from lowdist.certificates.wording import describe, summary_rows
from lowdist.runtime.notebook import html_table
from lowdist.runtime.rounding import in_full


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """How far coordinates moved the distances of a space. `print` it for the same in words.

    If `exhaustive` is false, the figures cover the pairs checked; of all pairs, at most `share_outside`
    are worse, unless an event of probability `delta` occurred.
    """

    expansion: float
    """The largest new/old distance."""
    contraction: float
    """The largest old/new distance: infinite if distinct things were sent to one point."""
    distortion: float
    """Their product: at least 1, and free of scale."""
    eps: float
    """The largest relative error of a squared distance."""
    most_expanded: tuple[int, int] | None
    """The positions where `expansion` is reached; None if every distance is 0, before and after."""
    most_contracted: tuple[int, int] | None
    pairs: int
    """Distinct pairs checked."""
    total_pairs: int
    coincident: int
    """Pairs at distance 0 in the space. They have no ratio unless the coordinates part them."""
    exhaustive: bool
    exact_expansion: bool
    """True even of a graph's sample: the expansion is reached on an edge, and every edge is checked."""
    share_outside: float
    delta: float

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for strict JSON: infinity is the string "Infinity"."""
        plain = {name: _json_value(value) for name, value in asdict(self).items()}
        return {"claim": "measured" if self.exhaustive else "sampled", **plain}

    def misses(self, eps: float | None = None, distortion: float | None = None) -> list[str]:
        """Those of the given limits that the pairs checked do not keep, in words. Empty if all hold."""
        limits = ("eps", eps, self.eps), ("distortion", distortion, self.distortion)
        # The allowance is the audit's own accuracy: rounding must not fail exact coordinates.
        return [
            f"{name} {in_full(limit)}"
            for name, limit, value in limits
            if limit is not None and value > limit + 1e-9 * max(limit, 1e-3)
        ]

    def describe(self, labels: Sequence[Any] | None = None) -> str:
        """The findings in plain words, with the worst pairs named by `labels`."""
        return describe(self, labels)

    def _repr_html_(self) -> str:
        return html_table("Certificate", summary_rows(self, None))

    def __str__(self) -> str:
        return self.describe()


def _json_value(value: Any) -> Any:
    if isinstance(value, float) and isinf(value):
        return "Infinity"  # Not null, which JavaScript and jq would find smaller than any limit.
    return list(value) if isinstance(value, tuple) else value
