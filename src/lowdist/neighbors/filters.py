"""Lower bounds on distances, from vectors coded in single bytes.

A projection never expands, so the distance between two heads (a few principal coordinates and the length of
the rest) is a lower bound; so is the distance between two coded vectors, less their coding errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowdist.neighbors._search_kernels import Coded, CodedQueries, encode
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.memory import Array, aligned_zeros, frozen
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans, spread
from lowdist.simd.panels import PANEL

_NO_CODES = frozen(np.empty((0, 0), np.int8)), frozen(np.empty((3, 0), np.float32))


@dataclass(frozen=True, eq=False)
class Filter:
    """With `axes`, panels hold heads and `codes` whole vectors; without, panels hold the whole vectors."""

    unit: float
    centre: Array
    steps: Array  # Of each column of a whole vector; then, with axes, of each column of a head.
    axes: Array

    @property
    def _width(self) -> int:
        return len(self.centre)

    def _forms(self, vectors: Array) -> list[tuple[Array, Array, Array]]:
        """(vectors, how wrong they may be, steps): first for the panels, and then for the codes if any."""
        with np.errstate(all="ignore"):
            moved = np.multiply(vectors, self.unit, dtype=np.float64)
            moved -= self.centre
            whole = moved, np.zeros(len(moved)), self.steps[: self._width]
            if not self.axes.size:
                return [whole]
            heads, squares = np.empty((len(moved), self.axes.shape[1] + 1)), np.einsum("ij,ij->i", moved, moved)
            heads[:, :-1] = moved @ self.axes
            heads[:, -1] = np.sqrt(np.abs(squares - np.einsum("ij,ij->i", heads[:, :-1], heads[:, :-1])))
            # The root of a difference keeps only half its digits.
            return [(heads, np.sqrt(squares * (self._width + 64) * 2.0**-46), self.steps[self._width :]), whole]

    def code_queries(self, queries: Array) -> CodedQueries:
        """In 16 bits, with steps that undo the rows', and small enough that no product leaves 32 bits."""
        parts: list[Array] = []
        for vectors, extra, steps in self._forms(queries):
            codes, terms = np.zeros((len(vectors), len(steps) + len(steps) % 2), np.int16), np.empty((3, len(vectors)))
            encode(vectors, extra, 1 / steps, float(min(32767, 2**31 // 128 // len(steps))), codes, terms)
            parts += [codes, terms]
        return CodedQueries(parts[0].view(np.int32), parts[1], parts[-2], parts[-1])

    def code_rows(self, rows: Array, factors: Array) -> Coded:
        padded, depth = -(-len(rows) // PANEL) * PANEL, (self.axes.shape[1] + 1 if self.axes.size else self._width) + 1
        panels, terms = aligned_zeros((padded // PANEL, depth // 2, PANEL), np.int16), np.zeros((3, padded), np.float32)
        codes, code_terms = _NO_CODES
        if self.axes.size:
            codes, code_terms = aligned_zeros(rows.shape, np.int8), np.zeros((3, len(rows)), np.float32)

        def code(span: slice) -> None:
            forms = self._forms(rows[span] * factors[span, None] if len(factors) else rows[span])
            for at, (vectors, extra, steps) in enumerate(forms):
                own = np.zeros((-(-len(vectors) // PANEL) * PANEL, len(steps) + len(steps) % 2), np.int8)
                own_terms = np.empty((3, len(vectors)))
                encode(vectors, extra, steps, 127.0, own, own_terms)
                if at:
                    codes[span], code_terms[:, span] = own[: len(vectors), : self._width], own_terms
                else:
                    panels[span.start // PANEL :][: len(own) // PANEL] = (
                        own.view(np.int16).reshape(-1, PANEL, depth // 2).transpose(0, 2, 1)
                    )
                    terms[:, span] = own_terms

        pieces = spans(len(rows), max(1, (1 << 17) // self._width // PANEL) * PANEL)
        with task("Coding rows", len(pieces)) as advance, single_threaded_blas():
            spread(code, pieces, advance)
        return Coded(*map(frozen, (panels, terms, terms[2].reshape(-1, PANEL).max(axis=1), codes, code_terms)))


class Fitting:
    """The filters worth trying on data like `sample`."""

    def __init__(self, sample: Array) -> None:
        centre = np.median(sample[:: 1 + len(sample) // 255] / 2, axis=0)
        # Most rows set the unit, so that an outlier goes uncoded rather than all the others.
        spread = float(np.median(np.abs(sample / 2 - centre).max(axis=1))) or 1.0
        self._unit = 2.0 ** -int(
            np.clip(max(np.frexp(spread)[1], np.frexp(np.abs(centre).max())[1] - 900), -1000, 1000)
        )
        with np.errstate(over="ignore"):
            self._moved = (sample * self._unit - 2 * (centre * self._unit)).clip(-30, 30)
        shift = self._moved.mean(axis=0)
        self._moved -= shift
        self._centre = 2 * (centre * self._unit) + shift

    @staticmethod
    def _steps(vectors: Array) -> Array:
        spreads = np.sqrt(np.sqrt(np.square(vectors).mean(axis=0)))
        return (spreads / (spreads.max() or 1)).clip(1 / 16)

    @cached_property
    def _axes(self) -> Array:
        """Leading principal directions by subspace iteration. Any orthonormal ones would give true bounds."""
        sample = self._moved.astype(np.float32)
        axes = np.random.default_rng(0).standard_normal((sample.shape[1], min(144, sample.shape[1])), np.float32)
        for _ in range(3):
            axes = np.linalg.qr(sample.T @ (sample @ axes))[0]
        scores = sample @ axes
        return np.linalg.qr((axes @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1]).astype(np.float64))[0]

    def filter(self, head: int) -> Filter:
        """With heads of this many columns; 0 for none."""
        steps = self._steps(self._moved)
        if not head:
            return Filter(self._unit, self._centre, steps, np.empty((len(steps), 0)))
        axes = np.ascontiguousarray(self._axes[:, : head - 1])
        scores = self._moved @ axes
        rest = np.sqrt(np.abs(np.square(self._moved).sum(axis=1) - np.square(scores).sum(axis=1)))
        return Filter(self._unit, self._centre, np.append(steps, self._steps(np.column_stack([scores, rest]))), axes)
