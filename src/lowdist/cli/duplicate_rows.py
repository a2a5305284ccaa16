"""The rows that `lowdist duplicates` compares, and how its outputs name each of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdist.cli.running import Run
from lowdist.cli.saved_files import is_saved_index, name_file_in_errors, note_order_of_places, read_index_rows
from lowdist.distances.metrics import INDEX_METRICS, normalizes
from lowdist.formats.blocks import Block, gather, read_blocks
from lowdist.formats.columns import column_at, fetch_kept_rows, read_column
from lowdist.formats.options import Vectors
from lowdist.formats.output.kept_rows import check_can_write, is_delimited, write_kept
from lowdist.formats.reading import as_index_rows, first_format
from lowdist.formats.registry import TABLE_FORMATS
from lowdist.inputs.types import Label, Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import muted
from lowdist.search.distributed import RowForm
from lowdist.search.index import Index, index_for_radius
from lowdist.spaces.bits import Bits
from lowdist.spaces.points import Points


class Row(NamedTuple):
    label: Label
    position: int
    file: Path
    number: int  # In that file, from 0.
    text: object = None


@dataclass(frozen=True)
class Input:
    """A file or shards, and how to read them."""

    run: Run
    path: Path
    distance: str
    show: str | None = None

    def beside(self, path: Path) -> "Input":
        """Return another input. Reading options carry over to the same format, and chosen columns to any table."""
        given = self.run.read_options["format"]
        own, other = given or first_format(self.path), first_format(path) or given
        options = self.run.read_options
        if own != other:
            shared = ("skip_invalid", "label", "columns") if {own, other} <= set(TABLE_FORMATS) else ("skip_invalid",)
            options = {name: options[name] for name in shared}
        return replace(self, run=replace(self.run, read_options=options), path=path)

    def blocks(self, **more: Any) -> Iterator[Block]:
        kind = {"is_normalized": normalizes(self.distance), "as_bits": INDEX_METRICS[self.distance].takes_bits}
        return read_blocks(self.path, **{**self.run.read_options, **kind, **more})

    def lazily(self, scheduler: str) -> tuple[Vectors, RowForm]:
        takes_bits = INDEX_METRICS[self.distance].takes_bits
        run = replace(self.run, read_options={**self.run.read_options, "as_bits": takes_bits})
        vectors = run.read_vectors(self.path, scheduler)
        return vectors, RowForm(self.distance, vectors.names, vectors.bits)

    def texts_of(self, block: Block) -> list[Any]:
        return read_column(block.file, block.vectors.table, self.show or "", "--show")

    def blocks_again(self, *, keeps_text: bool = False) -> Iterator[Block]:
        """Yield the blocks with all their columns, and without the notes that the first reading gave."""
        blocks = self.blocks(all_columns=True, keeps_blanks=True, keeps_text=keeps_text)
        while True:
            with muted():
                if (block := next(blocks, None)) is None:
                    return
            yield block

    def write_kept(self, path: Path, keep: Array) -> None:
        write_kept(path, self.blocks_again(keeps_text=is_delimited(path)), keep)


class Rows(NamedTuple):
    """An input that has been read or opened."""

    labels: Labels
    locate: Callable[[int], tuple[Path, int]]  # The file of a position, and its number there.
    read_texts: Callable[[Array], Iterable[object]] | None = None  # It takes ascending positions.

    def describe(self, positions: Iterable[int]) -> dict[int, Row]:
        wanted = sorted(set(positions))
        texts = self.read_texts(np.array(wanted)) if self.read_texts and wanted else [None] * len(wanted)
        return {at: Row(self.labels[at], at, *self.locate(at), text) for at, text in zip(wanted, texts, strict=True)}


def of_index(index: Index, path: Path) -> Rows:
    return Rows(index.labels, lambda at: (path, at))


def read_and_index(
    source: Input, radius: float, *, in_blocks: bool, kept: Path | None
) -> tuple[Index, Rows, Points | Bits]:
    """Index an input for `radius`. `in_blocks` keeps the file of each row, and lets its other columns be read again."""
    path = source.path

    def indexed(points: Points | Bits) -> Index:
        with name_file_in_errors(path):
            return index_for_radius(points, source.distance, radius)

    if not in_blocks:
        index = indexed(points := read_index_rows(source.run, path, source.distance))
        return index, of_index(index, path), points

    def checked(blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            if source.show is not None and not block.first:
                column_at(block.file, block.vectors.table, source.show, "--show")
            if kept and not block.first:
                check_can_write(kept, block)
            yield block

    def read_texts(positions: Array) -> list[object]:
        found: list[object] = []
        for block in source.blocks_again():
            own = positions[slice(*positions.searchsorted([block.first, block.first + len(block.numbers)]))]
            texts = source.texts_of(block) if len(own) else []
            found.extend(texts[at] for at in (own - block.first).tolist())
        return found

    rows = gather(path, checked(source.blocks(whole_arrays=True)))
    points = as_index_rows(str(path), rows.vectors)
    note_order_of_places(path, source.distance, rows.vectors.names)
    index = indexed(points)

    def locate(at: int) -> tuple[Path, int]:
        return rows.file_of(at), int(rows.numbers[at])

    return index, Rows(index.labels, locate, None if source.show is None else read_texts), points


def of_lazy(source: Input, vectors: Vectors) -> Rows:
    """Name the rows of a Dask array."""
    table = vectors.table
    files = (table and table.files) or {source.path: len(vectors.rows)}
    paths, starts = list(files), np.cumsum([0, *files.values()])

    def locate(at: int) -> tuple[Path, int]:
        number = int(starts.searchsorted(at, "right")) - 1
        return paths[number], at - int(starts[number])

    def read_texts(positions: Array) -> Iterator[object]:
        assert table is not None
        done = 0
        for batch in fetch_kept_rows(table, [column]):
            yield from (
                batch.column(0)
                .take(positions[slice(*positions.searchsorted([done, done + len(batch)]))] - done)
                .to_pylist()
            )
            done += len(batch)

    column = -1 if source.show is None else column_at(source.path, table, source.show, "--show")
    return Rows(vectors.labels or range(len(vectors.rows)), locate, None if source.show is None else read_texts)


def refuse_saved(path: Path, **options: object) -> None:
    """Raise if `path` is a saved index and one of these options is given."""
    if is_saved_index(path) and (given := [name for name, value in options.items() if value is not None]):
        raise InputError(
            f"--{given[0].replace('_', '-')} needs the original rows, and {path} is a saved index. Give the file that "
            "it was built from."
        )
