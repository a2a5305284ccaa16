"""Each writer, stopped half-way through its file, leaves the earlier one whole."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import structured

import lowdist

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and resource limits")
# The last word is the file. Passing the size limit fails the write, or with the signal's default kills the process.
LINES = [
    "compress rows.npy --eps 0.3 -o out.lowdist",
    "compress rows.npy --add -o small.lowdist",
    "compress rows.npy --eps 0.3 --report out.html",
    "decode small.lowdist -o out.npy",
    "decode small.lowdist -o out.csv",
    "decode small.lowdist -o out.jsonl",
    "decode small.lowdist -o out.copy",
    "decode small.lowdist -o out.arrow",
    "decode small.lowdist --vector-column v -o out.parquet",
    "export map.lowdist -o out.json",
    "export map.lowdist -o out.npz",
    "export map.lowdist -o out.safetensors",
    "duplicates rows.npy --radius 1e9 -o out.csv",
    "duplicates rows.npy --radius 1e9 --pairs out.csv",
    "duplicates rows.npy --radius 0 --keep out.csv",
    "advise rows.npy --report out.html",
]
STOPPED = """
import resource, signal, sys
from lowdist.cli.app import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))
signal.signal(signal.SIGXFSZ, signal.{handler})
main()
"""


@pytest.mark.parametrize("line", LINES)
def test_a_full_disk_or_a_kill_leaves_the_earlier_file(line, cli, rng):
    rows, words = structured(rng, 70, 64, np.float32), line.split()
    np.save("rows.npy", rows)
    lowdist.compress(rows, eps=0.3).save("small.lowdist")
    lowdist.Projection(64, 8).save("map.lowdist")

    def run(size, handler):
        code = STOPPED.format(size=size, handler=handler)
        return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True, timeout=300)

    assert run(2**30, "SIG_IGN").returncode == 0  # It also saves the kernels, which the limit would stop.
    earlier = {file: file.read_bytes() for file in Path().iterdir()}
    half = len(earlier[Path(words[-1])]) // 2

    full = run(half, "SIG_IGN")
    assert full.returncode == 2 and f"Cannot write {words[-1]}" in full.stderr, full.stderr
    assert {file: file.read_bytes() for file in Path().iterdir()} == earlier

    assert run(half, "SIG_DFL").returncode == -signal.SIGXFSZ
    assert [file.stat().st_size for file in Path().glob(".*.partial")] == [half]
    assert {file: file.read_bytes() for file in earlier} == earlier
