"""Compress real token embeddings with the command line, beside plain rounding; then reduce some of them."""

import json
import shlex
import subprocess
import sys
import tempfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

import lowdist

ROWS, QUERIES, REDUCED_ROWS = 10_000, 1000, 500


def token_embeddings() -> np.ndarray:
    """WordLlama's 32,000 x 256 table, shuffled and of length 1."""
    content = distribution("wordllama").locate_file("wordllama/weights/l2_supercat_256.safetensors").read_bytes()
    size = int.from_bytes(content[:8], "little")
    (entry,) = (value for name, value in json.loads(content[8 : 8 + size]).items() if name != "__metadata__")
    table = np.frombuffer(content, np.float16, offset=8 + size).reshape(entry["shape"])
    rows = np.random.default_rng(0).permutation(table).astype(np.float32)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def show(command: str, folder: Path) -> None:
    print(f"\n$ lowdist {command}", flush=True)
    subprocess.run([sys.executable, "-m", "lowdist", *shlex.split(command)], cwd=folder, check=True)


def in_8_bits(rows: np.ndarray) -> np.ndarray:
    """256 even steps over each column's range."""
    low, step = rows.min(axis=0), np.ptp(rows, axis=0) / 255
    return low + np.round((rows - low) / step) * step


def in_1_bit(rows: np.ndarray) -> np.ndarray:
    """The signs, at length 1 like the rows."""
    return np.where(rows < 0, -1, 1).astype(np.float32) / np.float32(rows.shape[1] ** 0.5)


def compare(rows: np.ndarray, queries: np.ndarray, ways: dict[str, tuple[float, np.ndarray]]) -> None:
    """Each way has its bytes a row, and the rows that those decode to."""
    truth = lowdist.Index(rows).search(queries).indices
    print(f"\nEvery pair checked, and recall at 10 for {len(queries):,} other tokens as queries:\n")
    print(f"  {'':<22}{'bytes a row':>12}{'recall':>9}   squared distances, new / old")
    for name, (row_bytes, decoded) in ways.items():
        found = lowdist.Index(decoded).search(queries).indices
        recall = (found[:, :, None] == truth[:, None]).any(axis=2).mean()
        audit = lowdist.audit(rows, decoded)
        extremes = f"{audit.contraction**-2:.2f} to {audit.expansion**2:.2f}"
        print(f"  {name:<22}{row_bytes:>12,.0f}{recall:>9.2f}   {extremes}")


def main() -> None:
    table = token_embeddings()
    queries, rows = table[:QUERIES], table[QUERIES:][:ROWS]
    width = rows.shape[1]
    print(f"{ROWS:,} token embeddings from the language model WordLlama, {width} float32 numbers each.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "tokens.npy", rows)
        show("compress tokens.npy --eps 0.2 -o tokens.lowdist", folder)
        small = lowdist.load(folder / "tokens.lowdist")
        ways = {
            "float32": (4 * width, rows),
            "rounded to 8 bits": (width, in_8_bits(rows)),
            "compress --eps 0.2": (small.row_bytes, small.decode()),
            "rounded to 1 bit": (width / 8, in_1_bit(rows)),
        }
        del small  # Windows cannot remove a file that is memory-mapped.
        compare(rows, queries, ways)
        print(f"\nWhere another tool must load plain vectors, reduce finds shorter ones. For {REDUCED_ROWS} tokens:")
        np.save(folder / "some.npy", rows[:REDUCED_ROWS])
        show("reduce some.npy --eps 0.2 --effort fast -o short.npy", folder)


if __name__ == "__main__":
    main()
