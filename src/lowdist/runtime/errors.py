"""The exceptions that lowdist raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

Result: TypeAlias = Any  # An `Embedding`, which this layer may not import.


class LowdistError(Exception):
    """The base of every error that lowdist raises on purpose."""


class InputError(LowdistError, ValueError):
    """The data, a file or an option cannot be used. The message says where and why."""


class TargetNotMet(LowdistError):
    """No result met the request. `best` is the closest `Embedding` found, with its true certificate."""

    def __init__(self, message: str, best: Result = None) -> None:
        super().__init__(message)
        self.best = best


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a search. `best` is the best result so far that meets the request, or None."""

    def __init__(self, best: Result = None) -> None:
        super().__init__()
        self.best = best


class RowError(InputError):
    """A fault in one row. The arguments are the text before its position, the position, and the text after."""

    def __str__(self) -> str:
        return "".join(map(str, self.args))


@contextmanager
def rows_counted_from(first: int) -> Iterator[None]:
    """Make errors about a block of rows name positions in the whole."""
    try:
        yield
    except RowError as error:
        before, row, after = error.args
        raise type(error)(before, first + row, after) from None
