"""`lowdist compile`, which fills the kernel cache by running the warm-up jobs."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lowdist.cli.running import Run, command
from lowdist.runtime.errors import InputError
from lowdist.runtime.options import check_choice

JOBS = ("compress", "compact", "reduce", "search", "embed", "audit", "sketch", "advise", "files")  # The longest first.


@command({})
def compile(
    run: Run,
    jobs: Annotated[
        list[str] | None,
        Argument(metavar="[JOB]...", help=f"The features to compile for: any of {', '.join(JOBS)}.  [default: all]"),
    ] = None,
    to: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="Save the compiled code in this folder. To use it, set NUMBA_CACHE_DIR to the folder.  [default: "
            "the usual cache]",
        ),
    ] = None,
) -> None:
    """Compile ahead of time, so that later runs start at once.

    lowdist compiles its inner loops (kernels) the first time that each is used, which takes some seconds. Run this when
    you build a container image or set up CI, to pay that cost once.

    The compiled code fits this kind of processor and these versions of Python, Numba and NumPy. Its folder may be
    copied, and may be read-only.

    \b
    Examples:
      lowdist compile
      lowdist compile search files --to kernels
    """
    from lowdist.runtime.notices import counted
    from lowdist.runtime.progress import task
    from lowdist.runtime.threads import parallel_map

    chosen = sorted({check_choice("JOB", job, JOBS) for job in jobs or JOBS}, key=JOBS.index)
    if to:
        to = to.resolve()
        (to / "lowdist").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=to / "lowdist").close()  # If it is read-only, fail now, or the usual cache is used.
    with task("Compiling", len(chosen)) as advance:
        reports = parallel_map(lambda job: _run_warm_up_job(job, to), chosen, advance)
    files = {Path(name) for report in reports for name in report["files"]}
    if unsaved := [cause for report in reports for cause in report["unsaved"]]:
        raise InputError(
            f"{counted(len(unsaved), 'kernel')} could not be saved: {unsaved[0]}. "
            "Give --to a writable folder with free space."
        )
    folders = sorted({str(file.parent) for file in files})
    summary = f"{counted(len(files), 'kernel')} for {', '.join(chosen)} are in {' and '.join(folders)}."
    run.finish(
        summary + (f" To use them, set NUMBA_CACHE_DIR={to}" if to else ""),
        {"jobs": chosen, "kernels": len(files), "folders": folders},
    )


def _run_warm_up_job(job: str, to: Path | None) -> dict[str, Any]:
    """Run one job in a process of its own, because within a process Numba compiles one kernel at a time."""
    settings = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    if cache := to or os.environ.get("NUMBA_CACHE_DIR"):
        settings["NUMBA_CACHE_DIR"] = os.path.abspath(cache)
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "lowdist.cli.warm_up", job]
        done = subprocess.run(line, cwd=folder, env=settings, capture_output=True, text=True, errors="replace")
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit code {done.returncode}"
        raise InputError(f"Compiling for {job} failed: {cause}")
    return json.loads(done.stdout.splitlines()[-1])
