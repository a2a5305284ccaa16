"""A way of shrinking rows in its three states: to be tried (`Method`), applied (`Encoded`) and measured (`Option`)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array

ROUNDING = "rounding"  # The family of float16 and int8.
COMPACT_INDEX = "compact index"  # The family of `CompactIndex`.


class Encoded(NamedTuple):
    """The sample after a method has shrunk it, as floats on the scale of the original rows."""

    rows: Array  # At least the stored rows. Unless `eps` is given, all the rows that are audited.
    queries: Array  # The queries, in the form in which the search gets them.
    row_bytes: float
    shared_bytes: int = 0
    eps: float | None = None  # Set if the method has audited its own result.
    shortlist: int = 0  # If not 0, this many nearest rows are reranked with the original rows.
    found: Array | None = None  # The results of the method's own search, if that is not a search of `rows`.


class Call(NamedTuple):
    """A call of a lowdist function or class, or of the command that does the same."""

    function: str
    options: dict[str, Any]


class Method(NamedTuple):
    """A way of shrinking the rows at one size. `apply` runs it on the sample, and `call` is how a user would."""

    name: str
    family: str
    apply: Callable[[], Encoded]
    dtype: str | None = None
    call: Call | None = None

    @property
    def holds_recall(self) -> bool:
        return self.call is not None and "recall" in self.call.options


@dataclass(frozen=True, kw_only=True)
class Option:
    """One way of shrinking the rows, at one size, and what it did to them: a line of the table of `advise`.

    Attributes
    ----------
    name : str
        Its name in the table, such as `"int8"` or `"compress eps 0.2"`.
    row_bytes : float
        Mean number of bytes stored for each row, without labels and `shared_bytes`.
    recall : Estimate
        Share of a query's `k` nearest rows that a search finds, with a 99% confidence interval. The queries took no
        part in any fit. They are some of those that `advise` was given, or else rows that stood in for queries.
    eps : float or None
        Largest relative error of a squared distance, or of 1 - cosine, among the pairs checked. It is None for dot
        products, which have no meaningful ratios.
    family : str
        The method without its size, such as `"rounding"`, `"PCA"`, `"compress"` or `"compact index"`.
    shared_bytes : int
        Bytes that are stored once for all rows: axes, scales or codebooks.
    dtype : str or None
        Type of the numbers if the result is plain vectors, and None if it is codes.
    holds_recall : bool
        Whether the command is given the recall, and so takes as many bytes as all the rows need to reach it.
    needs_originals : bool
        Whether the original rows must be kept too, for reranking. `row_bytes` does not count them.
    beaten_by : str or None
        Name of an option that is at least as good in `row_bytes`, recall and eps, and better in one of them.
    command : str or None
        The lowdist call or shell command that applies the option, if there is one.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((50, 8), np.float32)
    >>> advice = lowdist.advise(rows)
    >>> option = next(option for option in advice.options if option.name == "float16")
    >>> option.row_bytes, option.is_plain, option.eps < 0.01
    (16.0, True, True)
    """

    name: str
    row_bytes: float
    recall: Estimate
    eps: float | None
    family: str
    shared_bytes: int
    dtype: str | None
    holds_recall: bool = False
    needs_originals: bool = False
    beaten_by: str | None = None
    command: str | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the result is plain vectors, as opposed to codes that need a search of their own."""
        return self.dtype is not None

    @property
    def is_index(self) -> bool:
        """Whether the result is a `CompactIndex`, which is searched in its compressed form and only in part."""
        return self.family == COMPACT_INDEX

    @property
    def unbeaten(self) -> bool:
        """Whether no other option beats it (it is Pareto optimal), and it does not need the original rows."""
        return self.beaten_by is None and not self.needs_originals

    def total_bytes(self, count: int) -> float:
        """Return the size of a collection under this option, with the shared parts.

        Parameters
        ----------
        count : int
            Number of rows.

        Returns
        -------
        float
            `row_bytes * count + shared_bytes`.

        Raises
        ------
        TypeError
            If `count` is not a number.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((50, 8), np.float32)
        >>> advice = lowdist.advise(rows)
        >>> next(option for option in advice.options if option.name == "float16").total_bytes(1000)
        16000.0
        """
        return self.row_bytes * count + self.shared_bytes
