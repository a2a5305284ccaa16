"""The options of `sketch add` that say how to read."""

from typing import NamedTuple


class KeyOptions(NamedTuple):
    column: str | None = None
    weight: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_invalid: bool = False
