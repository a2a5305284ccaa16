"""The other columns of a sheet of points, as typed columns that lose nothing of their text."""

from collections.abc import Iterator, Sequence

from lowdist.formats.common.arrow_types import ArrowTable
from lowdist.formats.common.typed_text import typed
from lowdist.formats.options import SourceTable
from lowdist.formats.tables.sheet import Layout, Sheet


def sheet_source(sheet: Sheet, layout: Layout, count: int, labels: list[str] | None) -> SourceTable:
    """`count` leaves out a last row of totals."""
    label = layout.texts[0] if labels else None

    def fetch(columns: Sequence[int]) -> Iterator[ArrowTable]:
        """In one batch, as a column's type depends on its every cell."""
        import pyarrow as pa
        from pyarrow import compute

        found = {label: pa.array(labels, pa.string())} if labels else {}
        if others := [c for c in columns if c != label]:
            # With a feature, so that the same lines count as data as when the rows were read.
            texts = sheet.extract(layout._replace(numbers=layout.numbers[:1], texts=others)).texts
            for column, cells in zip(others, texts, strict=True):
                found[column] = compute.utf8_trim_whitespace(pa.array(cells) if isinstance(cells, list) else cells)
        yield pa.table([typed(found[c][:count]) for c in columns], [str(c) for c in columns])

    names = layout.names or [""] * layout.width
    return SourceTable(sheet.path, names, layout.numbers, label, sheet.options.label is not None, fetch)
