"""Noticing that the owner of an array, too large to copy, has changed it in place."""

import numpy as np

from lowdist.inputs.arrays import Rows
from lowdist.runtime import sparse
from lowdist.runtime.memory import Array

_WATCHED = 4096


class Watch:
    """It keeps a sample, which is enough to notice a shift, a scaling or a turn."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._before = self._sample()

    def has_changed(self) -> bool:
        return not np.array_equal(self._before, self._sample())

    def _sample(self) -> Array:
        values = self._rows.data if sparse.issparse(self._rows) else self._rows
        return np.array(values[:: max(1, values.size // _WATCHED)])
