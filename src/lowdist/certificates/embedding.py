"""`Embedding`: coordinates, their certificate, and the map that made them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from lowdist.certificates.certificate import Certificate, summary_rows
from lowdist.certificates.figures import Figures, figure_lines, headline_figures
from lowdist.certificates.fit import Fit, fit_figures
from lowdist.certificates.held_out import HeldOut, LazyHeldOut
from lowdist.inputs.types import ArrayInput, Labels
from lowdist.runtime.distributed import DaskArray
from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, html_table
from lowdist.spaces.protocol import MetricSpace


class Map(Protocol):
    """What the map of every `Embedding` can do."""

    @property
    def dim(self) -> int: ...

    def transform(self, X: ArrayInput, out: Array | None = None) -> Array: ...

    def save(self, path: PathLike) -> None: ...


class Step(NamedTuple):
    """One attempt of a search, for the report. `value` is eps for `reduce` and the distortion for `embed`."""

    method: str
    dim: int
    value: float
    measured: bool  # False for an estimate, and for an audit that stopped at the first bad pair.


class Origin(NamedTuple):
    """The input and the call that a result came from, which its report needs."""

    space: MetricSpace | DaskArray
    call: str
    steps: tuple[Step, ...]
    eps: float | None = None
    distortion: float | None = None
    steps_are_eps: bool = True
    draw: "Callable[[Embedding, Origin, PathLike], None] | None" = None  # Set by `api`, which imports `report`.


@dataclass(frozen=True, kw_only=True)
class Unseen:
    """How a fitted map treated rows that it had not seen: the type of `Embedding.unseen`.

    `reduce` leaves some rows out of an earlier stage of its fit, and measures all pairs of them. That is an estimate
    for new rows, not a bound. The final map is fitted more tightly, so expect it to do somewhat worse on them.

    Attributes
    ----------
    rows : int
        The number of rows that were left out.
    fitted_rows : int
        The number of rows to which that stage was fitted.
    dim : int
        The dimension of that stage, which may differ from the result's.
    pairs : int
        The number of pairs of left-out rows that were measured.
    eps : float
        The limit against which `share_outside` is counted.
    share_outside : float
        The share of those pairs whose squared distance has a relative error above `eps`.
    worst_eps : float
        The largest relative error of a squared distance among those pairs.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((100, 60))
    >>> unseen = lowdist.reduce(rows, eps=0.5, effort="fast").unseen
    >>> unseen.rows, unseen.fitted_rows, unseen.pairs
    (10, 90, 45)
    """

    rows: int
    fitted_rows: int
    dim: int
    pairs: int
    eps: float
    share_outside: float
    worst_eps: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Embedding:
    """The result of `reduce` or `embed`: coordinates, their certificate, and the map that made them.

    Print it for a summary in words.

    Attributes
    ----------
    coords : numpy.ndarray
        One row for each point of the input, in its order. Those of a large tree are a SciPy sparse array, and those of
        a Dask array are a Dask array.
    labels : sequence
        The label of each row, or the range of positions if the input has none.
    norm : {"l2", "l1", "linf"}
        The norm in which to measure distances between the coordinates.
    method : str
        The method that made the coordinates. It is never "auto".
    certificate : Certificate or None
        What `coords` did to the distances. It is None only if `max_pairs=0` skipped the audit.
    map : object
        Places further points with `transform(new)`, and is saved with `save(path)`. The certificate does not cover
        further points.
    unseen : Unseen or None
        For a map that `reduce` fitted to the data, an estimate of how it treats new rows, if one was made.
    lower_bound : float or None
        From `embed`, in l2 or with the method "optimal": no embedding in this norm, of any dimension, has less
        distortion. The least possible distortion may be much higher.
    notes : tuple of str
        Sentences on anything else that is worth knowing about this result.
    recall : Estimate or None
        From `reduce`: the mean share of a query's `k` nearest rows that are still its nearest, with a confidence
        interval. Unless you gave `queries`, rows stood in for them, and queries of another kind can fare worse. None if
        it was not measured.
    queries : int or None
        The number of your queries that `recall` was measured on, or None if rows stood in for them.
    k : int
        The number of neighbours at which `recall` was measured.
    fit : Fit or None
        From `embed`: the stress and the rank correlation, and the pairs that they cover. None if no pair was checked.

    Examples
    --------
    >>> import lowdist
    >>> path = lowdist.embed(lowdist.Graph([(0, 1), (1, 2), (2, 3)]), norm="l1")
    >>> len(path.coords), path.norm, round(path.certificate.distortion, 6)
    (4, 'l1', 1.0)
    """

    coords: Array = field(repr=False)
    labels: Labels = field(repr=False)
    norm: str
    method: str
    certificate: Certificate | None
    map: Map
    unseen: Unseen | None = None
    lower_bound: float | None = None
    notes: tuple[str, ...] = ()
    recall: Estimate | None = None
    k: int = 10
    fit: Fit | None = None
    queries: int | None = None

    _recall_is_for_new_rows: bool = field(default=False, repr=False)
    _input_row_bytes: float | None = field(default=None, repr=False)  # Only `reduce` has an input of rows.
    _held_out: LazyHeldOut | None = field(default=None, repr=False)
    _origin: Origin | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_origin": None}  # The input may be huge, or hold a function.

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page that shows how far the coordinates can be trusted.

        Parameters
        ----------
        path : str or path
            The file to write.

        Raises
        ------
        InputError
            If the audit was skipped, the path cannot be written, or the result was copied or pickled and so no longer
            has its input.

        Examples
        --------
        >>> from pathlib import Path
        >>> import lowdist
        >>> lowdist.embed(lowdist.Graph([(0, 1), (1, 2), (2, 3)]), norm="l1").report("report.html")
        >>> Path("report.html").exists()
        True
        """
        if self.certificate is None:
            raise InputError("There is nothing to report, because max_pairs=0 skipped the audit.")
        if self._origin is None or self._origin.draw is None:
            raise InputError(
                "A copied or pickled result no longer has its input. Use audit(space, result.coords, report=path)."
            )
        self._origin.draw(self, self._origin, path)

    def _repr_html_(self) -> str:
        size = [
            ("points", f"{self.coords.shape[0]:,}"),
            ("dimensions", f"{self.dim:,} in {self.norm}"),
            ("method", self.method),
        ]
        findings = summary_rows(self.certificate, self.labels) if self.certificate else [("checked", "nothing")]
        return html_table(
            "Embedding", [*size, *figures_of(self), *findings, *(("note", note) for note in notes_of(self))]
        )

    @property
    def dim(self) -> int:
        """The number of columns of `coords`."""
        return int(self.coords.shape[1])

    @property
    def stress(self) -> float | None:
        """The typical error of a distance, as a share of the typical distance. It is `fit.stress`, or None."""
        return self.fit.stress if self.fit else None

    @property
    def rank_correlation(self) -> float | None:
        """Spearman's correlation of the old and new distances. It is `fit.rank_correlation`, or None."""
        return self.fit.rank_correlation if self.fit else None

    @property
    def held_out(self) -> HeldOut | None:
        """From `embed`: how the map placed a few points that were taken out, or None if that is not measured.

        It is computed when it is first asked for.
        """
        return self._held_out.get() if self._held_out else None

    def __str__(self) -> str:
        before = getattr(self.map, "in_dim", None)
        change = f"from {before:,} to" if before else "in"
        norm = "" if before and self.norm == "l2" else f" of {self.norm}"
        size = (
            f"{counted(self.coords.shape[0], 'row' if before else 'point')} {change} {counted(self.dim, 'dimension')}"
        )
        heading = f"{size}{norm} (method: {self.method})."
        findings = self.certificate.describe(self.labels) if self.certificate else "Not checked: the audit was skipped."
        return "\n".join([heading, findings, *notes_of(self), *figure_lines(figures_of(self))])


def notes_of(embedding: Embedding) -> tuple[str, ...]:
    """Return the notes, followed by the held-out figures if there are any."""
    return (*embedding.notes, str(embedding.held_out)) if embedding.held_out else embedding.notes


def row_bytes_of(embedding: Embedding) -> tuple[int, float] | None:
    """Return the bytes of one row of the coordinates and of the input, or None if the input was not rows."""
    before = embedding._input_row_bytes
    return None if before is None else (embedding.dim * embedding.coords.dtype.itemsize, before)


def figures_of(embedding: Embedding) -> Figures:
    """Return the headline figures: size, recall and worst pair for `reduce`, and the fit for `embed`."""
    sizes = row_bytes_of(embedding)
    if sizes is None:
        return fit_figures(embedding.fit)
    recall, new_rows = embedding.recall, embedding._recall_is_for_new_rows
    return headline_figures(
        *sizes,
        recall,
        embedding.certificate,
        embedding.labels,
        k=embedding.k,
        new_rows=new_rows,
        queries=embedding.queries,
    )


def with_call(embedding: Embedding, call: str) -> Embedding:
    """Return a copy whose report shows `call` as the way to reproduce it."""
    origin = embedding._origin
    return replace(embedding, _origin=origin and origin._replace(call=call))
