"""Training a codebook: its axes, each group's rate, and which planes are scanned.

A code's error reaches a distance through its product with the query's offset from the row. So an axis matters by the
variance of the residuals along it, times the variance of those offsets.
"""

from math import erf, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.codecs.planes.codebook import MAX_SCANNED_WORDS, SCANNED, Codebook
from lowdist.codecs.planes.encoding import Encoder, dual_basis
from lowdist.codecs.planes.trellis import GROUP, MAX_RATE, SCALAR, TRELLIS, Quantizer, levels, quantizer_of
from lowdist.projections.pca import principal_axes
from lowdist.runtime.blas import product
from lowdist.runtime.memory import Array, read_only
from lowdist.simd.matvec import pack_matrix, unpack_matrix

_MIN_VARIANCE = 1e-9  # As a share of the largest.
_MAX_STRETCH = 1.5
_MIN_CORRELATION = 0.02
# A search refines about 3 exp(6 t) rows, where t is the tangent of the angle between a row and its coarse code. That
# fits text embeddings of three kinds. Refining a word takes as long as scanning it for 10 rows, and has an overhead.
_MIN_REFINED, _REFINED_GROWTH = 3, 6
_REFINING_COST, _REFINING_OVERHEAD = 10, 10


class Spectrum(NamedTuple):
    """Orthonormal axes as rows, the most important first, and the statistics of unit vectors along each."""

    axes: Array
    variances: Array  # Of residuals.
    query_variances: Array  # Of the offsets of queries from their neighbours.
    covariances: Array  # Of those neighbours' residuals with the queries' offsets from the same centroids,
    neighbor_variances: Array  # and of those residuals with themselves.


def max_words(width: int) -> int:
    return MAX_RATE * -(-width // GROUP)


def _unit(rows: Array) -> Array:
    """Each row has its own scale, so only directions count. This also keeps outliers from taking the axes."""
    rows = (rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(rows.dtype).tiny)).astype(np.float32)
    rows /= np.maximum(np.sqrt(np.einsum("ij,ij->i", rows, rows)), 1)[:, None]
    return rows


def fit_spectrum(residuals: Array, others: Array, neighbors: Array, queries: Array) -> Spectrum:
    """Find the principal axes of `residuals`, and measure the other rows along them.

    Variances are taken from `others`, because a sample understates its own weakest axes. `neighbors` are the residuals
    of the true neighbours of some queries, and `queries` are those queries, each less its neighbour's centroid.
    """
    axes = principal_axes(_unit(residuals)).T
    variances, query_variances = (
        np.mean(np.square(product(_unit(rows), axes.T)), axis=0, dtype=np.float64) + 1e-12
        for rows in (others, queries - neighbors)
    )
    variances, query_variances = (np.maximum(v, _MIN_VARIANCE * v.max()) for v in (variances, query_variances))
    own, theirs = (product(_unit(rows), axes.T) for rows in (neighbors, queries))
    parts = axes, variances, query_variances, np.mean(own * theirs, axis=0), np.mean(own * own, axis=0)
    order = np.argsort(-variances * query_variances, kind="stable")
    return Spectrum(*(part[order] for part in parts))


def _by_group(values: Array) -> Array:
    return np.asarray(np.pad(values, (0, -len(values) % GROUP)).reshape(-1, GROUP).sum(axis=1, dtype=np.float64))


def _order_words(spectrum: Spectrum, quantizers: tuple[Quantizer, ...], limits: Array | int) -> tuple[Array, Array]:
    """Order the words by the error that each removes. Return their groups, and the share of error left after each."""
    products = spectrum.variances * spectrum.query_variances
    mixed = _by_group(np.sqrt(products)) ** 2 / GROUP
    errors = np.column_stack([_by_group(products), np.outer(mixed, [quantizer.error for quantizer in quantizers])])
    gains = -np.diff(errors, axis=1) / products.sum()
    groups, planes = np.nonzero(np.broadcast_to(np.arange(len(quantizers)) < np.c_[limits], gains.shape))
    order = np.argsort(-gains[groups, planes], kind="stable")
    return groups[order], np.maximum(1 - np.cumsum(gains[groups, planes][order]), 0)


def _choose_scanned(spectrum: Spectrum, rates: Array, scanned_rows: float) -> Array:
    """Return how many of each group's words to scan, for the least time in scanning and refining together."""
    limits = np.where(rates > 1, rates - 1, rates)  # A group of several words keeps its trellis.
    groups, left = (part[:MAX_SCANNED_WORDS] for part in _order_words(spectrum, SCALAR, limits))
    refined = _MIN_REFINED * np.exp(np.minimum(_REFINED_GROWTH * np.sqrt(left / (1 - left + 1e-9)), 50))
    costs = scanned_rows * np.arange(len(left)) + refined * _REFINING_COST * (rates.sum() + _REFINING_OVERHEAD)
    return np.bincount(groups[: costs.argmin() + 1], minlength=len(rates))


def _mixed_axes(spectrum: Spectrum, group: int, seed: int) -> Array:
    """Rotate a group's axes at random, so that its coordinates are alike and Gaussian.

    A last group of fewer than 32 axes gets 32 redundant ones. The stretch minimises the weighted error.
    """
    axes, variances, query_variances = (part[group * GROUP : (group + 1) * GROUP] for part in spectrum[:3])
    stretch = (variances / query_variances) ** 0.25
    rotation = np.linalg.qr(np.random.default_rng([seed, group]).standard_normal((GROUP, len(axes))))[0]
    return np.asarray(rotation * np.clip(stretch / stretch[0], 1 / _MAX_STRETCH, _MAX_STRETCH) @ axes)


def _plane_weights(rate: int, scanned: int) -> Array:
    """Return the least-squares weights with which the leading bits of a level's number, as signs, give the level."""
    quantizer, bits = quantizer_of(rate, scanned), rate + (scanned < rate)
    values = levels(bits, quantizer.slope)
    chances = np.diff([-1, *(erf(edge / quantizer.spread / sqrt(2)) for edge in (values[1:] + values[:-1]) / 2), 1])
    signs = 2 * (np.arange(len(values))[:, None] >> bits - 1 - np.arange(scanned) & 1) - 1
    return np.linalg.solve(signs.T * chances @ signs, signs.T * chances @ values)


def _correlations(spectrum: Spectrum, used: Array) -> Array:
    """Return the slope of queries on their neighbours' residuals, for each used group and then for all the others."""
    sums = np.array([_by_group(spectrum.covariances), _by_group(spectrum.neighbor_variances)])
    others = np.delete(sums, used, axis=1).sum(axis=1) if len(used) < sums.shape[1] else sums[:, -1]
    covariances, variances = np.column_stack([sums[:, used], others])
    slopes = covariances / (variances + 1e-4 * variances.max() + 1e-30)
    # The scanned groups come first. If they counted for less than the others, coarse scales would be wild.
    slopes = np.maximum.accumulate(slopes[::-1])[::-1]
    return np.asarray(np.clip(slopes / slopes.max(), _MIN_CORRELATION, 1) if slopes.max() > 0 else np.ones(len(slopes)))


def train_encoder(spectrum: Spectrum, words: int, scanned_rows: float, seed: int) -> Encoder:
    """Return an encoder of `words` words a row, for searches that scan about `scanned_rows` rows."""
    width = len(spectrum.axes)
    rates = np.bincount(_order_words(spectrum, TRELLIS, MAX_RATE)[0][:words], minlength=-(-width // GROUP))
    used = np.flatnonzero(rates)
    rates, scanned = rates[used].tolist(), _choose_scanned(spectrum, rates, scanned_rows)[used].tolist()
    slopes, spreads, _ = zip(*map(quantizer_of, rates, scanned), strict=True)
    panels, _ = pack_matrix(np.vstack([_mixed_axes(spectrum, group, seed) for group in used.tolist()]))
    rounded = unpack_matrix(panels, len(used) * GROUP, width).astype(np.float32)
    deviations = np.sqrt(spectrum.variances @ np.square(product(spectrum.axes, dual_basis(rounded))))
    importance = _by_group(np.square(product(rounded, spectrum.axes.T)) @ spectrum.query_variances * deviations**2)
    parts = (
        (deviations / np.repeat(spreads, GROUP)).astype(np.float32),
        np.column_stack([rates, scanned, slopes]).astype(np.int32),
        np.concatenate(list(map(_plane_weights, rates, scanned))).astype(np.float32),
    )
    codebook = Codebook(*map(read_only, (panels, *parts)))
    return Encoder(codebook, width, importance / importance.sum(), _correlations(spectrum, used))


def coarse_error(spectrum: Spectrum, codebook: Codebook) -> float:
    """Return about the standard error of a coarse product, for a scale of 1 and a query's offset of length 1."""
    groups = codebook.groups[:, SCANNED]
    errors = np.ones(len(weights := _by_group(spectrum.variances * spectrum.query_variances)))
    errors[: len(groups)] = np.array([1, *(quantizer.error for quantizer in SCALAR)])[groups]
    left = errors @ weights / weights.sum()
    return sqrt(left * (1 - left) * weights.sum() / spectrum.variances.sum() / spectrum.query_variances.sum())
