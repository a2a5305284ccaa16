"""The work of `lowdist compress`: writing a new file, or adding rows to one.

A file that would be larger than its input is never written. This is apart from `commands/compress.py` because it
imports the library, which `--help` must not.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import lowdist
from lowdist.api.compress_report import draw_compressed
from lowdist.cli.printing import escape_controls, print_stderr
from lowdist.cli.running import BOUND_FAILS, INTERRUPTED, JsonFields, Run, command_line
from lowdist.cli.saved_files import (
    compressed_fields,
    covers_all_rows,
    load_compressed,
    name_file_in_errors,
    normalizes_rows,
    read_originals,
    read_sample,
)
from lowdist.compression.compressed import Compressed, data_of
from lowdist.compression.storage import to_saved
from lowdist.distances.metrics import normalizes
from lowdist.inputs.types import Labels
from lowdist.runtime.errors import InputError, Interrupted, TargetNotMet
from lowdist.runtime.files.container import saved_size
from lowdist.runtime.files.replacing import exclusive_lock
from lowdist.runtime.files.shards import bytes_on_disk
from lowdist.runtime.memory import size_text
from lowdist.runtime.notices import counted
from lowdist.search.labels import LabelTable


def compress_file(
    run: Run,
    data: Path,
    request: Mapping[str, Any],
    output: Path | None,
    report: Path | None,
    scheduler: str | None,
    queries: Path | None,
) -> NoReturn:
    will_normalize = normalizes(request.get("distance"))
    if scheduler:
        points, labels, *_ = run.read_vectors(data, scheduler)
    else:
        points, labels = run.read_points(data, will_normalize=will_normalize), None
    width = (points if scheduler else points.array).shape[1]
    sample = read_sample(run, queries, will_normalize, data, width) if queries else None
    code, failure, input_bytes = 0, "", bytes_on_disk(data)
    try:
        with name_file_in_errors(data, queries):
            result = lowdist.compress(points, **request, queries=sample)
    except TargetNotMet as error:
        result, failure = error.best, str(error)
    except Interrupted as stop:
        if stop.best is None:
            raise
        print_stderr("Interrupted: keeping the best result so far.")
        result, code = stop.best, INTERRUPTED
    result = _with_labels(result, labels)
    sizes = _file_sizes(result, input_bytes)
    failure = failure or _explain_if_too_large(result, sizes["file_bytes"], input_bytes, str(data))
    if output and not failure:  # Save first, so that Ctrl-C during the report loses nothing.
        result.save(output)
    if report:
        draw_compressed(result, points, command_line(), report, failure, sample)
    if failure:
        _exit_without_writing(run, result, failure, sizes)
    size = f"{size_text(sizes['file_bytes'])}, against {size_text(input_bytes)} for {data}"
    ending = f"Wrote {output}: {size}." if output else f"Give -o to write the compressed file: {size}."
    fields = {**sizes, "passed": True, "interrupted": code == INTERRUPTED, "output": output}
    run.finish(
        f"{result}\n{ending}" + f" Wrote {report}." * bool(report), {**compressed_fields(result), **fields}, code
    )


def add_rows(
    run: Run, data: Path, request: Mapping[str, Any], output: Path, originals: Path | None, queries: Path | None
) -> NoReturn:
    with exclusive_lock(output):
        result = load_compressed(output)
        points = run.read_points(data, will_normalize=normalizes_rows(result))
        _require_same_request(result, request, output)
        if (width := points.array.shape[1]) != result.dim:
            raise InputError(f"{data} has {counted(width, 'column')}, but the rows in {output} have {result.dim:,}.")
        earlier = read_originals(run, originals, result, data) if originals else None
        sample = read_sample(run, queries, normalizes_rows(result), data, width) if queries else None
        input_bytes, failure = bytes_on_disk(data) + bytes_on_disk(originals or output), ""
        try:
            with name_file_in_errors(data, queries):
                result.add(points, originals=earlier, queries=sample)
        except TargetNotMet as error:
            result, failure = error.best, str(error)
        sizes = _file_sizes(result, input_bytes)
        inputs = f"{data} and {originals or output}"
        if failure := failure or _explain_if_too_large(result, sizes["file_bytes"], input_bytes, inputs):
            _exit_without_writing(run, result, failure, sizes)
        result.save(output)
    if result.max_row_error is not None:
        scope = "The bound on dot products covers all rows."
    elif covers_all_rows(result):
        scope = "The certificate covers all rows."
    elif result.certificate is None:
        scope = "There is no certificate: `lowdist audit` makes one."
    else:
        scope = "The certificate does not cover the added rows. With --originals, it would."
    run.finish(
        f"{result}\nAdded {counted(len(points), 'row')} to {output}, which now takes "
        f"{size_text(sizes['file_bytes'])}. {scope}",
        {**compressed_fields(result), **sizes, "added": len(points), "passed": True, "output": output},
    )


def _with_labels(result: Compressed, labels: Labels | None) -> Compressed:
    """Attach the file's labels, which a Dask array does not carry."""
    return Compressed(replace(data_of(result), label_table=LabelTable.of_objects(labels))) if labels else result


def _require_same_request(compressed: Compressed, request: Mapping[str, Any], path: Path) -> None:
    for name, value in request.items():
        if value != (stored := getattr(data_of(compressed).request, name)):
            flag = f"--{name.replace('_', '-')}"
            how = f"without {flag}" if stored is None else f"with {flag} {stored}"
            raise InputError(
                f"{path} was compressed {how}, and --add uses the same settings. "
                f"Leave out {flag}, or compress all rows anew."
            )


def _file_sizes(result: Compressed, input_bytes: int) -> dict[str, int]:
    return {"file_bytes": saved_size(to_saved(data_of(result))), "input_file_bytes": input_bytes}


def _explain_if_too_large(result: Compressed, file_bytes: int, input_bytes: int, source: str) -> str:
    """Return why the file is not worth writing, or an empty string if it is."""
    if file_bytes <= input_bytes:
        return ""
    contents = data_of(result)
    if contents.code_bytes < input_bytes:
        cause = "They are too few, or gain too little, to pay for the file's header, labels and shared parts"
    else:
        cause = "The input already holds them in fewer bytes than their codes take"
    return (
        f"These rows cannot be compressed: the file would take {file_bytes:,} bytes ({contents.code_bytes:,} for the "
        f"rows themselves), against {input_bytes:,} for {source}. {cause}. Keep them as they are, or ask for less "
        "precision."
    )


def _exit_without_writing(run: Run, closest: Compressed, reason: str, sizes: JsonFields) -> NoReturn:
    print_stderr(escape_controls(f"{reason} No compressed file was written."))
    fields = {**compressed_fields(closest), **sizes, "passed": False, "reason": reason, "output": None}
    run.finish(f"The closest result:\n{closest}", fields, BOUND_FAILS)
