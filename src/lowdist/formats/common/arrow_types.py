"""Names for PyArrow's objects. It has no types that a checker can follow, and is imported only when needed."""

from typing import Any, TypeAlias

ArrowTable: TypeAlias = Any  # Or one batch of a table.
ArrowColumn: TypeAlias = Any  # An array, chunked or not.
ArrowSchema: TypeAlias = Any
ArrowType: TypeAlias = Any
ArrowStream: TypeAlias = Any
