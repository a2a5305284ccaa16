"""`Certificate`, the result of an audit, and its description in words.

A printed bound is always rounded outwards, so that the text is true too.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import inf, isinf
from typing import Any

from lowdist.runtime.notices import counted, html_table, quoted
from lowdist.runtime.rounding import at_least, at_most, factor_at_most, in_full

_COSINE_TEXT = "distances are between rows scaled to length 1 on both sides, so eps is the relative error of 1 - cosine"


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """How far coordinates changed the distances of a space, as an audit measured it.

    "Old" distances are those of the space, and "new" ones those of the coordinates. The figures describe the worst of
    the pairs that were checked. They say nothing about the typical pair, about other points, or about coordinates that
    are rounded afterwards. If `exhaustive` is false, the worst pairs that were found are real, but worse ones may
    exist. Print a certificate for the same in words.

    Attributes
    ----------
    expansion : float
        The largest ratio of new to old distance. It is infinite if two equal points came apart.
    contraction : float
        The largest ratio of old to new distance. It is infinite if two distinct points were sent to one place.
    distortion : float
        `expansion` times `contraction`, which is at least 1. Scaling all coordinates does not change it, so use it for
        output of arbitrary scale, such as UMAP's.
    eps : float
        The largest relative error of a squared distance: 0.2 means distances within -10.6% and +9.6%. Unlike
        `distortion`, it counts a change of scale as error.
    most_expanded : tuple of (int, int) or None
        The positions of the pair that has the `expansion`. None if no pair has a ratio, as when all distances are 0.
    most_contracted : tuple of (int, int) or None
        The positions of the pair that has the `contraction`, or None likewise.
    pairs : int
        The number of distinct pairs that were checked. A graph's sample checks its edges besides.
    total_pairs : int
        The number of pairs that there are.
    coincident : int
        The number of pairs at distance 0 in the space. They have no ratio unless the coordinates separate them.
    exhaustive : bool
        Whether all pairs were checked.
    exact_expansion : bool
        Whether `expansion` holds for all pairs. That is so if `exhaustive`, and also for a graph's sample, because the
        largest ratio is on an edge and all edges are checked.
    share_outside : float
        At most this share of all pairs is worse than `expansion` or `contraction`, except with probability `delta`. It
        does not limit how much worse they are. It is 0 if `exhaustive`.
    delta : float
        The probability, over the choice of the sample, that `share_outside` is too small. It is 0 if nothing was
        sampled.
    ignore_below : float
        Pairs strictly closer than this in the space have no ratio, so the figures above leave them out.
    ignored : int
        The number of all such pairs, exact duplicates included, even if the other pairs were sampled.
    ignored_apart : float
        The largest new distance among the ignored pairs.
    cosine : bool
        Whether the rows of both sides were scaled to length 1, so that `eps` is the relative error of 1 - cosine
        similarity.
    step : float
        The factor by which the coordinates were multiplied before they were measured, as for int8 coordinates.

    Examples
    --------
    >>> import lowdist
    >>> certificate = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]])
    >>> certificate.pairs, certificate.exhaustive
    (3, True)
    >>> round(certificate.contraction, 3), round(certificate.eps, 3)  # A distance of 5 became 3.
    (1.667, 0.64)
    """

    expansion: float
    contraction: float
    distortion: float
    eps: float
    most_expanded: tuple[int, int] | None
    most_contracted: tuple[int, int] | None
    pairs: int
    total_pairs: int
    coincident: int
    exhaustive: bool
    exact_expansion: bool
    share_outside: float
    delta: float
    ignore_below: float = 0.0
    ignored: int = 0
    ignored_apart: float = 0.0
    cosine: bool = False
    step: float = 1.0

    def to_dict(self) -> dict[str, Any]:
        """Return the fields in a form that strict JSON allows.

        Returns
        -------
        dict
            All fields, and "claim", which is "measured" if all pairs were checked and else "sampled". Pairs are lists,
            and infinity is the string "Infinity".

        Examples
        --------
        >>> import lowdist
        >>> certificate = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]])
        >>> fields = certificate.to_dict()
        >>> fields["claim"], fields["most_contracted"]
        ('measured', [0, 1])
        """
        plain = {name: json_value(value) for name, value in asdict(self).items()}
        return {"claim": "measured" if self.exhaustive else "sampled", **plain}

    def misses(self, eps: float | None = None, distortion: float | None = None) -> list[str]:
        """List the given limits that the checked pairs exceed.

        A limit may be passed by the audit's own accuracy, a relative 1e-9. For a sample, an empty list does not show
        that the unchecked pairs keep the limits.

        Parameters
        ----------
        eps : float, optional
            The largest `eps` to accept.
        distortion : float, optional
            The largest `distortion` to accept.

        Returns
        -------
        list of str
            The name and value of each limit that is exceeded. It is empty if all hold.

        Raises
        ------
        TypeError
            If a limit is not a number.

        Examples
        --------
        >>> import lowdist
        >>> certificate = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]])
        >>> certificate.misses(eps=0.5, distortion=2)
        ['eps 0.5']
        """
        limits = ("eps", eps, self.eps), ("distortion", distortion, self.distortion)
        # The tolerance is the audit's own accuracy: rounding must not fail exact coordinates.
        return [
            f"{name} {in_full(limit)}"
            for name, limit, value in limits
            if limit is not None and value > limit + 1e-9 * max(limit, 1e-3)
        ]

    def describe(self, labels: Sequence[Any] | None = None) -> str:
        """Return the findings in words, as `print` shows them.

        Parameters
        ----------
        labels : sequence, optional
            A label for each point, by which to name the worst pairs. By default they are named by position.

        Returns
        -------
        str
            A few lines, in which every bound is rounded outwards.

        Raises
        ------
        IndexError
            If `labels` is too short to name one of the worst pairs.

        Examples
        --------
        >>> import lowdist
        >>> certificate = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]])
        >>> print(certificate.describe(["a", "b", "c"]))
        Measured: all 3 pairs were checked.
        ...
        Most shrunk:    'a' and 'b' (rows 0 and 1), -40%.
        ...
        """
        return describe(self, labels)

    def _repr_html_(self) -> str:
        return html_table("Certificate", summary_rows(self, None))

    def __str__(self) -> str:
        return self.describe()


def json_value(value: Any) -> Any:
    if isinstance(value, float) and isinf(value):
        return "Infinity"  # Not null, which JavaScript and jq would find smaller than any limit.
    return list(value) if isinstance(value, tuple) else value


def least_ratio(certificate: Certificate) -> float:
    """Return the least ratio of new to old distance."""
    return 1 / certificate.contraction if certificate.contraction else inf


def summary_rows(certificate: Certificate, labels: Sequence[Any] | None) -> list[tuple[str, str]]:
    """Return the certificate as the rows of a table, each a name and a text."""
    c = certificate
    rows = [
        (
            "pairs checked",
            f"all {c.pairs:,} (measured)" if c.exhaustive else f"{c.pairs:,} of {c.total_pairs:,} (sampled)",
        ),
        ("distances moved", format_range(least_ratio(c), c.expansion)),
        ("eps", at_most(c.eps)),
        ("distortion", factor_at_most(c.distortion)),
    ]
    if c.cosine:
        rows.append(("cosine", _COSINE_TEXT))
    if c.step != 1:
        rows.append(("step", _step_text(c)))
    if c.ignore_below:
        rows.append(("ignored", _ignored_text(c)))
    pairs = ("most stretched", c.most_expanded), ("most shrunk", c.most_contracted)
    return rows + [(name, format_pair(pair, labels)) for name, pair in pairs if pair]


def _step_text(c: Certificate) -> str:
    return f"these figures are for the coordinates times {in_full(c.step)}, which leaves all neighbours as they are"


def _ignored_text(c: Certificate) -> str:
    pairs = f"{counted(c.ignored, 'pair')} closer than {in_full(c.ignore_below)} in the original"
    return f"{pairs}, now at most {at_most(c.ignored_apart)} apart" if c.ignored else pairs


def describe(certificate: Certificate, labels: Sequence[Any] | None) -> str:
    c = certificate

    if c.total_pairs == 0:
        return "There are fewer than two rows, so there is no distance to check."
    if c.exhaustive:
        lines = ["Measured: " + (f"all {c.pairs:,} pairs were" if c.pairs > 1 else "the only pair was") + " checked."]
    elif not c.delta:  # Rows were added after a full audit.
        lines = [f"Partly measured: {c.pairs:,} of {c.total_pairs:,} pairs were checked, those of the earlier rows."]
    else:
        lines = [f"Sampled: {c.pairs:,} of {c.total_pairs:,} pairs were checked, random ones and near ones."]
    if c.most_expanded is None or c.most_contracted is None:
        nothing = "is ignored, so none has a ratio" if c.ignore_below else "is 0, before and after"
        lines.append(f"Every distance checked {nothing}.")
    else:
        low = least_ratio(c)
        apart = "equal before, and now apart" if isinf(c.expansion) else format_ratio(c.expansion, upper=True)
        joined = "distinct before, and now at one point" if low == 0 else format_ratio(low, upper=False)
        which = f" of at least {in_full(c.ignore_below)}" if c.ignore_below else ""
        lines += [
            f"Every distance{which}{'' if c.exhaustive else ' checked'} is within {format_range(low, c.expansion)} "
            f"of the original (eps {at_most(c.eps)}, distortion {factor_at_most(c.distortion)}).",
            f"Most stretched: {format_pair(c.most_expanded, labels)}, {apart}.",
            f"Most shrunk:    {format_pair(c.most_contracted, labels)}, {joined}.",
        ]
    if c.cosine:
        lines.append(f"Cosine: {_COSINE_TEXT}.")
    if c.step != 1:
        lines.append(f"Step: {_step_text(c)}.")
    if c.coincident:
        lines.append(f"Coincident: {counted(c.coincident, 'pair')} at distance 0 in the original.")
    if c.ignore_below:
        lines.append(f"Ignored: {_ignored_text(c)}.")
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


def format_ratio(ratio: float, upper: bool) -> str:
    """Write a ratio of distances as a signed percentage, or as a factor if it is far from 1.

    It is rounded up if it is an `upper` bound, and else down.
    """
    bound, ratio = at_most if upper else at_least, float(f"{ratio:.12g}")  # Further digits are rounding noise.
    if isinf(ratio):
        return "infinite"
    if ratio > 10 or 0 < ratio < 0.01:
        return f"x{bound(ratio)}"
    sign = "+" if ratio > 1 or (upper and ratio == 1) else "-" if ratio == 1 else ""
    return f"{sign}{bound((ratio - 1) * 100, 3)}%"


def format_range(low: float, high: float) -> str:
    return f"{format_ratio(low, upper=False)} / {format_ratio(high, upper=True)}"


def format_pair(pair: tuple[int, int], labels: Sequence[Any] | None) -> str:
    if labels is None or isinstance(labels, range):
        return f"rows {pair[0]} and {pair[1]}"
    return f"{quoted(labels[pair[0]])} and {quoted(labels[pair[1]])} (rows {pair[0]} and {pair[1]})"


def exact_tolerance(rounding: float) -> float:
    """Return the eps that counts as exact for numbers of this relative error: 2e-6 in float64, 1e-3 in float32."""
    return min(128 * rounding**0.5, 1e-3)


def is_exact(certificate: Certificate | None, rounding: float) -> bool:
    """Whether an audit found no error beyond rounding. Nothing else may call coordinates "exact"."""
    return certificate is not None and certificate.eps <= exact_tolerance(rounding)


def exactness_note(certificate: Certificate | None, rounding: float) -> str:
    """Return the note for coordinates that were built to keep every distance."""
    if certificate is None:
        return "These coordinates were built to keep every distance, but rounding can spoil that, and none was checked."
    if not is_exact(certificate, rounding):
        return "These coordinates were built to keep every distance, but the distances span too many digits for that."
    return f"These coordinates are exact but for rounding{'' if certificate.exhaustive else ', on the pairs checked'}."
