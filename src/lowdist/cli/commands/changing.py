"""Changing a saved index: `lowdist remove`, and the work of `lowdist index --add` and `--upsert`."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn, cast

from typer import Argument, Option

from lowdist.cli.positions import parse_positions
from lowdist.cli.printing import escape_controls, print_stderr
from lowdist.cli.running import BOUND_FAILS, JsonFields, Run, command
from lowdist.cli.saved_files import describe_exact, load_index, name_file_in_errors, normalizes_rows, read_bits
from lowdist.runtime.errors import InputError, TargetNotMet
from lowdist.runtime.files.replacing import check_destination, exclusive_lock
from lowdist.runtime.notices import counted, note

if TYPE_CHECKING:
    from lowdist import CompactIndex, Index
    from lowdist.inputs.types import Label


def _load_either(path: Path, distance: str | None) -> "Index | CompactIndex":
    import lowdist
    from lowdist.runtime.files.container import saved_kind

    if saved_kind(path) != "compact-index":
        return load_index(path, distance)
    index = cast("CompactIndex", lowdist.load(path))
    if distance not in (None, index.distance):
        raise InputError(f"{path} was built for {index.distance} distance. Build another for {distance}.")
    return index


def _as_in(index: "Index | CompactIndex", labels: "Iterable[Label]") -> "list[Label]":
    """Files and arguments give labels as text. If the index's are whole numbers, read those that spell one as such."""
    if not len(index) or type(index.labels[int(index.positions[0])]) is not int:
        return list(labels)
    return [int(own) if isinstance(own, str) and re.fullmatch(r"0|-?[1-9][0-9]{0,30}", own) else own for own in labels]


def _write_back(index: "Index | CompactIndex", path: Path) -> tuple[str, JsonFields]:
    """Make the changes durable, and describe the index."""
    import lowdist

    if isinstance(index, lowdist.Index):
        index.save(path)
        summary, fields = describe_exact(index)
        return f"Wrote {path}: {summary}.", {**fields, "output": path}
    index.commit()
    return f"{index}\nCommitted to {path}.", {**index.to_dict(), "file_bytes": path.stat().st_size, "output": path}


def add_rows(
    run: Run,
    data: Path,
    path: Path,
    distance: str | None,
    *,
    normalize: bool,
    upsert: bool,
    no_labels: bool,
    recall: float | None,
) -> NoReturn:
    import lowdist
    from lowdist.search.ids import LabelError
    from lowdist.search.index import bit_count
    from lowdist.spaces.bits import Bits
    from lowdist.spaces.points import as_points

    with exclusive_lock(path):
        index, miss = _load_either(path, distance), ""
        is_exact, before = isinstance(index, lowdist.Index), len(index)
        if is_exact and recall is not None:
            raise InputError(f"--recall is for a compact index, and {path} is an exact one.")
        if normalize and not is_exact and not normalizes_rows(index):
            raise InputError(f"{path} was built without --normalize. Leave it out.")
        if isinstance(index, lowdist.Index) and bit_count(index) and not normalize:
            points = read_bits(run, data, index.dim)
        else:
            points = run.read_points(data, will_normalize=normalizes_rows(index), normalize=normalize)
        count, own = len(points.words if isinstance(points, Bits) else points), points.labels
        labels = None if no_labels or own is None or isinstance(own, range) else _as_in(index, own)
        if upsert and labels is None:
            raise InputError(
                f"--upsert replaces rows by their labels, and {data} has none. Name a column with --label."
            )
        has_labels = not isinstance(index.labels, range)
        if upsert and before and not has_labels:
            raise InputError(
                f"--upsert replaces rows by their labels, and those of {path} have none. Build it again with its "
                "labels."
            )
        if labels is None and has_labels and not no_labels:
            mixed = f"The rows of {path} have labels, and those of {data} have none, so their positions would serve."
            if not is_exact:
                raise InputError(f"{mixed} Name a column with --label, or give --no-labels if you want that.")
            note(mixed.replace("would serve", "serve"))
        if labels is not None and "" in labels:
            note(f"Row {labels.index('')} of {data} (counting from 0) has an empty label.")
        try:
            with name_file_in_errors(data):
                if upsert and labels is not None:
                    index.upsert(points, labels)
                elif isinstance(points, Bits):
                    index.add(points._replace(labels=None), labels=labels)
                elif no_labels:
                    index.add(lowdist.Points(replace(as_points(points, "index"), given_labels=None)))
                else:
                    index.add(points, labels=labels)
        except LabelError as error:
            raise InputError(
                f"{data}: {str(error).replace('Use upsert', 'Use --upsert')} {path} is unchanged."
            ) from None
        try:
            if recall is not None and isinstance(index, lowdist.CompactIndex):
                index.tune(recall)
        except TargetNotMet as error:
            miss = str(error).replace("The index is unchanged.", "The rows are added, and the probes unchanged.")
        summary, fields = _write_back(index, path)
    replaced = before + count - len(index)
    if upsert or not is_exact:
        summary = f"Added {counted(count, 'row')}{f', which replaced {replaced:,}' * upsert}.\n{summary}"
    if miss:
        print_stderr(escape_controls(miss))
        fields = {**fields, "passed": False, "reason": miss}
    run.finish(summary, {**fields, "added": count, "replaced": replaced}, BOUND_FAILS if miss else 0)


@command({})
def remove(
    run: Run,
    source: Annotated[Path, Argument(metavar="INDEX", help="An exact or a compact index. It is changed in place.")],
    labels: Annotated[
        list[str] | None, Argument(metavar="[LABEL]...", help="The labels of the rows to remove.")
    ] = None,
    labels_from: Annotated[
        Path | None, Option(metavar="FILE", help="A text file with a label to remove on each line.")
    ] = None,
    positions: Annotated[
        str | None,
        Option(metavar="LIST", help="Remove the rows at these positions, counted from 0, as in 7,0-99."),
    ] = None,
    vacuum: Annotated[
        bool,
        Option("--vacuum", help="Then write a compact index anew, so that nothing is left of any removed row."),
    ] = False,
) -> None:
    """Remove rows from an index. The other rows keep their positions.

    A removed row is in no later answer, but traces of it stay in the file. `--vacuum` erases those from a compact
    index. To erase them from an exact one, build it again.

    \b
    Examples:
      lowdist remove vectors.lowdist doc-17 doc-18
      lowdist remove vectors.lowdist --labels-from withdrawn.txt --vacuum
    """
    import lowdist
    from lowdist.formats.common.text import TextFile
    from lowdist.runtime.files.replacing import check_source

    names = list(labels or ())
    if labels_from and not (labels_from.is_file() and not labels_from.stat().st_size):  # A day may have none.
        names += [line for _, line in TextFile(check_source(labels_from), None).numbered()]
    if (names and positions) or not (names or labels_from or positions or vacuum):
        raise InputError("Give either the labels of the rows to remove, or --positions.")
    with exclusive_lock(check_destination(check_source(source))):
        index = _load_either(source, None)
        if vacuum and isinstance(index, lowdist.Index):
            raise InputError(
                f"--vacuum is for a compact index, and {source} is an exact one. Build that again instead."
            )
        before = len(index)
        if positions:
            index.remove(positions=parse_positions(positions, len(index.labels), source, "--positions"))
        elif names:
            index.remove(labels=_as_in(index, names))
        if vacuum and isinstance(index, lowdist.CompactIndex):
            index.vacuum()
        summary, fields = _write_back(index, source)
    gone = before - len(index)
    erased = ", and erased all removed rows from the file" * vacuum
    run.finish(f"Removed {counted(gone, 'row')}{erased}.\n{summary}", {**fields, "removed_now": gone})
