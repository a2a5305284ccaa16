"""Cutting one file into pieces that fit in memory, each of which its usual reader then reads.

Parquet and Arrow are read in batches, and a mapped or Zarr array in slices. Large text is cut between records, and each
piece is copied to a temporary file below the header. Any other file is one piece.
"""

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from lowdist.formats.common.arrays import select_columns
from lowdist.formats.common.csv_dialect import NO_DELIMITER, SPACES
from lowdist.formats.common.text import TextFile, file_compression, format_suffix
from lowdist.formats.datasets.dataset import Dataset, Part, arrow_errors
from lowdist.formats.options import Content, ReadOptions, Vectors
from lowdist.formats.reading import open_source, read_file
from lowdist.formats.tables.arrow_files import ArrowFileTable, resolve_columns, with_written_roles
from lowdist.formats.tables.content import interpret_table
from lowdist.formats.tables.delimited import DelimitedSheet
from lowdist.formats.tables.sheet_table import table_start
from lowdist.formats.vectors.zarr_files import open_zarr
from lowdist.inputs.arrays import as_rows
from lowdist.inputs.tables.head import HEAD_ROWS
from lowdist.inputs.types import ArrowTable
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import reporting_damage
from lowdist.runtime.files.memory_maps import release_pages
from lowdist.runtime.files.protection import remember_input
from lowdist.runtime.notices import muted, reworded
from lowdist.runtime.threads import spans

PIECE_BYTES = 1 << 25
_MOST_ROWS = 1 << 17  # Labels and cells take far more memory than short rows do.
_COMPRESSION = 8  # Compressed text is cut if it would be large at this ratio.
_ROW, _LINE = re.compile(r"(?<=row )\d+(?= \(counting)"), re.compile(r"(?<=line )\d+")


class Piece(NamedTuple):
    """It must be read, and its table fetched, before the next one is asked for."""

    file: Path
    read: Callable[[ReadOptions], Content]
    share: float = 1.0  # Of the input, for the progress bar.


def file_pieces(
    path: Path, options: ReadOptions, format: str | None, *, all_columns: bool, whole_arrays: bool
) -> Iterator[Piece]:
    """Without `all_columns`, a piece's table may be unable to fetch other columns than its features and labels."""
    source, name = open_source(path, options, format)
    remember_input(source)
    whole = Piece(source, partial(read_file, source, format=name))
    if options.transpose:
        yield whole
    elif name in ("parquet", "arrow"):
        yield from _arrow_pieces(Dataset(source, name == "parquet", options.shard_indexes), options, all_columns)
    elif name in ("npy", "vecs", "safetensors", "zarr") and not whole_arrays:
        yield from _array_pieces(whole, options, name == "zarr")
    elif name in ("table", "json", "fps") and _is_large(source):
        yield from _text_pieces(whole, options, name)
    else:
        yield whole


@contextmanager
def _relocated(read: Path, file: Path, place: re.Pattern[str], offset: int) -> Iterator[None]:
    """Make notes and errors about a piece name its file, and count rows or lines from the start of that."""

    def reword(message: str) -> str:
        first, found, rest = message.partition(str(read))
        rest = place.sub(lambda number: str(int(number[0]) + offset), rest.replace(str(read), str(file)))
        return first + str(file) + rest if found else message

    try:
        with reworded(reword):
            yield
    except InputError as error:
        error.args = (reword(str(error)),)
        raise


def _arrow_pieces(dataset: Dataset, options: ReadOptions, all_columns: bool) -> Iterator[Piece]:
    import pyarrow as pa

    with arrow_errors(dataset.path):
        width, options = resolve_columns(dataset, options)
        start: list[ArrowTable] = []
        for batch in (b for part in dataset.parts for b in part.batches(dataset.schema_of(range(width)), HEAD_ROWS)):
            if sum(map(len, start := [*start, batch])) >= HEAD_ROWS:
                break
        head = ArrowFileTable(dataset, pa.concat_tables(start), options)
    options, needed = with_written_roles(dataset.schema_of(range(width)), options), list(range(len(dataset.schema)))

    def read(part: Part, done: int, columns: list[int], batch: ArrowTable, _: ReadOptions) -> Content:
        nonlocal needed
        found = dict(zip(columns, batch.columns, strict=True))
        cells = [found[c] if c in found else pa.nulls(len(batch)) for c in range(len(dataset.schema))]
        fields = [own if c in found else pa.field(own.name, pa.null()) for c, own in enumerate(dataset.schema)]
        table = pa.Table.from_arrays(cells, schema=pa.schema(fields, dataset.schema.metadata))
        with _relocated(dataset.path, part.path, _ROW, done), arrow_errors(dataset.path):
            content = interpret_table(head.with_rows(table.select(range(width))), options)
        assert isinstance(content, Vectors) and content.table
        source = content.table
        if not all_columns and not source.is_label_joined:
            needed = sorted({*source.features, *([] if source.label is None else [source.label])})
        return content._replace(table=source._replace(fetch=lambda own: iter([table.select(list(own))])))

    total = max(sum(part.rows for part in dataset.parts), 1)
    for part in dataset.parts:
        done, columns = 0, needed
        size = min(max(PIECE_BYTES * part.rows // max(part.nbytes, 1), 1), _MOST_ROWS)
        for batch in filter(len, part.batches(dataset.schema_of(columns), size)):
            yield Piece(part.path, partial(read, part, done, columns, batch), len(batch) / total)
            done += len(batch)


def _array_pieces(whole: Piece, options: ReadOptions, is_zarr: bool) -> Iterator[Piece]:
    path, name = whole.file, ""
    if is_zarr:
        array = open_zarr(path, options.key)
        if array.ndim != 2:
            yield whole
            return
        vectors, name = Vectors(array), array.path
    else:  # Columns are selected from each slice, as that may copy.
        content = whole.read(replace(options, columns=None, label=None))
        assert isinstance(content, Vectors)
        vectors = content
    count, width = vectors.rows.shape

    def read(span: slice, _: ReadOptions) -> Content:
        with reporting_damage(path, "a Zarr array" if is_zarr else "an array"):
            rows = as_rows(vectors.rows[span], str(path))
        own = select_columns(path, rows, options, name)
        labels = own.labels or (vectors.labels and vectors.labels[span])
        return own._replace(labels=labels, origin=own.origin if any(own.origin) else vectors.origin)

    for span in spans(count, max(PIECE_BYTES // (max(width, 1) * vectors.rows.dtype.itemsize), 1)):
        yield Piece(path, partial(read, span), (span.stop - span.start) / count)
        release_pages(vectors.rows)


def _is_large(path: Path) -> bool:
    return path.stat().st_size * (_COMPRESSION if file_compression(path) else 1) > 2 * PIECE_BYTES


class _TextLayout(NamedTuple):
    header_lines: int
    ends_record: Callable[[str], bool]  # It is called for each line in turn.
    options: Mapping[str, Any] = {}  # What the start of the file shows, and a later piece might not.


def _text_layout(text: TextFile, options: ReadOptions, name: str) -> _TextLayout | None:
    """Return None if the file cannot be cut."""
    if name == "fps":
        return _TextLayout(next((at for at, line in text.numbered(("#",))), 1) - 1, lambda line: True)
    if name == "json":
        if options.header is not None or not (format_suffix(text.path) != ".json" or _has_short_lines(text)):
            return None
        first = [line for _, line in islice(text.numbered(), 2)]
        is_lines = len(first) == 2 and all(line[0] + line[-1] == "{}" for line in first)
        return _TextLayout(0, lambda line: line[0] == "{" and line.rstrip().endswith("}")) if is_lines else None
    with muted():
        sheet = DelimitedSheet(text.path, options)
        names, body, _ = table_start(sheet)
    if sheet.is_psql:
        return None
    mark = r" \t" if sheet.delimiter == SPACES else re.escape(sheet.delimiter)
    opened, is_inside = r' *+"(?:[^"]++|"")*+', False
    ends_open = re.compile(rf'(?:(?:{opened}"|(?! *"))[^{mark}]*+[{mark}])*+{opened}')

    def ends_record(line: str) -> bool:
        nonlocal is_inside
        if '"' in line:
            is_inside = bool(ends_open.fullmatch('"' * is_inside + line))
        return not is_inside

    delimiter = {} if sheet.delimiter == NO_DELIMITER else {"delimiter": sheet.delimiter}
    return _TextLayout(body[0].line - 1, ends_record, {**delimiter, "header": names is not None})


def _has_short_lines(text: TextFile) -> bool:
    """A JSON document is often one line, which may be longer than a line can be."""
    try:
        return len(list(islice(text.lines(), 2))) == 2
    except InputError:
        return False


def _text_pieces(whole: Piece, options: ReadOptions, name: str) -> Iterator[Piece]:
    path, text = whole.file, TextFile(whole.file, options.encoding)
    if (layout := _text_layout(text, options, name)) is None:
        yield whole
        return
    lines, done, size = text.lines(), 0, path.stat().st_size * (_COMPRESSION if file_compression(path) else 1)
    header = list(islice(lines, layout.header_lines))
    with tempfile.TemporaryDirectory(prefix="lowdist-") as folder:
        copy = Path(folder, f"piece{format_suffix(path)}")

        def read(offset: int, later: ReadOptions) -> Content:
            with _relocated(copy, path, _LINE, offset):
                return read_file(copy, replace(later, encoding="utf-8", **layout.options), name)

        for records in _cut(lines, layout.ends_record):
            with open(copy, "w", encoding="utf-8", newline="") as file:
                file.writelines(chain(header, records))
            if not done and _has_vocabulary(partial(read, 0), options, records):
                yield whole
                return
            yield Piece(path, partial(read, done), sum(map(len, records)) / size)
            done += len(records)


def _has_vocabulary(read: Callable[[ReadOptions], Content], options: ReadOptions, records: list[str]) -> bool:
    """Return whether the rows are weights of tokens, whose columns depend on all the rows."""
    if records[0].count(":") < 2:
        return False
    try:
        with muted():
            content = read(options)
    except InputError:  # It is raised again when the piece is read.
        return False
    return isinstance(content, Vectors) and sparse.issparse(content.rows) and content.names is not None


def _cut(lines: Iterator[str], ends_record: Callable[[str], bool]) -> Iterator[list[str]]:
    """Yield runs of whole records. A short end joins the run before it, as a few lines may be read differently."""
    before: list[str] = []
    run: list[str] = []
    size = 0
    for line in lines:
        run.append(line)
        size += len(line)
        if ends_record(line) and (size >= PIECE_BYTES or len(run) >= _MOST_ROWS):
            if before:
                yield before
            before, run, size = run, [], 0
    yield before + run
