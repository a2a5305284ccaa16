"""The seeded maps against their definitions, written again in plain Python."""

import math

import numpy as np
import pytest
from oracles import MASK, key, word
from scipy import linalg, stats

from lowdist import Projection
from lowdist.runtime.randomness import words


def test_the_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert words(np.uint64(1234567), np.arange(4)).tolist() == published


def gaussian_entry(seed, row, column):
    state = word(key(seed, 1), column)
    uniform = ((word(state, 2 * row) >> 11) + 1) / 2**53
    angle = ((word(state, 2 * row + 1) >> 11) / 2**53 - 0.5) * math.pi
    return math.sqrt(-2 * math.log(uniform)) * math.sin(angle)


@pytest.mark.parametrize("seed", [0, 5, MASK])
def test_gaussian_entries(seed):
    expected = [[gaussian_entry(seed, r, c) / 6 for c in range(50)] for r in range(36)]
    np.testing.assert_allclose(Projection(50, 36, family="gaussian", seed=seed).matrix(), expected, atol=1e-15)


def test_gaussian_entries_are_normal():
    entries = Projection(2000, 100, family="gaussian").matrix() * 10
    assert stats.kstest(entries.ravel(), "norm").pvalue > 1e-4
    # Among 4,950 pairs of rows, a correlation of 5.6 standard errors has probability 1e-4.
    assert np.abs(np.corrcoef(entries) - np.eye(100)).max() < 5.6 / math.sqrt(2000)


@pytest.mark.parametrize(("family", "stream", "faces"), [("sign", 2, 2), ("achlioptas", 3, 6)])
def test_sign_entries(family, stream, faces):
    values = {0: 1, 1: -1}
    expected = [
        [values.get((word(word(key(3, stream), c), r) >> 8) * faces >> 56, 0) for c in range(40)] for r in range(9)
    ]
    np.testing.assert_allclose(
        Projection(40, 9, family=family, seed=3).matrix(), np.array(expected) * math.sqrt(faces / 18)
    )


@pytest.mark.parametrize(("dim", "entries"), [(5, 5), (100, 16), (300, 18)])
def test_sparse_entries(dim, entries):
    expected = np.zeros((dim, 30))
    for column in range(30):
        for entry in range(entries):
            bits = word(word(key(1, 4), column), entry)
            low, high = entry * dim // entries, (entry + 1) * dim // entries
            expected[low + ((bits >> 32) * (high - low) >> 32), column] = (-1) ** (bits & 1) / math.sqrt(entries)
    np.testing.assert_allclose(Projection(30, dim, family="sparse", seed=1).matrix(), expected)


@pytest.mark.parametrize(("in_dim", "dim"), [(20, 15), (200, 12)])
def test_orthogonal_is_gram_schmidt_of_the_gaussian_rows(in_dim, dim):
    rows = Projection(in_dim, dim, family="gaussian", seed=2).matrix()
    for r in range(dim):
        rows[r] -= rows[:r].T @ (rows[:r] @ rows[r])
        rows[r] /= np.linalg.norm(rows[r])
    np.testing.assert_allclose(
        Projection(in_dim, dim, family="orthogonal", seed=2).matrix(),
        rows * math.sqrt(in_dim / dim),
        atol=1e-12,
    )


@pytest.mark.parametrize(("in_dim", "dim", "block"), [(3, 2, 4), (100, 30, 128), (768, 100, 1024), (9000, 70, 4096)])
def test_hadamard_steps(in_dim, dim, block, rng):
    def signs(state, positions):
        return np.array([1 - 2 * (word(state, p) >> 63) for p in positions])

    def shuffled(stream, count):
        return sorted(range(count), key=lambda p: word(key(4, stream), p))

    x, lanes = rng.standard_normal(in_dim), min(16, block)
    padded = np.pad(x * signs(key(4, 5), range(in_dim)), (0, -in_dim % block))
    image = np.zeros(dim)
    for b, table in enumerate(padded.reshape(-1, block // lanes, lanes)):
        table = np.array([np.roll(table[line], v) for v, line in enumerate(shuffled(6, len(table)))])
        table = (
            linalg.hadamard(len(table)) @ table * signs(key(4, 7), range(block)).reshape(table.shape)
        ) @ linalg.hadamard(lanes)
        image += table.ravel()[shuffled(8, block)[:dim]] * signs(word(key(4, 9), b), range(dim))
    np.testing.assert_allclose(
        Projection(in_dim, dim, family="hadamard", seed=4).transform(x), image / math.sqrt(dim), atol=1e-11
    )
