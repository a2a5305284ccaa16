"""`lowdist sketch`: add, show, merge and compare."""

from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from lowdist.cli import options
from lowdist.cli.running import JsonFields, Run, command
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination, exclusive_lock
from lowdist.runtime.files.shards import named_files
from lowdist.runtime.notices import counted, muted, quoted, report_read
from lowdist.runtime.rounding import in_full, interval

if TYPE_CHECKING:
    from lowdist import Estimate, Sketch

app = Typer(no_args_is_help=True, rich_markup_mode=None)
Target = Annotated[Path, Option("--output", "-o", metavar="FILE", help="The sketch file to write.")]
Top = Annotated[
    int, Option(min=0, help="The number of largest keys (heavy hitters) to list. Only the count kind has them.")
]


@app.callback()
def overview() -> None:
    """Summarise a stream of keys in a small, fixed space.

    A stream is a list of keys, such as the addresses in a log, each with an optional weight. A key's total is the sum
    of its weights. Without storing every key, a sketch estimates the largest totals, the norm of all totals, and how
    far two streams differ. Each estimate comes with an interval.

    \b
    Example:
      cut -d' ' -f1 access.log | lowdist sketch add -o today.lowdist
      lowdist sketch show today.lowdist
    """


def _expand_patterns(paths: list[Path]) -> list[Path]:
    """Expand patterns such as *.log, which the shells of Windows pass on unchanged."""
    return [file for path in paths for file in named_files(path) or [path]]


def _load_sketch(path: Path) -> "Sketch":
    import lowdist
    from lowdist.runtime.files.container import compressed_message, saved_kind

    if saved_kind(path) == "compressed":
        raise InputError(compressed_message(path))
    sketch = lowdist.load(path)
    if not isinstance(sketch, lowdist.Sketch):
        raise InputError(f"{path} holds an object of type {type(sketch).__name__}, not a sketch.")
    return sketch


def _report_keys(source: object, count: int, column: str | None, weight: str | None) -> None:
    keys = f"from column {quoted(column)}" if column else "one a line or row"
    weights = f"weights from column {quoted(weight)}" if weight else "each has weight 1"
    report_read(source, f"{counted(count, 'key')}, {keys}; {weights}")


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.6g}"


def _format_estimate(estimate: "Estimate") -> str:
    if estimate.low == estimate.high:
        return f"{in_full(estimate.value)} (exact)"
    value, (low, high) = _format_number(estimate.value), interval(estimate.low, estimate.high)
    if not estimate.low <= float(value.replace(",", "")) <= estimate.high:  # Rounding moved it out of its interval.
        value = f"{estimate.value:,.12g}"
    return f"{value} (between {low} and {high})"


def _estimate_fields(estimate: "Estimate") -> JsonFields:
    return {
        name: value if isfinite(value) else "-Infinity" if value < 0 else "Infinity"
        for name, value in estimate._asdict().items()
    }


def _settings_fields(sketch: "Sketch") -> JsonFields:
    return {name: getattr(sketch, name) for name in ("kind", "eps", "delta", "seed", "generator", "updates", "nbytes")}


def _describe_heavy_hitters(sketch: "Sketch", count: int, heading: str) -> tuple[list[str], JsonFields]:
    if sketch.kind != "count" or not count:
        return [], {}
    top = [
        (key.decode(errors="surrogateescape") if isinstance(key, bytes) else key, found)
        for key, found in sketch.top(count)
    ]
    lines = [heading, *(f"  {quoted(key):<24} {_format_estimate(found)}" for key, found in top)] if top else []
    if sketch.top_floor:
        _, floor = interval(0, sketch.top_floor)
        lines.append(f"Keys with a total of up to {floor} may be overlooked.")
    return lines, {
        "top": [{"key": key, **_estimate_fields(found)} for key, found in top],
        "top_floor": sketch.top_floor,
    }


def _describe_guarantee(sketch: "Sketch") -> str:
    promise = f"each interval holds the true value except with probability {in_full(sketch.delta)}"
    if sketch.generator == "nisan":
        return f"No theorem covers the nisan generator at this size. With independent entries, {promise}."
    return f"Proven: {promise}, taking the seed's numbers as random."


@app.command()
@command({})
def add(
    run: Run,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The sketch file. If it exists, the keys are added to it.")
    ],
    files: Annotated[
        list[Path] | None,
        Argument(
            metavar="FILES",
            help="Text files with one key on each line, logs, CSV, JSON Lines or Parquet. With no file, or with -, "
            "standard input is read.",
        ),
    ] = None,
    column: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The column or JSON field that holds the keys. Give its name, or its position counted from 0.  "
            "[default: each whole line is a key]",
        ),
    ] = None,
    weight: Annotated[
        str | None,
        Option(
            "--weight",
            "--weights",
            metavar="COLUMN",
            help="The column that holds the amount to add to each key's total, which may be negative. Without it, "
            "each line adds 1.",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        Option(
            help="The algorithm: count (CountSketch, the only one that estimates single keys), tug-of-war "
            "(Alon-Matias-Szegedy), gaussian, or cauchy (for the l1 norm).  [default: count]"
        ),
    ] = None,
    eps: Annotated[
        float | None,
        Option(
            help="The relative error allowed in F2, the sum of the squares of the keys' totals. For the cauchy "
            "kind it is the error of the l1 norm. Halving it makes the sketch about four times as large.  "
            "[default: 0.05]"
        ),
    ] = None,
    delta: Annotated[
        float | None, Option(help="The probability that a printed interval misses the true value.  [default: 0.01]")
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            help="The seed of the hash functions. Sketches can be merged or compared only if they have the same "
            "one.  [default: 0]"
        ),
    ] = None,
    generator: Annotated[
        str | None,
        Option(
            help="The source of the gaussian kind's random numbers: counter (a counter-based generator, and the "
            "default) or nisan (Nisan's pseudorandom generator)."
        ),
    ] = None,
    header: options.Header = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    skip_invalid: Annotated[
        bool,
        Option(
            "--skip-invalid",
            help="Leave out lines that lack the column or a valid weight, and print a note, instead of stopping.",
        ),
    ] = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Add keys to a new or existing sketch.

    Each line is a key, unless --column names a column of keys. If there is any error, the sketch stays as it was.

    \b
    Example:
      lowdist sketch add sales.csv --column customer --weight amount -o sales.lowdist
    """
    import lowdist
    from lowdist.formats.streams.common import KeyOptions
    from lowdist.formats.streams.keys import key_batches
    from lowdist.runtime.options import check_choice
    from lowdist.sketches.sketch import add_batches, empty_like

    sources = _expand_patterns(files or []) or [Path("-")]
    check_no_overlap(list(sources), [output])
    check_destination(output)
    given = {"kind": kind, "eps": eps, "delta": delta, "seed": seed, "generator": generator}
    settings: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    new_sketch = _load_sketch(output) if output.exists() else lowdist.Sketch(**settings)
    for name, value in settings.items():
        if getattr(new_sketch, name) != value:
            raise InputError(
                f"{output} has {name} {getattr(new_sketch, name)}, not {value}. "
                f"Leave --{name} out, or write a new sketch."
            )
    new_sketch = empty_like(new_sketch)
    read_options = KeyOptions(
        column,
        weight,
        header,
        delimiter,
        decimal and check_choice("decimal", decimal, (".", ",")),
        encoding,
        skip_invalid,
    )
    if scheduler:
        from lowdist.formats.streams.distributed import sketch_on_workers

        run.connect(scheduler)
        new_sketch = sketch_on_workers(new_sketch, sources, read_options)
        _report_keys(", ".join(map(str, sources)), new_sketch.updates, column, weight)
    for source in [] if scheduler else sources:
        before = new_sketch.updates
        add_batches(new_sketch, key_batches(source, read_options))
        _report_keys("standard input" if str(source) == "-" else source, new_sketch.updates - before, column, weight)
    with exclusive_lock(output), muted():
        total = _load_sketch(output) + new_sketch if output.exists() else new_sketch
        total.save(output)
    summary = f"Added {counted(new_sketch.updates, 'key')} to {output}, which has now seen {total.updates:,}."
    run.finish(summary, {"added": new_sketch.updates, "output": output, **_settings_fields(total)})


@app.command()
@command({})
def show(
    run: Run,
    file: Annotated[Path, Argument(metavar="SKETCH", help="A file that `lowdist sketch add` wrote.")],
    top: Top = 10,
    keys: Annotated[
        list[str] | None,
        Option(
            "--key",
            "--count",
            metavar="KEY",
            help="Estimate the total of this key. You may give this option several times.",
        ),
    ] = None,
) -> None:
    """Print a sketch's norm and its largest keys.

    The l2 norm is the square root of F2, the sum of the squares of the keys' totals. The cauchy kind gives the l1 norm
    instead, which is the sum of their absolute values.

    \b
    Example:
      lowdist sketch show today.lowdist --top 5 --key 10.0.0.7
    """
    sketch = _load_sketch(file)
    settings = f"eps {in_full(sketch.eps)}, seed {sketch.seed}"
    lines = [f"{file}: a {sketch.kind} sketch of {counted(sketch.updates, 'key')} ({settings})."]
    lines.append(f"{'l1' if sketch.kind == 'cauchy' else 'l2'} norm of the totals: {_format_estimate(sketch.norm())}")
    fields = {**_settings_fields(sketch), "norm": _estimate_fields(sketch.norm())}
    if sketch.kind != "cauchy":
        lines.append(f"F2, the sum of their squares: {_format_estimate(sketch.f2())}")
        fields["f2"] = _estimate_fields(sketch.f2())
    counts = {key: sketch.count(key) for key in keys or ()}
    lines += [f"Total of {quoted(key)}: {_format_estimate(found)}" for key, found in counts.items()]
    top_lines, top_fields = _describe_heavy_hitters(sketch, top, "Largest keys:")
    run.finish(
        "\n".join([*lines, *top_lines, _describe_guarantee(sketch)]),
        {**fields, **top_fields, "counts": {key: _estimate_fields(found) for key, found in counts.items()}},
    )


@app.command()
@command({})
def merge(
    run: Run, files: Annotated[list[Path], Argument(metavar="SKETCHES", help="The sketches to add up.")], output: Target
) -> None:
    """Add several sketches into one.

    The result has exactly the counters of one sketch of all their streams. The sketches must have been made with the
    same settings and seed.

    \b
    Example:
      lowdist sketch merge monday.lowdist tuesday.lowdist -o week.lowdist
    """
    files = _expand_patterns(files)
    with exclusive_lock(check_destination(output)):
        total = _load_sketch(files[0])
        for file in files[1:]:
            part = _load_sketch(file)
            try:
                total += part
            except InputError as error:
                raise InputError(f"Cannot merge {files[0]} and {file}. {error}") from error
        total.save(output)
    run.finish(
        f"Wrote {output}, a sketch of {counted(total.updates, 'key')}.", {"output": output, **_settings_fields(total)}
    )


@app.command()
@command({})
def compare(
    run: Run,
    before: Annotated[Path, Argument(metavar="BEFORE", help="The sketch of the first stream.")],
    after: Annotated[Path, Argument(metavar="AFTER", help="The sketch of the second stream.")],
    top: Top = 10,
) -> None:
    """Estimate how two streams differ.

    It prints the distance between their totals, the keys that changed most, and their inner product. For unweighted
    keys, the inner product is the number of rows in a join of the two streams.

    \b
    Example:
      lowdist sketch compare yesterday.lowdist today.lowdist
    """
    old, new = _load_sketch(before), _load_sketch(after)
    found = {"distance": old.distance(new), "norm_before": old.norm(), "norm_after": new.norm()}
    lines = [f"{'l1' if old.kind == 'cauchy' else 'l2'} distance: {_format_estimate(found['distance'])}"]
    lines += [f"Norm of {path}: {_format_estimate(sketch.norm())}" for path, sketch in ((before, old), (after, new))]
    if old.kind != "cauchy":
        found["inner"] = old.inner(new)
        lines.append(f"Join size (inner product): {_format_estimate(found['inner'])}")
    top_lines, top_fields = _describe_heavy_hitters(new - old, top, f"Largest changes, from {before} to {after}:")
    run.finish(
        "\n".join([*lines, *top_lines, _describe_guarantee(old)]),
        {**{name: _estimate_fields(value) for name, value in found.items()}, **top_fields},
    )
