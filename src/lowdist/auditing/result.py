"""`Audit`: a certificate together with the recall, the worst pairs and rows, and the figures of groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from math import inf
from typing import Any, NamedTuple

from lowdist.auditing import wording
from lowdist.certificates.certificate import Certificate, describe, json_value, summary_rows
from lowdist.inputs.types import Label
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.notices import html_table
from lowdist.runtime.rounding import in_full


class AuditedPair(NamedTuple):
    """One of the worst pairs of an `Audit`.

    Attributes
    ----------
    first : int
        The position of one row.
    second : int
        The position of the other.
    old : float
        Their distance in the space.
    new : float
        Their distance in the coordinates.

    Examples
    --------
    >>> import lowdist
    >>> pair = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]]).shrunk_pairs[0]
    >>> pair, pair.ratio
    (AuditedPair(first=0, second=1, old=5.0, new=3.0), 0.6)
    """

    first: int
    second: int
    old: float
    new: float

    @property
    def ratio(self) -> float:
        """The new distance divided by the old."""
        return self.new / self.old if self.old else inf


class AuditedRow(NamedTuple):
    """One of the worst rows of an `Audit`.

    Attributes
    ----------
    position : int
        Its position in the space.
    label : object
        Its label, or its position if it has none.
    change : float
        How much its distances to other rows have changed, as a share of its usual distance from them. A change of scale
        that all rows share does not count, and nor does one damaged neighbour.
    recall : float
        The share of its `k` nearest rows that a search for it still finds.
    old_neighbors : tuple of int
        The positions of its `k` nearest rows in the space, nearest first.
    new_neighbors : tuple of int
        The same in the coordinates.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((100, 16))
    >>> coords = np.vstack([rows[:7], -rows[7], rows[8:]])
    >>> row = lowdist.audit(rows, coords).worst_rows[0]
    >>> row.position, row.recall
    (7, 0.0)
    """

    position: int
    label: Label
    change: float
    recall: float
    old_neighbors: tuple[int, ...]
    new_neighbors: tuple[int, ...]


class AuditedGroup(NamedTuple):
    """The figures of one group of rows in an `Audit`.

    Attributes
    ----------
    name : str, number or None
        The value that its rows share. Missing values form the group None.
    rows : int
        The number of its rows.
    recall : Estimate
        The recall of its rows as queries among all rows. Each group's interval can fail with probability `delta`.
    change : float
        The median `change` of those rows, as in `AuditedRow`.
    eps : float or None
        The eps of all pairs within the group. It is None for a sampled audit, and on Dask.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((100, 16))
    >>> coords = np.vstack([rows[:90], -rows[90:]])
    >>> [group.name for group in lowdist.audit(rows, coords, by=["en"] * 90 + ["fr"] * 10).groups]
    ['fr', 'en']
    """

    name: Label
    rows: int
    recall: Estimate
    change: float
    eps: float | None


class Scope(NamedTuple):
    """What the text needs to say how the figures were measured."""

    eps: float | None = None
    delta: float = 0.01
    is_dot: bool = False
    queries: int | None = None  # The number of the user's.
    are_same: bool = False  # The same vectors searched both sides.
    copy_share: float = 0.0
    may_be_more: bool = False  # So many of the rows that were looked at stand out that others will too.
    copies_below: float | None = None  # A worst pair is closer than this on both sides, so it is two copies of a row.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Audit(Certificate):
    """The result of `audit`: a `Certificate`, together with the recall and the pairs and rows that changed most.

    It has all the fields of a certificate, and equals one that has the same. Print it for the findings in words.

    Attributes
    ----------
    recall : Estimate or None
        The mean share of a query's `k` nearest rows in the space that a search of the coordinates finds. Without
        `queries`, rows stand in for them, and queries of another kind can fare worse. None if it was not measured.
    cross_recall : Estimate or None
        The same for the coordinates' queries searching the original rows, as after a change of model when the stored
        rows are still the old ones. None unless both sides are vectors of one width, each with its own queries.
    k : int
        The number of neighbours that recall counts.
    worst_rows : tuple of AuditedRow
        Up to 100 rows that changed most, worst first. All rows are screened roughly, and the likeliest few hundred are
        measured, so this is a ranking and not a bound. Rows that changed by less than 0.1% are left out.
    usual_change : float or None
        The median `change` of random rows.
    outstanding_rows : int
        How many of the measured rows changed far more than is usual. They are the first of `worst_rows`.
    stretched_pairs : tuple of AuditedPair
        Of the pairs checked, the 10 with the greatest ratio of new to old distance, worst first. Rows that are copies
        of each other on both sides may be listed only once.
    shrunk_pairs : tuple of AuditedPair
        The 10 with the least ratio.
    pairs_outside : int or None
        The number of pairs that miss the `eps` given to `audit`. None without one, or if the pairs were sampled.
    ignore_below_to_pass : float or None
        If only near-duplicates miss that `eps`, an `ignore_below` that leaves them out. For a sample it covers only the
        pairs that are listed.
    groups : tuple of AuditedGroup
        The figures of each group that `by` gives, lowest recall first.
    unmatched : tuple of (int, int)
        With `common`, the numbers of rows that only the space has, and that only the coordinates have.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((100, 16))
    >>> found = lowdist.audit(rows, -rows)  # All distances are kept, but old and new rows cannot be mixed.
    >>> found.eps, found.recall.value, found.cross_recall.value < 0.01
    (0.0, 1.0, True)
    """

    recall: Estimate | None = None
    cross_recall: Estimate | None = None
    k: int = 10
    worst_rows: tuple[AuditedRow, ...] = ()
    usual_change: float | None = None
    outstanding_rows: int = 0
    stretched_pairs: tuple[AuditedPair, ...] = ()
    shrunk_pairs: tuple[AuditedPair, ...] = ()
    pairs_outside: int | None = None
    ignore_below_to_pass: float | None = None
    groups: tuple[AuditedGroup, ...] = ()
    unmatched: tuple[int, int] = (0, 0)
    _scope: Scope = field(default=Scope())

    def _certificate(self) -> Certificate:
        return Certificate(**{own.name: getattr(self, own.name) for own in fields(Certificate)})

    def __eq__(self, other: object) -> bool:
        return self._certificate() == (other._certificate() if isinstance(other, Audit) else other)

    def __hash__(self) -> int:
        return hash(self._certificate())

    def to_dict(self, *, full: bool = False) -> dict[str, Any]:
        """Return the findings in a form that strict JSON allows.

        Parameters
        ----------
        full : bool, default False
            Add the attributes of `Audit` to those of the certificate, as `lowdist audit --json` prints them.

        Returns
        -------
        dict
            What `Certificate.to_dict` gives. With `full`, `"queries"` is the number of your queries, or None if rows
            stood in for them.

        Raises
        ------
        TypeError
            If `full` is given by position.

        Examples
        --------
        >>> import lowdist
        >>> facts = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]]).to_dict(full=True)
        >>> facts["claim"], facts["recall"]["value"], facts["shrunk_pairs"][0]["new"]
        ('measured', 1.0, 3.0)
        """
        return self._certificate().to_dict() | (own_fields(self) if full else {})

    def misses(
        self, eps: float | None = None, distortion: float | None = None, recall: float | None = None
    ) -> list[str]:
        """List the given limits that do not hold.

        Parameters
        ----------
        eps : float, optional
            The largest `eps` to accept, as in `Certificate.misses`.
        distortion : float, optional
            The largest `distortion` to accept.
        recall : float, optional
            The recall that the low end of the interval must reach. One that was not measured is a miss.

        Returns
        -------
        list of str
            The name and value of each limit that is missed. It is empty if all hold.

        Raises
        ------
        TypeError
            If a limit is not a number.

        Examples
        --------
        >>> import lowdist
        >>> found = lowdist.audit([[0, 0], [1, 0], [0, 5], [1, 7]], [[0], [1], [2], [9]], k=1)
        >>> found.misses(recall=0.9)
        ['recall 0.9']
        """
        is_missed = recall is not None and (self.recall.low if self.recall else 0.0) < recall - 1e-12
        return Certificate.misses(self, eps, distortion) + [f"recall {in_full(recall or 0)}"] * is_missed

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
        >>> print(lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]]).describe(["a", "b", "c"]))
        Measured: all 3 pairs were checked.
        ...
        Most shrunk:    'a' and 'b' (rows 0 and 1), -40%.
        ...
        """
        return "\n".join([describe(self, labels), *wording.lines(self, labels)])

    def _repr_html_(self) -> str:
        return html_table("Certificate", [*summary_rows(self, None), *wording.figures(self, None)])


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _plain(own) for name, own in value._asdict().items()}
    return list(map(_plain, value)) if isinstance(value, tuple) else json_value(value)


def own_fields(audit: Audit) -> dict[str, Any]:
    """Return for JSON what an audit has beyond its certificate."""
    names = [own.name for own in fields(Audit)[len(fields(Certificate)) :] if not own.name.startswith("_")]
    return {name: _plain(getattr(audit, name)) for name in names} | {"queries": audit._scope.queries}


def with_positions(audit: Audit, position: Callable[[int], int]) -> Audit:
    """Return the audit with every position translated."""

    def pairs(own: tuple[AuditedPair, ...]) -> tuple[AuditedPair, ...]:
        return tuple(pair._replace(first=position(pair.first), second=position(pair.second)) for pair in own)

    def row(own: AuditedRow) -> AuditedRow:
        old, new = (tuple(map(position, part)) for part in (own.old_neighbors, own.new_neighbors))
        return own._replace(position=position(own.position), old_neighbors=old, new_neighbors=new)

    high, low = (own and (position(own[0]), position(own[1])) for own in (audit.most_expanded, audit.most_contracted))
    return replace(
        audit,
        most_expanded=high,
        most_contracted=low,
        stretched_pairs=pairs(audit.stretched_pairs),
        shrunk_pairs=pairs(audit.shrunk_pairs),
        worst_rows=tuple(map(row, audit.worst_rows)),
    )
