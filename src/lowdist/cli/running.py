"""The `@command` decorator: shared options, progress bars, printing the result, and errors without tracebacks."""

import functools
import inspect
import json
import logging
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, TypeAlias, cast

import typer
from typer.models import ArgumentInfo

from lowdist.cli.options import COMMON_OPTIONS, GRAPH_OPTIONS, SharedOption
from lowdist.cli.printing import escape_controls, print_stderr, print_stdout
from lowdist.runtime.errors import InputError, LowdistError, TargetNotMet
from lowdist.runtime.files.protection import forget_inputs
from lowdist.runtime.files.shards import combine_paths
from lowdist.runtime.notices import LOGGER
from lowdist.runtime.progress import shown_on

if TYPE_CHECKING:
    from lowdist import Points
    from lowdist.formats.options import Vectors

JsonFields: TypeAlias = Mapping[str, object]  # The fields of the object that `--json` prints.

BOUND_FAILS, BAD_INPUT, INTERRUPTED = 1, 2, 130


@dataclass
class _GlobalOptions:
    """Options that were given before the command's name, as in `lowdist --quiet reduce`."""

    quiet: bool = False
    threads: int | None = None


GLOBAL_OPTIONS = _GlobalOptions()


@dataclass(frozen=True)
class Run:
    """One run of a command: its shared options, and methods to read its input and print its result."""

    as_json: bool
    quiet: bool
    read_options: dict[str, Any]
    exit_stack: ExitStack
    clients: list[object] = field(default_factory=list)

    def read_points(self, path: Path, *, will_normalize: bool, normalize: bool = False) -> "Points":
        """Read a file of vectors. `will_normalize` tells the reader that rows of zeros will be invalid."""
        from lowdist.formats.reading import read_space

        return cast(
            "Points",
            read_space(path, kind="points", normalize=normalize, will_normalize=will_normalize, **self.read_options),
        )

    def for_file_beside(self, path: Path, described: Path) -> "Run":
        """Return the run that reads `path`, if the reading options describe another file.

        They apply to both if the suffixes are the same. Otherwise only `--skip-invalid` does.
        """
        if path.suffix == described.suffix:
            return self
        return replace(self, read_options={"skip_invalid": self.read_options["skip_invalid"]})

    def read_vectors(
        self, path: Path, scheduler: str | None, *, own_options: bool = True, will_normalize: bool = False
    ) -> "Vectors":
        """Read a file's rows and labels. With a `scheduler`, connect to it and return a lazy Dask array.

        If `own_options` is false, the reading options describe another file, and only `--skip-invalid` applies.
        """
        from lowdist.formats.distributed import read_lazily
        from lowdist.formats.reading import read_vectors
        from lowdist.formats.summary import report_vectors

        self.connect(scheduler)
        read_options = self.read_options if own_options else {"skip_invalid": self.read_options["skip_invalid"]}
        if scheduler:
            return report_vectors(path, read_lazily(path, **read_options))
        return read_vectors(path, is_normalized=will_normalize, **read_options)

    def connect(self, scheduler: str | None) -> None:
        if scheduler and not self.clients:
            from lowdist.runtime.extras import extra

            try:
                client = extra("distributed", "dask").Client(scheduler, timeout=10)
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
            self.clients.append(self.exit_stack.enter_context(client))

    def finish(self, summary: str, fields: JsonFields, code: int = 0) -> NoReturn:
        """Print the summary, or the fields if `--json` was given, and exit with `code`."""
        if self.as_json:
            print_stdout(json.dumps(fields, allow_nan=False, default=str))
        elif not self.quiet:
            print_stdout(escape_controls(summary))
        raise typer.Exit(code)


def command(read_options: Mapping[str, SharedOption]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Turn a function of `(run, ...)` into a Typer command, with the common options and `read_options` added."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        added = {**read_options, **COMMON_OPTIONS}
        parameters = list(inspect.signature(function).parameters.values())[1:]
        # If DATA is the only positional argument, it can take several files: they can only be its shards.
        positional = [p for p in parameters if isinstance(getattr(p.annotation, "__metadata__", [0])[0], ArgumentInfo)]
        takes_shards = [p.name for p in positional] == ["data"] and read_options is not GRAPH_OPTIONS
        if takes_shards:
            info = copy(positional[0].annotation.__metadata__[0])
            info.help = f"{info.help} Several files, or a folder of them, are read as one data set."
            parameters[parameters.index(positional[0])] = positional[0].replace(annotation=Annotated[list[Path], info])

        @functools.wraps(function)
        def wrapper(as_json: bool, quiet: bool, threads: int | None, **arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in read_options}
            if takes_shards:
                arguments["data"] = combine_paths(arguments["data"])
            quiet, threads = quiet or GLOBAL_OPTIONS.quiet, threads or GLOBAL_OPTIONS.threads
            _run_command(lambda stack: function(Run(as_json, quiet, given, stack), **arguments), quiet, threads)

        for name, (kind, default) in added.items():
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind))
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_stderr(("Note: " if record.levelno > logging.INFO else "") + escape_controls(record.getMessage()))


def _run_command(work: Callable[[ExitStack], None], quiet: bool, threads: int | None) -> None:
    """Run `work` with notes, warnings and progress going to stderr, and turn its errors into exit codes."""
    if threads:  # BLAS reads these variables when it is loaded, which has not happened yet.
        os.environ.update(
            dict.fromkeys(
                ("LOWDIST_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
                str(threads),
            )
        )
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.NullHandler() if quiet else _StderrHandler()
    LOGGER.addHandler(handler)
    level = LOGGER.level
    LOGGER.setLevel(logging.INFO)
    forget_inputs()  # Protect only this command's inputs from being overwritten, even if a process runs several.
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: print_stderr(f"Warning: {escape_controls(str(message))}")
            if not quiet and sys.stderr.isatty():
                from lowdist.cli.bars import ProgressBars

                stack.enter_context(shown_on(stack.enter_context(ProgressBars()).task))
            work(stack)
    except LowdistError as error:
        _fail(str(error), BOUND_FAILS if isinstance(error, TargetNotMet) else BAD_INPUT)
    except OSError as error:
        _fail(str(error), BAD_INPUT)
    except MemoryError as error:
        _fail(f"Out of memory. {error}", BAD_INPUT)
    except KeyboardInterrupt:
        _fail("Interrupted.", INTERRUPTED)
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def _fail(message: str, code: int) -> NoReturn:
    print_stderr(("Error: " if code == BAD_INPUT else "") + escape_controls(message))
    raise typer.Exit(code)


def command_line() -> str:
    return escape_controls(shlex.join(["lowdist", *sys.argv[1:]]))
