"""Reading several files as one set of points: finding the shards, skipping empty ones, and concatenating their rows."""

import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lowdist.formats.common.compression import SUFFIXES
from lowdist.formats.common.text import TextFile, format_suffix, open_bytes
from lowdist.formats.datasets.dataset import open_part, shard_indexes
from lowdist.formats.datasets.listing import list_files
from lowdist.formats.datasets.partitions import note_partitions, parse_partitions, with_partition
from lowdist.formats.datasets.table_logs import current_files
from lowdist.formats.options import Content, ReadOptions, SourceTable, Vectors
from lowdist.formats.registry import FORMATS
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.inputs.tables.head import format_list
from lowdist.inputs.types import ArrowColumn, ArrowTable, Labels
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.shards import in_natural_order
from lowdist.runtime.memory import require_memory
from lowdist.runtime.notices import counted, muted, note, quoted, reworded

_MEMORY_ADVICE = "Give fewer shards, or join them in one .npy or Zarr array."

_START_BYTES = 4096
_HEADER_BYTES = 1 << 20  # A larger file is more than a header.
_BLANK = re.compile(rb"(\xef\xbb\xbf)?\s*(\[\s*\]\s*)?")  # Or an empty JSON list.
_EMPTY_NPY = re.compile(rb"(?s)\x93NUMPY.*'shape': \(0,")


def find_shards(folder: Path, format: str | None) -> list[Path]:
    """Return a folder's shards: those that Hugging Face lists, or else the data files with the commonest suffix."""
    if (folder / "dataset_dict.json").is_file():
        splits = format_list([str(path) for path in sorted(folder.iterdir()) if path.is_dir()])
        raise InputError(f"{folder} is a Hugging Face data set in splits. Give one of them: {splits}.")
    if saved := _hugging_face_files(folder):
        return saved
    files = current_files(folder, list_files(folder))
    known = {suffix for name in ([format] if format else FORMATS) for suffix in FORMATS[name].suffixes.split()}
    data = [file for file in files if format_suffix(file) in known]
    data = data or [file for file in files if format or file.name.startswith("part-")]
    kinds = Counter(map(format_suffix, data)).most_common()
    if not kinds:
        raise InputError(f"{folder} is a folder, and no file in it is named like data. Give a file, or --format.")
    if len(kinds) > 1 and kinds[0][1] < 2 * kinds[1][1]:
        found = format_list([counted(count, f"{suffix} file") for suffix, count in kinds])
        raise InputError(
            f"{folder} is a folder with {found}. Choose with a pattern, such as '{folder / '*'}{kinds[0][0]}'."
        )
    chosen = [file for file in data if format_suffix(file) == kinds[0][0]]
    if others := in_natural_order(set(files) - set(chosen)):
        note(f"{folder}: left out {format_list([quoted(str(file.relative_to(folder))) for file in others])}.")
    return chosen


def _hugging_face_files(folder: Path) -> list[Path]:
    """Return the files that `save_to_disk` lists in state.json. Cache files may lie beside them."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        entries = json.loads((folder / "state.json").read_bytes())["_data_files"]
        return [folder / Path(entry["filename"]).name for entry in entries]
    return []


class Shards(NamedTuple):
    """The files that may have rows, and what their paths say."""

    files: list[Path]
    partitions: Mapping[str, ArrowColumn]  # For each key of Hive partitions, a value for each file.
    label: str | None  # The key that gives the labels.
    options: ReadOptions  # For each file.
    empty: Sequence[Path] = ()

    @classmethod
    def open(cls, path: Path, files: list[Path], options: ReadOptions) -> "Shards":
        name = str(path)
        if repeated := [file for file, count in Counter(map(os.path.realpath, files)).items() if count > 1]:
            raise InputError(f"{repeated[0]} is among the shards twice. Give each once.")
        files = _drop_compressed_copies(name, files)
        filled = [file for file in files if not _has_no_rows(file)]
        if not filled:
            raise InputError(f"{name} has no rows: {files[0] if len(files) == 1 else 'each of its files'} is empty.")
        partitions = parse_partitions(path, filled)
        label = options.label if isinstance(options.label, str) and options.label in partitions else None
        options = replace(options, shard_indexes=shard_indexes(name, filled, not partitions))
        if label is not None:
            options = replace(options, label=None, is_unlabelled=True)
        return cls(filled, partitions, label, options, in_natural_order(set(files) - set(filled)))

    def with_partition(self, at: int, part: Vectors, options: ReadOptions) -> Vectors:
        """Add the partition values of the file at this place to its rows."""
        return _apply_partition(part, {key: cells[at] for key, cells in self.partitions.items()}, self.label, options)

    def note_read(self, name: str, used: list[Path]) -> None:
        if empty := in_natural_order({*self.empty, *self.files} - set(used)):
            note(f"{name}: left out {counted(len(empty), 'empty file')}, such as {empty[0]}.")
        first, *others = used
        note(
            f"{name}: read {len(used):,} shards, from {first} to {others[-1]}." if others else f"{name}: read {first}."
        )
        note_partitions(name, [key for key in self.partitions if key != self.label])


def read_shards(
    path: Path, files: list[Path], options: ReadOptions, read: Callable[[Path, ReadOptions], Content]
) -> Content:
    """Read each file with `read`, check that their columns agree, and concatenate them."""
    name, shards = str(path), Shards.open(path, files, options)
    found = _read_each(name, shards.files, options := shards.options, read)
    shards.note_read(name, files := [file for file in shards.files if file in found])
    parts: list[Vectors] = []
    for at, file in enumerate(shards.files):
        if isinstance(part := found.get(file), Vectors):
            part = shards.with_partition(at, part, options)
            parts.append(align_with_first(part, file, parts[0], files[0]) if parts else part)
    if len(parts) < 2:
        return parts[0] if parts else found[files[0]]
    table = _concat_tables(name, parts)
    labels = _concat_labels(files, parts, table, options)
    table = table and table._replace(lines=None)
    return parts[0]._replace(rows=concat_rows(name, parts), labels=labels, table=table, stored=None)


def _drop_compressed_copies(name: str, files: list[Path]) -> list[Path]:
    """Drop files that duplicate another. `gzip -k` and `zstd` leave a.csv beside its compressed copy."""
    firsts: dict[Path, Path] = {}
    copies = set()
    for file in files:
        first = firsts.setdefault(file.with_suffix("") if file.suffix.lower() in SUFFIXES else file, file)
        if first != file and _same_content(first, file):
            note(f"{name}: left out {file}, which is a copy of {first}.")
            copies.add(file)
        elif first != file:
            note(f"{name}: {file} is named like a copy of {first}, but differs, so both were read.")
    return [file for file in files if file not in copies]


def _same_content(first: Path, second: Path) -> bool:
    # The file's reader will report any error.
    with suppress(OSError), open_bytes(first) as one, open_bytes(second) as other:
        while (piece := one.read(1 << 20)) == other.read(1 << 20):
            if not piece:
                return True
    return False


def _read_each(
    name: str, files: list[Path], options: ReadOptions, read: Callable[[Path, ReadOptions], Content]
) -> dict[Path, Content]:
    """Read the shards that have rows. Files of one line come last, as only the others show whether it is a header."""
    if len(files) == 1:
        return {files[0]: read(files[0], options)}
    lines = {file: only_line(file, options.encoding) for file in files}
    found: dict[Path, Content] = {}
    seen: set[str] = set()
    header: Sequence[str] = ()
    total = 0
    for file in sorted(files, key=lambda file: lines[file] is not None):
        if is_header(lines[file], header):
            continue
        with reworded(partial(drop_repeated_note, seen, file)):
            part = read(file, options)
        if not isinstance(part, Vectors):
            raise InputError(
                f"{file} was not read as points, and only points come in shards, but for a folder of Parquet files. "
                "Join the files, or give --kind points."
            )
        if not found:
            options, header = options_from_first(part, options), part.table.names if part.table else ()
        if isinstance(part.rows, np.ndarray):
            total += part.rows.nbytes
            require_memory(total, f"The rows of {name}, up to {file},", _MEMORY_ADVICE)
        found[file] = part
    return {file: part for file, part in found.items() if isinstance(part, Vectors) and part.rows.shape[0]} or found


def _apply_partition(
    part: Vectors, values: Mapping[str, ArrowColumn], label: str | None, options: ReadOptions
) -> Vectors:
    """Add the shard's Hive partition `values` as columns. `label` is the key that gives the labels, if any."""
    if not values:
        return part
    names, table = part.names or (), part.table
    features = [at for at, name in enumerate(names) if name not in values]
    if options.columns is None and 0 < len(features) < len(names):  # Some writers store the keys in the files too.
        table = table and table._replace(features=[table.features[at] for at in features])
        part = part._replace(rows=part.rows[:, features], names=[names[at] for at in features])
    table = table and with_partition(table, row_count(part), values)
    if label is not None:
        value = values[label].as_py()
        part = part._replace(labels=["" if value is None else str(value)] * part.rows.shape[0])
        table = table and table._replace(label=list(table.names).index(label), label_was_given=True)
    return part._replace(table=table)


def drop_repeated_note(seen: set[str], file: Path, message: str) -> str | None:
    """Let each note through once for all shards, except that every note on skipped rows is shown."""
    general = message.replace(str(file), "")
    is_new = general not in seen or "skipped" in general
    seen.add(general)
    return message if is_new else None


def options_from_first(first: Vectors, options: ReadOptions) -> ReadOptions:
    """Return options that make later shards follow the first in their kind and their label column."""
    table = first.table
    label = table.names[table.label] if table and table.label is not None else ""
    chosen = label if label and options.label is None else options.label
    return replace(options, kind="points", label=chosen, bit_count=options.bit_count or first.bits)


def align_with_first(part: Vectors, file: Path, first: Vectors, first_file: Path) -> Vectors:
    """Reorder a shard's columns to match the first shard's, or raise if they differ."""

    def fault(this: str, that: str) -> InputError:
        return InputError(f"{file} has {this}, but {first_file} has {that}. Shards must agree: fix it or leave it out.")

    def columns(vectors: Vectors) -> list[str]:
        table = vectors.table
        if table and vectors.bits is not None and len(table.features) == 1:
            return [table.names[table.features[0]]]
        return list(vectors.names or ([table.vector_column] if table and table.vector_column else []))

    if (part.bits is None) != (first.bits is None):
        raise fault(*("sparse rows" if own.bits is None else "packed bits" for own in (part, first)))
    if part.bits is not None and part.rows.shape[1] != first.rows.shape[1]:
        raise fault(f"rows of {part.bits:,} bits", f"{first.bits:,}")
    own, expected = columns(part), columns(first)
    if sorted(own) != sorted(expected):
        extra, lacking = [n for n in own if n not in expected], [n for n in expected if n not in own]
        this, that = (f"the column {quoted(names[0])}" if names else "no such column" for names in (extra, lacking))
        raise fault(this, that)
    if part.rows.shape[1] != first.rows.shape[1] and not (
        sparse.issparse(part.rows) and format_suffix(file) in FORMATS["svmlight"].suffixes.split()
    ):
        raise fault(f"rows of {part.rows.shape[1]:,} numbers", f"{first.rows.shape[1]:,}")
    if own != expected and len(set(own)) < len(own):
        raise fault("its columns in one order", "another")
    places = {column: at for at, column in enumerate(own)}
    return part if own == expected else part._replace(rows=part.rows[:, [places[column] for column in expected]])


def concat_rows(name: str, parts: list[Vectors]) -> Rows:
    blocks = [part.rows for part in parts]
    width = max(block.shape[1] for block in blocks)
    if any(map(sparse.issparse, blocks)):
        blocks = [sparse.csr_array(block) for block in blocks]
        for block in blocks:
            block.resize(block.shape[0], width)  # LIBSVM's files end at their last used column.
        return as_rows(sparse.vstack(blocks, "csr"), name)
    size = np.result_type(*{block.dtype for block in blocks}).itemsize * width * sum(map(len, blocks))
    require_memory(size, f"The rows of {name}", _MEMORY_ADVICE)
    return np.concatenate(blocks)


def _concat_labels(
    files: list[Path], parts: list[Vectors], table: SourceTable | None, options: ReadOptions
) -> Labels | None:
    if table and table.label is None and all(part.table and part.table.label is None for part in parts):
        return None if table.kept is None else list(map(str, table.kept.tolist()))
    unlabelled = [file for file, part in zip(files, parts, strict=True) if part.labels is None and part.rows.shape[0]]
    if not unlabelled:
        return [label for part in parts for label in part.labels or ()]
    if all(part.labels is None for part in parts):
        return None
    if not options.skip_invalid:
        raise InputError(f"{unlabelled[0]} has no labels, but other shards have. Give --label, or leave it out.")
    pairs = zip(files, parts, strict=True)  # Skipping left some shards with their own row numbers.
    return [f"{file.name}:{label}" for file, part in pairs for label in part.labels or range(part.rows.shape[0])]


def _concat_tables(name: str, parts: list[Vectors]) -> SourceTable | None:
    """Combine the shards' source tables into one that has the union of their columns."""
    tables = [part.table for part in parts if part.table]
    if len(tables) < len(parts):
        return None
    first, counts = tables[0], list(map(row_count, parts))
    kept = None
    if any(table.kept is not None for table in tables):
        own = [np.arange(n) if table.kept is None else table.kept for table, n in zip(tables, counts, strict=True)]
        kept = np.concatenate([rows + start for rows, start in zip(own, np.cumsum([0, *counts]), strict=False)])
    later = dict.fromkeys(column for table in tables for column in table.names if column and column not in first.names)
    names = [*first.names, *later]
    value_type = first.value_type if all(table.value_type == first.value_type for table in tables) else None
    fetch = partial(_fetch_columns, names, list(zip(tables, counts, strict=True)))
    return first._replace(path=name, names=names, fetch=fetch, value_type=value_type, kept=kept)


def row_count(part: Vectors) -> int:
    """Return the number of rows in the shard's file, including skipped ones."""
    table = part.table
    return int(part.rows.shape[0]) if table is None or table.kept is None else sum(map(len, table.fetch([0])))


def _fetch_columns(
    names: list[str], tables: list[tuple[SourceTable, int]], columns: Sequence[int]
) -> Iterator[ArrowTable]:
    """Yield the columns of all shards as one table, because a column's type depends on all of them."""
    import pyarrow as pa

    pieces: list[list[ArrowColumn]] = [[] for _ in columns]
    for table, count in tables:
        own = [_own_position(table.names, names[c], c) for c in columns]
        present = [c for c in own if c is not None]
        batches = list(table.fetch(present)) if present else []
        for piece, c in zip(pieces, own, strict=True):
            piece += [pa.nulls(count)] if c is None else [batch.column(present.index(c)) for batch in batches]
    yield pa.table(list(map(concat_column, pieces)), [names[c] for c in columns])


def _own_position(names: Sequence[str], name: str, expected: int) -> int | None:
    """Find a column in one shard. The expected position is tried first, because names may repeat or be empty."""
    if expected < len(names) and names[expected] == name:
        return expected
    return names.index(name) if name in names else None


def concat_column(pieces: list[ArrowColumn]) -> ArrowColumn:
    """Concatenate pieces in a common type, or as text if they have none."""
    import pyarrow as pa

    try:
        return pa.concat_tables([pa.table([piece], ["_"]) for piece in pieces], promote_options="permissive")[0]
    except pa.ArrowException:
        cells = (cell for piece in pieces for cell in piece.to_pylist())
        return pa.array(
            [c if c is None or isinstance(c, str) else json.dumps(c, default=str) for c in cells], pa.string()
        )


def _has_no_rows(file: Path) -> bool:
    """Return whether a shard is empty. Spark, Dask and Beam write one for each task that had nothing to do.

    A file that cannot be opened is left for its reader, which reports the error.
    """
    with suppress(InputError, OSError, EOFError):
        if not file.is_file():
            return False
        with open_bytes(file) as stream:
            start = stream.read(_START_BYTES)
        if start.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")):
            part = open_part(file, start.startswith(b"PAR1"))
            return part.is_empty()
        return len(start) < _START_BYTES and bool(_BLANK.fullmatch(start) or _EMPTY_NPY.match(start))
    return False


def only_line(file: Path, encoding: str | None) -> str | None:
    """Return the text of a file that has only one line, unless that is JSON."""
    with suppress(InputError, OSError, EOFError), muted():
        if file.is_file() and file.stat().st_size <= _HEADER_BYTES:
            lines = [line for _, line in islice(TextFile(file, encoding).numbered(), 2)]
            if len(lines) == 1 and not lines[0].lstrip().startswith(("{", "[")):
                return lines[0]
    return None


def is_header(line: str | None, names: Sequence[str]) -> bool:
    """Return whether a line has these column names and nothing else, in any order and with any quotes."""
    words = sorted(re.findall(r"\w+", " ".join(names)))
    return line is not None and bool(words) and sorted(re.findall(r"\w+", line)) == words
