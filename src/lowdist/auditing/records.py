"""The data of an `Audit`: its pairs, rows and groups, and the fields that hold them."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from lowdist.certificates.certificate import Certificate
from lowdist.inputs.types import Label
from lowdist.runtime.estimate import Estimate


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
    finds_all: bool = False  # k is so large that every row is a neighbour.
    copies_below: float | None = None  # A worst pair is closer than this on both sides, so it is two copies of a row.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AuditFields(Certificate):
    """`Audit` describes these, and adds the methods."""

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
