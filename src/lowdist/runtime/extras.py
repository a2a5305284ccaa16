"""Optional libraries, imported when they are first needed."""

from importlib import import_module
from types import ModuleType

from lowdist.runtime.errors import LowdistError

# Messages name the packages too: after installing a wheel or from Git, there is no folder for `pip install .[extra]`.
_PACKAGES = {
    "dask": "'dask[array,dataframe,distributed]' zarr",
    "excel": "openpyxl",
    "faiss": "faiss-cpu",
    "hdf5": "h5py",
    "langchain": "langchain-core",
    "optimal": "cvxpy",
    "sklearn": "scikit-learn",
    "strings": "rapidfuzz",
}


class MissingExtra(LowdistError, ImportError):
    """An optional library is not installed."""


def extra(module: str, name: str) -> ModuleType:
    """Import `module`, which lowdist's extra `name` installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Install lowdist's extra {name!r}, or run: pip install {_PACKAGES[name]}"
        ) from error
