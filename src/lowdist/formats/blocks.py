"""Reading rows block by block, from files that together may be larger than memory. Each row keeps its file."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdist.formats.bit_files import packed
from lowdist.formats.options import Content, ReadOptions, Vectors
from lowdist.formats.pieces import Piece, file_pieces
from lowdist.formats.reading import find_shard_files
from lowdist.formats.shards import (
    Shards,
    align_with_first,
    concat_rows,
    drop_repeated_note,
    is_header,
    only_line,
    options_from_first,
    row_count,
)
from lowdist.formats.summary import report_vectors
from lowdist.inputs.arrays import Rows, row_spans
from lowdist.inputs.tables.validation import NoValidRows, RowValidator
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError, rows_counted_from
from lowdist.runtime.files.shards import bytes_on_disk
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.notices import counted, muted, note, reworded
from lowdist.runtime.progress import shown_on, task

_SKIPPED = re.compile(r"(?s)(.*): skipped [\d,]+ rows? of [\d,]+\. The first is (.*)")
_ABOUT_THE_PIECE = re.compile(r" No other row can be used either\.|(?<= )the [\d,]+ (?=such row)")


class Block(NamedTuple):
    """Valid rows of one file. Its table can be fetched until the next block is read."""

    file: Path
    vectors: Vectors  # They have labels only if the file gives them.
    numbers: Array  # Of the rows in their file, from 0. They have gaps where rows were skipped.
    first: int  # The position of the first row, among the valid rows of all files.
    before: int  # The rows of earlier files, with those that were skipped.


@dataclass
class _Reader:
    """What the pieces of one input share."""

    options: ReadOptions
    first: Block | None = None
    count: int = 0  # Of valid rows.
    total: int = 0
    first_skipped: str = ""
    notes: set[str] = field(default_factory=set)
    _file: Path | None = None
    _file_start: int = 0

    def read(self, piece: Piece, complete: Callable[[Vectors, ReadOptions], Vectors]) -> Block | None:
        if piece.file != self._file:
            self._file, self._file_start = piece.file, self.total
        try:
            with reworded(partial(self._reword, piece.file)), shown_on(None):
                return self._valid_block(piece, complete)
        except NoValidRows as error:
            if not self.options.skip_invalid:
                raise InputError(_ABOUT_THE_PIECE.sub("", str(error))) from None
            self.total += error.count
            self.first_skipped = self.first_skipped or _ABOUT_THE_PIECE.sub("", str(error))
            return None
        except InputError as error:
            if piece.share == 1:
                raise
            raise InputError(re.sub(r"such row\.", "such rows.", _ABOUT_THE_PIECE.sub("", str(error)))) from None

    def _reword(self, file: Path, message: str) -> str | None:
        if skipped := _SKIPPED.fullmatch(message):  # They are counted over all pieces.
            self.first_skipped = self.first_skipped or ", ".join(skipped.groups())
            return None
        return drop_repeated_note(self.notes, file, message)

    def _valid_block(self, piece: Piece, complete: Callable[[Vectors, ReadOptions], Vectors]) -> Block | None:
        vectors, file, start = _require_rows(piece.read(self.options), piece.file), piece.file, self.total
        if not vectors.rows.shape[0]:
            return None
        size, table = row_count(vectors), vectors.table
        if table and table.label is None:
            vectors = vectors._replace(labels=None)  # They may be the numbers of the rows that were kept.
        vectors = complete(vectors, self.options)
        numbers = start - self._file_start + (np.arange(size) if not table or table.kept is None else table.kept)
        try:
            vectors, numbers = _without_invalid(file, vectors, numbers, self.options)
        except NoValidRows as error:
            error.count = size
            raise
        if self.options.as_bits:
            with rows_counted_from(int(numbers[0])):
                vectors = packed(str(file), vectors, self.options.bit_count)
        if self.first:
            first = self.first.vectors
            vectors = align_with_first(vectors, file, first, self.first.file)._replace(names=first.names)
        block = Block(file, vectors, numbers, self.count, self._file_start)
        if not self.first:
            labels = vectors.labels and vectors.labels[:1]
            self.first = block._replace(
                vectors=vectors._replace(rows=vectors.rows[:1].copy(), labels=labels, stored=None)
            )
            self.options = options_from_first(vectors._replace(table=table), self.options)  # Without the partition.
        self.count, self.total = self.count + len(numbers), start + size
        return block


def _require_rows(content: Content, file: Path) -> Vectors:
    if not isinstance(content, Vectors):
        raise InputError(f"{file} does not hold rows of numbers.")
    return content


def _without_invalid(file: Path, vectors: Vectors, numbers: Array, options: ReadOptions) -> tuple[Vectors, Array]:
    """Refuse or skip the rows that are not finite, and those of zeros if they will be scaled to length 1."""
    rows, table = vectors.rows, vectors.table
    is_finite, is_filled = np.ones(len(numbers), np.bool_), np.ones(len(numbers), np.bool_)
    for span in row_spans(rows) if rows.dtype.kind == "f" or options.is_normalized else ():
        part = rows[span]
        if sparse.issparse(part):
            is_finite[
                span.start + np.searchsorted(part.indptr, np.flatnonzero(~np.isfinite(part.data)), "right") - 1
            ] = 0
        else:
            is_finite[span] = np.isfinite(part).all(axis=1)
        if options.is_normalized:
            is_filled[span] = np.ravel((part != 0).sum(axis=1)) > 0 if sparse.issparse(part) else part.any(axis=1)
    validator = RowValidator(str(file), options.skip_invalid, lambda row: f"row {numbers[row]} (counting from 0)")
    kept = validator.kept_rows(
        ~(is_finite & is_filled),
        lambda row: "all zeros, which has no direction" if is_finite[row] else "a value is missing or not finite",
    )
    if kept is None:
        return vectors, numbers
    labels = vectors.labels and [vectors.labels[at] for at in kept.tolist()]
    table = table and table._replace(kept=kept if table.kept is None else table.kept[kept])
    return vectors._replace(rows=rows[kept], labels=labels, table=table), numbers[kept]


def read_blocks(
    path: Path, *, all_columns: bool = False, whole_arrays: bool = False, format: str | None = None, **given: Any
) -> Iterator[Block]:
    """Yield the valid rows of a file or of shards, in order. `given` are the fields of `ReadOptions`.

    With `all_columns`, any column of a block's table can be fetched. With `whole_arrays`, a mapped array is one block.
    """
    options = ReadOptions(**{**given, "kind": "points"})
    files = find_shard_files(path, format, options)
    shards = Shards.open(path, files, options) if files else Shards([path], {}, None, options)
    reader, used = _Reader(shards.options), list[Path]()
    pieces = partial(file_pieces, format=format, all_columns=all_columns, whole_arrays=whole_arrays)
    sizes = list(map(bytes_on_disk, shards.files)) if files else [1]
    with task(f"Going through {path.name or path}", sum(sizes)) as advance:
        for at, file in enumerate(shards.files):
            if files and _is_only_a_header(file, shards.files, reader, pieces):
                continue
            for piece in pieces(file, reader.options):
                if block := reader.read(piece, partial(shards.with_partition, at)):
                    used += [file] * (file not in used[-1:])
                    yield block
                advance(piece.share * sizes[at])
    if reader.first is None:
        raise InputError(
            f"{reader.first_skipped} No other row can be used either." if reader.total else f"{path} has no rows."
        )
    if files:
        shards.note_read(str(path), used)
    if skipped := reader.total - reader.count:
        note(f"{path}: skipped {counted(skipped, 'row')} of {reader.total:,}. The first is in {reader.first_skipped}")
    report_vectors(path, reader.first.vectors, reader.count)


def _is_only_a_header(
    file: Path, files: Sequence[Path], reader: _Reader, pieces: Callable[[Path, ReadOptions], Iterator[Piece]]
) -> bool:
    """Only a longer shard shows whether a file of one line is a header."""
    if (line := only_line(file, reader.options.encoding)) is None:
        return False
    model = reader.first and reader.first.vectors
    for other in () if model else files:
        if only_line(other, reader.options.encoding) is None:
            with muted():
                model = _require_rows(next(pieces(other, reader.options)).read(reader.options), other)
            break
    return is_header(line, model.table.names if model and model.table else ())


class FileRows(NamedTuple):
    """All the rows of an input in memory, and where each came from."""

    vectors: Vectors
    files: list[Path]
    starts: Array  # The position of each file's first row.
    numbers: Array  # Of each row in its file.

    def file_of(self, position: int) -> Path:
        return self.files[int(np.searchsorted(self.starts, position, "right")) - 1]


def _extended(name: str, rows: Rows, more: Rows, is_own: bool) -> Rows:
    """Append dense rows in place, as a list of blocks would be in memory twice when it is joined."""
    dtype, count = np.result_type(rows.dtype, more.dtype), len(rows)
    size = (count + len(more)) * rows.shape[1] * dtype.itemsize
    require_memory(size, f"The rows of {name}", "Give --scheduler, or give this set as --against.")
    rows = rows if is_own and rows.dtype == dtype else np.array(rows, dtype, order="C")
    rows.resize((count + len(more), rows.shape[1]), refcheck=False)
    rows[count:] = more
    return rows


def gather(path: Path, blocks: Iterator[Block]) -> FileRows:
    """Join blocks, and keep nothing of their tables. Without labels, rows after a skipped one go by their numbers."""
    parts, labels, numbers, overall, starts = list[Vectors](), list[Any](), [], [], dict[Path, int]()
    has_labels = set[bool]()
    for at, block in enumerate(blocks):
        rows, own = block.vectors.rows, block.vectors.labels
        if len(parts) == 1 and not (sparse.issparse(rows) or sparse.issparse(parts[0].rows)):
            parts[0] = parts[0]._replace(rows=_extended(f"{path}, up to {block.file},", parts[0].rows, rows, at > 1))
        else:
            parts.append(block.vectors._replace(labels=None, table=None, stored=None))
        numbers.append(block.numbers)
        overall.append(block.numbers + block.before)
        starts.setdefault(block.file, block.first)
        labels += own or [""] * len(block.numbers) * bool(block.vectors.table)  # A table's may all be blank here.
        has_labels.add(own is not None or block.vectors.table is not None)
        if len(has_labels) > 1:
            raise InputError(f"Only some shards of {path} have labels, up to {block.file}. Give --label.")
    rows = parts[0].rows if len(parts) == 1 else concat_rows(str(path), parts)
    if not any(label != "" for label in labels):
        labels = list(map(str, np.concatenate(overall).tolist())) if overall[-1][-1] >= rows.shape[0] else []
    vectors = parts[0]._replace(rows=rows, labels=labels or None)
    return FileRows(vectors, list(starts), np.array(list(starts.values())), np.concatenate(numbers))
