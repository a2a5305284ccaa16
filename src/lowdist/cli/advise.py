"""`lowdist advise`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lowdist.cli import options
from lowdist.cli.running import ROWS, Run, command


@command(ROWS)
def advise(
    run: Run,
    data: Annotated[Path, Argument(metavar="DATA", help="One vector a row. A .npy file may be larger than memory.")],
    distance: Annotated[str, Option(metavar="NAME", help="euclidean or cosine.")] = "euclidean",
    k: Annotated[int, Option("--k", "-k", help="The neighbours that recall counts.")] = 10,
    recall: Annotated[float, Option(help="Advise the smallest options that keep this share of them.")] = 0.9,
    seed: options.Seed = 0,
) -> None:
    """Compare the ways of shrinking your vectors, and get the command for the best."""
    import lowdist
    from lowdist.advice.commands import Source
    from lowdist.advice.trying import advice_on

    advice = advice_on(lowdist.read(data, kind="points", **run.reading), Source(str(data)), k, distance, seed, recall)
    run.finish(str(advice), {"options": [option.name for option in advice.options]})
