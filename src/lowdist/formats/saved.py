"""`load`: open anything that lowdist saved."""

from importlib import import_module
from typing import Any

from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import read_saved, reporting_damage
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.notices import report_read

# Each module has `restore`. They are imported on demand, so that opening a sketch does not wait for SciPy.
_KINDS = {
    "projection": "projections.projection",
    "linear-map": "projections.linear_map",
    "set-map": "embeddings.maps",
    "placing-map": "embeddings.placing.placing_map",
    "compressed": "compression.compressed",
    "sketch": "sketches.sketch",
    "index": "neighbors.index",
    "index-with-removals": "neighbors.index",
}


def load(path: PathLike, *, verify: bool = True) -> Any:
    """Open a file written by any `.save`. Nothing in it is ever executed.

    An index or compressed rows are memory-mapped. `verify=False` skips their checksums, which take one read.
    """
    saved = read_saved(path, mapped=["compressed", "index", "index-with-removals"], verify=verify)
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


def compressed_message(path: PathLike) -> str:
    return (
        f"{path} holds compressed rows, which only `lowdist search`, `decode`, and `audit` as its second file open. "
        f"For plain rows, use `lowdist decode {path} -o rows.npy`; in Python, lowdist.load(path).decode()."
    )
