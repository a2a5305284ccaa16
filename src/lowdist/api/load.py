"""`lowdist.load`, which opens anything that lowdist saved."""

from importlib import import_module
from typing import TYPE_CHECKING

from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import read_saved, reporting_damage
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.notices import report_read

if TYPE_CHECKING:
    from lowdist.api.compact_index import CompactIndex
    from lowdist.compression.compressed import Compressed
    from lowdist.embeddings.maps import SetMap
    from lowdist.embeddings.placing.placing_map import PlacingMap
    from lowdist.projections.linear_map import LinearMap
    from lowdist.projections.projection import Projection
    from lowdist.search.index import Index
    from lowdist.sketches.sketch import Sketch

# The module whose `restore` rebuilds each kind. They are imported on demand, so that opening a sketch does not wait for
# SciPy.
_KINDS = {
    "projection": "projections.projection",
    "linear-map": "projections.linear_map",
    "set-map": "embeddings.maps",
    "placing-map": "embeddings.placing.placing_map",
    "compressed": "compression.compressed",
    "sketch": "sketches.sketch",
    "index": "search.index",
    "index-with-removals": "search.index",
    "bit-index": "search.index",
    "sparse-index": "search.index",
    "compact-index": "api.compact_index",
}


def load(
    path: PathLike, *, verify: bool = True
) -> "Projection | LinearMap | SetMap | PlacingMap | Compressed | CompactIndex | Index | Sketch":
    """Open a map, an index, compressed rows or a sketch that its `save` method wrote.

    The file holds only arrays and JSON, so nothing in it is ever executed. An index or compressed rows are
    memory-mapped rather than copied into memory. To open a data file, such as CSV or .npy, use `read`.

    Parameters
    ----------
    path : str or path-like
        The saved file.
    verify : bool, default True
        Whether to check the checksums of an index or of compressed rows, which reads the whole file once. Those of
        other files are always checked.

    Returns
    -------
    Projection, LinearMap, SetMap, PlacingMap, Compressed, CompactIndex, Index or Sketch
        An object of the type that was saved. The three maps are the `map` of a result of `reduce` or `embed`. Use
        `isinstance` to narrow the type for a type checker.

    Raises
    ------
    InputError
        If the file is missing or damaged, was not saved by lowdist, or needs a newer version of lowdist.

    Examples
    --------
    >>> import lowdist
    >>> lowdist.Projection(100, 10, seed=1).save("projection.lowdist")
    >>> projection = lowdist.load("projection.lowdist")
    >>> projection.in_dim, projection.dim
    (100, 10)
    """
    saved = read_saved(path, mapped=["compressed", "compact-index", "index", "index-with-removals"], verify=verify)
    if saved.kind not in _KINDS:
        raise InputError(f"{path} is of the kind {saved.kind!r}, which this lowdist does not know. Upgrade lowdist.")
    restore = import_module(f"lowdist.{_KINDS[saved.kind]}").restore
    with reporting_damage(path, f"a saved {saved.kind}"):
        try:
            loaded = restore(saved)
        except InputError as error:
            raise InputError(f"{path} cannot be used: {error}") from error
    report_read(path, f"a saved {loaded!r}")
    return loaded
