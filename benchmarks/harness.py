"""Timing beside a peer, and the table of results."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from machine import has_vnni

_SETTLE = 0.15  # BLAS and OpenMP threads spin for a while after their work, and would slow the next contender.
_G_ROWS = 2000
_G_BLOCKS = 3
_G_COLUMNS = 50_000  # A block of products is then 400 MB: far beyond any cache, but within memory.


class Result(NamedTuple):
    work: str
    figure: str
    target: str = ""
    met: bool | None = None
    detail: str = ""

    def noting(self, *remarks: str) -> "Result":
        return self._replace(detail="; ".join(filter(None, (self.detail, *remarks))))

    def row(self) -> str:
        verdict = {None: "", True: "met", False: "**missed**"}[None if self.met is None else bool(self.met)]
        return f"| {self.work} | {self.figure} | {self.target} | {verdict} | {self.detail} |"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def best_times(*contenders: Callable[[], Any], rounds: int = 3) -> list[float]:
    """Each contender's best time. They take turns, and a quick one repeats for 0.3 s in each turn."""
    best = [float("inf")] * len(contenders)
    for turn in range(rounds):
        for at, work in enumerate(contenders):
            if turn and best[at] > 3:
                continue
            time.sleep(_SETTLE)
            spent = 0.0
            while spent < 0.3:
                seconds = timed(work)[0]
                best[at], spent = min(best[at], seconds), spent + seconds
    return best


def yardstick(rows: np.ndarray) -> float:
    """G: the seconds that NumPy takes for float32 `rows @ rows.T`, in blocks of 2,000 rows, on all threads.

    For many rows, a few blocks are timed and scaled.
    """
    others = np.ascontiguousarray(rows[:_G_COLUMNS], np.float32)
    some = others[: _G_BLOCKS * _G_ROWS]

    def multiply() -> None:
        for start in range(0, len(some), _G_ROWS):
            some[start : start + _G_ROWS] @ others.T

    return best_times(multiply)[0] * len(rows) ** 2 / (len(some) * len(others))


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{_short(seconds)} s"
    return f"{_short(seconds * 1e3)} ms" if seconds >= 1e-3 else f"{_short(seconds * 1e6)} µs"


def _short(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"


def in_g(work: str, ours: float, g: float, *, vnni: float | None = None, other: float | None = None) -> Result:
    """A time in units of G, with a target for processors that have VNNI and one for the others."""
    figure, detail = f"{_short(ours / g)} G", f"{duration(ours)}; G {duration(g)}"
    target = vnni if has_vnni() else other
    if target is None:
        return Result(work, figure, detail=detail)
    which = "" if vnni == other else " with VNNI" if has_vnni() else " without VNNI"
    return Result(work, figure, f"at most {target:g} G{which}", ours / g <= target, detail)


def faster(work: str, ours: float, peer: str, theirs: float, target: float | None = None) -> Result:
    ratio, detail = theirs / ours, f"{duration(ours)}; {peer} {duration(theirs)}"
    figure = f"{_short(ratio)}x as fast" if ratio >= 1 else f"**{_short(1 / ratio)}x slower**"
    if target is None:
        return Result(work, figure, detail=detail)
    return Result(work, figure, f"{target:g}x as fast", ratio >= target, detail)


def within(work: str, ours: float, peer: str, theirs: float, target: float) -> Result:
    ratio, detail = ours / theirs, f"{duration(ours)}; {peer} {duration(theirs)}"
    return Result(work, f"{ratio:.3g}x the time", f"at most {target:g}x", ratio <= target, detail)


def at_most(work: str, figure: float, target: float, unit: str = "", detail: str = "") -> Result:
    return Result(work, f"{figure:.4g}{unit}", f"at most {target:.4g}{unit}", figure <= target, detail)


def peak_megabytes(work: Callable[[], Any]) -> float:
    """The most that Python, NumPy and the kernels had allocated at once. `snippets.measure` gives resident memory."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
