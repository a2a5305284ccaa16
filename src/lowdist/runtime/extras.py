"""Optional libraries, imported when they are first needed."""

from importlib import import_module
from types import ModuleType

from lowdist.runtime.errors import LowdistError


class MissingExtra(LowdistError, ImportError):
    """An optional library is not installed."""


def extra(module: str, name: str) -> ModuleType:
    """Import `module`, which lowdist's extra `name` installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"In lowdist's folder, run: pip install '.[{name}]'"
        ) from error
