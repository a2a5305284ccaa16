"""For cosines: coordinates scaled to one length, and how they move when the unscaled ones do."""

import numpy as np

from lowdist.runtime.memory import Array


def onto_sphere(coords: Array, radius: float) -> Array:
    """Scale the rows in place, and return the factors as a column. Rows of zeros stay."""
    lengths = np.sqrt(np.einsum("ij,ij->i", coords, coords))[:, None]
    factors = np.divide(radius, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    coords *= factors
    return factors


def along_sphere(moves: Array, coords: Array, factors: Array, radius: float) -> Array:
    """The derivative of `onto_sphere`, applied in place. It is symmetric, so it takes forces back too."""
    moves -= coords * (np.einsum("ij,ij->i", moves, coords)[:, None] / radius**2)
    moves *= factors
    return moves
