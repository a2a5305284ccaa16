"""`lowdist apply`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lowdist.cli import options
from lowdist.cli.running import ROWS, Run, command, keep_apart
from lowdist.runtime.errors import InputError


@command(ROWS)
def apply(
    run: Run,
    data: Annotated[Path, Argument(metavar="DATA", help="The rows to map. A .npy file of any size is streamed.")],
    saved: Annotated[Path | None, Argument(metavar="MAP", help="A saved map. It may also come before DATA.")] = None,
    output: options.Output = None,
    named: Annotated[Path | None, Option("--map", metavar="FILE", help="The same as MAP.")] = None,
    dim: Annotated[int | None, Option(help="Without a saved map: project at random to this dimension.")] = None,
    family: Annotated[
        str | None,
        Option(help="With --dim: gaussian, sign, achlioptas, orthogonal, hadamard or sparse.  [default: auto]"),
    ] = None,
    seed: Annotated[int | None, Option(help="With --dim: the map's seed.  [default: 0]")] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Apply a saved map, or a random one from a seed. Nothing is audited.

    \b
    Examples:
      lowdist apply new.npy map.lowdist -o small.npy
      lowdist apply huge.npy --dim 256 --seed 7 -o small.npy
    """
    import lowdist
    from lowdist.formats.output.coords import check_output, write_images
    from lowdist.formats.saved import compressed_message
    from lowdist.inputs.labels import in_column_order
    from lowdist.runtime.files.container import is_saved, saved_kind
    from lowdist.runtime.notices import counted

    if saved_kind(data) == "compressed":
        raise InputError(compressed_message(data))
    if saved and (data.suffix == ".lowdist" or is_saved(data)):
        data, saved = saved, data
    if [saved, named, dim].count(None) != 2 or (dim is None and (family, seed) != (None, None)):
        raise InputError("Give one saved map, or else --dim with any of --family and --seed.")
    if output is None:
        raise InputError("Say where to write the coordinates, as in: -o small.npy")
    source = saved or named
    keep_apart([data, source], [output])
    check_output(output)
    mapping = lowdist.load(source) if source else None
    if source and saved_kind(source) == "compressed":
        raise InputError(compressed_message(source))
    if source and not hasattr(mapping, "transform"):
        raise InputError(f"{source} holds a {type(mapping).__name__}, not a map.")
    rows, labels, _, names = run.vectors(data, scheduler)
    count, width = rows.shape
    mapping = mapping or lowdist.Projection(width, dim or 0, family=family or "auto", seed=seed or 0)
    if width != getattr(mapping, "in_dim", width):
        raise InputError(f"{data} has {width:,} columns, but the map in {source} takes {mapping.in_dim:,}.")
    write_images(output, mapping, in_column_order(rows, names, getattr(mapping, "names", None)), labels)
    run.finish(
        f"Mapped {counted(count, 'row')} from {width:,} to {counted(mapping.dim, 'dimension')}, and wrote {output}.\n"
        "Their distances were not checked: `lowdist audit` does that.",
        {"rows": count, "in_dim": width, "dim": mapping.dim, "output": output},
    )
