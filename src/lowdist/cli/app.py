"""The `lowdist` program: its list of commands, and its entry point."""

import gc
from typing import Annotated

import typer

import lowdist
from lowdist.cli import options
from lowdist.cli.commands import (
    advise,
    apply,
    audit,
    changing,
    compile,
    compress,
    duplicates,
    embed,
    evaluate,
    index,
    reduce,
    search,
    sketch,
)
from lowdist.cli.printing import open_closed_streams, print_stderr, print_stdout
from lowdist.cli.running import BAD_INPUT, GLOBAL_OPTIONS

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    advise.advise,
    compress.compress,
    compress.decode,
    reduce.reduce,
    apply.apply,
    apply.export,
    audit.audit,
    evaluate.evaluate,
    reduce.plan,
    embed.embed,
    embed.check,
    embed.furthest,
    embed.cut,
    index.index,
    changing.remove,
    search.search,
    index.info,
    duplicates.duplicates,
    compile.compile,
):
    app.command()(_command)
app.add_typer(sketch.app, name="sketch")


def _print_version(wanted: bool) -> None:
    if wanted:
        print_stdout(f"lowdist {lowdist.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
    quiet: options.Quiet = False,
    threads: options.Threads = None,
) -> None:
    """Make data smaller while keeping its distances, and check on the data itself how well they were kept.

    If you have vectors and do not know where to start, run `lowdist advise` on them. Every command has its own --help.

    The exit code is 0 on success, 1 if a bound that you asked for does not hold, 2 for bad input or usage, and 130
    after Ctrl-C.

    \b
    Examples:
      lowdist advise vectors.npy
      lowdist compress vectors.npy --eps 0.2 -o vectors.lowdist
      lowdist reduce vectors.npy --eps 0.2 -o small.npy
    """
    GLOBAL_OPTIONS.quiet, GLOBAL_OPTIONS.threads = quiet, threads


def main() -> None:
    gc.set_threshold(500_000)  # Importing makes many objects and no garbage, so collecting would waste time.
    open_closed_streams()
    try:
        # On Windows, Typer would expand even quoted patterns, and not in the order of their numbers.
        app(prog_name="lowdist", windows_expand_args=False)
    except BrokenPipeError:  # From Typer's own message about usage; commands print through `printing`.
        raise SystemExit(BAD_INPUT) from None
    finally:
        print_stderr("", end="")  # Flush now, so that a library's failed write does not fail again at exit.
        gc.freeze()  # Files are closed by now, and a last collection would take a tenth of a small job's time.
