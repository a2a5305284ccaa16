"""Writing rows of labels and numbers as CSV, TSV or JSON."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from lowdist.formats.common.formula_guard import guarded
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike, check_destination, replacing


def check_records(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".csv", ".tsv", ".json"):
        raise InputError(f"Cannot tell a format from the name {path}. End it in .csv, .tsv or .json.")
    check_destination(path)


def write_csv_records(
    file: IO[str], names: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str = ","
) -> None:
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(names)
    writer.writerows([guarded(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def write_records(path: PathLike, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    check_records(path)
    suffix, listed = Path(path).suffix.lower(), list(rows)
    plain = suffix == ".json" or all(cell.isascii() for row in listed for cell in row if isinstance(cell, str))
    # Excel needs the byte-order mark to read UTF-8.
    with (
        replacing(path) as temporary,
        open(temporary, "w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file,
    ):
        if suffix == ".json":
            json.dump([dict(zip(names, row, strict=True)) for row in listed], file, allow_nan=False, default=str)
        else:
            write_csv_records(file, names, listed, "\t" if suffix == ".tsv" else ",")
