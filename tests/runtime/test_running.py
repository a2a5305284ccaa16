"""Awkward surroundings. Each case runs in a process of its own."""

import gzip
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from oracles import structured
from typer.main import get_command

import lowdist
from lowdist.cli.app import app

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals, fork and resource limits")
MAIN = "from lowdist.cli.app import main; main()"


def python(code, *arguments, **options):
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options
    )


def limited(name, amount):
    return f"import resource; resource.setrlimit(resource.{name}, ({amount}, {amount})); {MAIN}"


def test_nowhere_to_cache(tmp_path):
    # Permissions do not stop root, but a file in the place of each folder stops everyone.
    shutil.copytree(Path(lowdist.__file__).parent, tmp_path / "lowdist", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [tmp_path / "lowdist", *(tmp_path / "lowdist").glob("*/")]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path / "home")}
    result = python(
        "import lowdist; print(lowdist.__file__, lowdist.Projection(4, 1, family='sign').matrix().size)",
        env=environment,
    )
    assert result.stdout == f"{tmp_path}/lowdist/__init__.py 4\n", result.stderr


def test_a_first_run_says_so_and_compiles_only_what_it_uses(tmp_path):
    code = "import lowdist; lowdist.Projection(4, 1, family='sign').matrix()"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert "Compiling" in python(code, env=environment).stderr
    assert [path.name.split("-")[0] for path in tmp_path.rglob("*.kernel")] == ["runtime.randomness.fill_signs"]
    assert python(code, env=environment).stderr == ""


def test_fork_after_a_call():
    code = """if True:
        import multiprocessing, numpy as np, lowdist
        rows = np.random.default_rng(0).standard_normal((900, 20))
        def work(_):
            return lowdist.audit(rows, rows[:, :5]).eps
        first = work(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(work, range(2)) == [first] * 2)
    """
    assert python(code).stdout == "True\n"


def test_calls_from_several_threads(rng):
    rows, sketch = structured(rng, 600, 30), lowdist.Sketch()
    index = lowdist.Index(rows)

    def work(_):
        for key in range(3000):
            sketch.update(key % 3)
        return lowdist.reduce(rows, dim=8, effort="fast").coords.tolist(), index.search(rows).indices.tolist()

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(work, range(3)))
    assert results == [work(0)] * 3
    assert sketch.count(0).value == 4000


@pytest.mark.parametrize("sent", [signal.SIGINT, getattr(signal, "SIGKILL", None)])  # Windows lacks it.
def test_a_signal_while_writing_leaves_the_earlier_file(sent, tmp_path):
    np.lib.format.open_memmap(tmp_path / "rows.npy", "w+", np.float32, (3_000_000, 64))
    (tmp_path / "out.csv").write_text("earlier")
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler); {MAIN}"
    with subprocess.Popen(
        [sys.executable, "-c", code, "apply", "rows.npy", "--dim", "64", "-o", "out.csv"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
    ) as run:
        while not list(tmp_path.glob(".*.partial")):
            assert run.poll() is None
            time.sleep(0.01)
        run.send_signal(sent)
        assert b"Traceback" not in run.communicate(timeout=30)[1]
    assert (tmp_path / "out.csv").read_text() == "earlier"
    if sent == signal.SIGINT:
        assert run.returncode == 130 and not list(tmp_path.glob(".*.partial"))


@pytest.mark.parametrize("name", ["out.npy", "out.parquet"])
def test_a_full_disk_leaves_the_earlier_file(name, tmp_path, rng):
    np.save(tmp_path / "rows.npy", rng.standard_normal((20_000, 30)))
    (tmp_path / name).write_text("earlier")
    result = python(limited("RLIMIT_FSIZE", 100_000), "apply", "rows.npy", "--dim", 20, "-o", name, cwd=tmp_path)
    assert (result.returncode, f"Cannot write {name}" in result.stderr) == (2, True), result.stderr
    assert (tmp_path / name).read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2


def test_huge_claims_are_refused_under_a_memory_cap(tmp_path):
    with gzip.open(tmp_path / "bomb.csv.gz", "wb", 6) as file:
        file.writelines([b"0," * 2**20] * 40)
    (tmp_path / "big.mtx").write_text("%%MatrixMarket matrix coordinate real general\n9 5 400000000\n1 1 1\n")
    (tmp_path / "big.gr").write_text("p sp 900000000 1\na 1 2 3\n")
    (tmp_path / "big.bin").write_bytes(b"9000000 300\nthe \0\0\0")
    (tmp_path / "big.tsp").write_text(
        "DIMENSION: 90000\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: FULL_MATRIX\nEDGE_WEIGHT_SECTION\n1\n"
    )
    with open(tmp_path / "big.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**12, 9)})
    code = """if True:
        import resource, sys, lowdist
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
        for name in sys.argv[1:]:
            try:
                lowdist.read(name)
            except lowdist.InputError as error:
                print(name in str(error))
    """
    assert python(code, *tmp_path.iterdir()).stdout == "True\n" * 6


def test_help_imports_nothing_heavy():
    heavy = "{'numpy', 'numba', 'scipy', 'pyarrow'} & set(sys.modules)"
    code = f"import atexit, sys; atexit.register(lambda: print({heavy})); {MAIN}"
    assert python(code, "--help").stdout.endswith("set()\n")


def test_every_command_has_an_example(cli):
    commands = get_command(app).commands
    for words in [[], *([name] for name in commands), *(["sketch", name] for name in commands["sketch"].commands)]:
        assert f"  lowdist {' '.join(words)}" in cli(*words, "--help").out.partition("Example")[2]
    assert cli("--version").out == f"lowdist {lowdist.__version__}\n"
    assert cli("--quiet", "plan", 9).out == cli("plan", 9, "--quiet").out == ""
    completion = {**os.environ, "_LOWDIST_COMPLETE": "complete_bash", "COMP_WORDS": "lowdist red", "COMP_CWORD": "1"}
    assert python(MAIN, env=completion).stdout == "reduce\n"


def test_a_piped_table_keeps_its_labels_in_any_locale(tmp_path):
    (tmp_path / "towns.csv").write_text("name,x,y\nZürich,0.5,1\n東京,3.5,5\n", "utf-8")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = python(MAIN, "search", tmp_path / "towns.csv", "-k", 1, env=environment, encoding="utf-8")
    assert done.stdout.splitlines()[1:] == ["Zürich,1,東京,1,5.0", "東京,1,Zürich,0,5.0"]


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_reaches_the_kernels_and_blas(threads):
    code = (
        "import os; from lowdist.cli.app import app; app(standalone_mode=False);"
        "from lowdist.runtime.threads import thread_count; print(thread_count(), os.environ['OPENBLAS_NUM_THREADS'])"
    )
    assert python(code, "plan", 9, "--quiet", "--threads", threads).stdout == f"{threads} {threads}\n"


def test_a_terminal_gets_progress_and_harmless_labels(tmp_path):
    def on_terminal(*arguments):
        ours, theirs = os.openpty()
        at_once = f"import lowdist.cli.bars as bars; bars._DELAY = -1; {MAIN}"
        command, shown = [sys.executable, "-c", at_once, *map(str, arguments)], b""
        environment = {**os.environ, "TERM": "xterm", "COLUMNS": "200"}
        with subprocess.Popen(command, stdout=theirs, stderr=theirs, cwd=tmp_path, env=environment):
            os.close(theirs)
            with suppress(OSError):  # How Linux ends a terminal's output.
                while chunk := os.read(ours, 4096):
                    shown += chunk
        os.close(ours)
        return shown.decode()

    np.save(tmp_path / "rows.npy", structured(np.random.default_rng(0), 400, 60))
    assert "best so far" in on_terminal("reduce", "rows.npy", "--eps", 0.2, "-o", "small.npy")
    (tmp_path / "towns.csv").write_text("name,x,y\n\x1b[5mBern,0.5,1\nBasel,3.5,5\n")
    shown = on_terminal("search", "towns.csv", "-k", 1)
    assert "Bern,1,Basel,1,5.0" in shown and "\x1b[5m" not in shown
