"""Checking the rows that a call names, as positions or as a mask."""

import numpy as np
from numpy.typing import ArrayLike

from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note


def check_positions(chosen: ArrayLike, end: int, name: str) -> Array:
    """Return int64 positions below `end`, from positions in any order or from a mask."""
    given = np.atleast_1d(list(chosen) if isinstance(chosen, set | frozenset) else chosen)
    if given.dtype == np.bool_:
        if given.shape != (end,):
            raise InputError(f"As a mask, {name} needs one flag for each of the {end:,} positions, not {given.shape}.")
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise InputError(f"{name} must be whole-number positions or a mask of booleans, not labels or {given.dtype}.")
    if given.size and (outside := (given < 0) | (given >= end)).any():
        raise InputError(f"{name} has {given[outside][0]}, but the index has {counted(end, 'position')}, from 0 on.")
    if len(given) == end > 2 and given.max() <= 1:
        note(f"{name} has a 0 or 1 for each row, which are taken as positions. For a mask, give booleans.")
    return given.astype(np.int64)


def position_mask(chosen: ArrayLike, end: int, name: str) -> Array:
    """Return a flag for each position, from a mask or from positions."""
    if isinstance(chosen, np.ndarray) and chosen.dtype == np.bool_ and chosen.shape == (end,):
        return chosen
    flags = np.zeros(end, np.bool_)
    flags[check_positions(chosen, end, name)] = True
    return flags
