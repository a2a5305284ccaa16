"""The codec of `CompactIndex`: its quantizers against rate-distortion theory, and its kernels against NumPy."""

import numba
import numpy as np
import pytest

from lowdist.codecs.planes._encode_kernels import encode_rows
from lowdist.codecs.planes._scan_kernels import BATCH, BLOCK, fine_products, scan_block
from lowdist.codecs.planes.codebook import Codebook
from lowdist.codecs.planes.encoding import FINE, dual_basis
from lowdist.codecs.planes.training import fit_spectrum, train_encoder
from lowdist.codecs.planes.trellis import GROUP, MAX_RATE, SCALAR, TRELLIS
from lowdist.search.compact.segment import Batch, arrange, empty_segment
from lowdist.simd import lookups
from lowdist.simd.vectors import features_of

pytestmark = pytest.mark.kernels_only
FEATURES = features_of(numba.core.registry.cpu_target.target_context)
LLOYD_MAX = (0.3634, 0.1175, 0.03454, 0.009497, 0.002499)  # The least errors of scalar quantizers (Max, 1960).


def quantization_error(rate, scanned, quantizer):
    groups = np.tile(np.int32([rate, scanned, quantizer.slope]), (16, 1))
    rows = np.random.default_rng(rate).standard_normal((300, 16 * GROUP))
    rows = (rows / np.sqrt(np.mean(rows**2, axis=1, keepdims=True))).astype(np.float32)
    words, ones = np.empty((len(rows), 16 * rate), np.uint32), np.ones(17, np.float32)
    weights, word_weights = ones[:16] / np.float32(16 * quantizer.spread**2), np.ones(16 * scanned, np.float32)
    encode_rows((rows, rows, rows), groups, word_weights, weights, ones, words, np.empty((len(rows), 5)))
    return np.mean((Codebook(None, None, groups, None).levels_of(words) / quantizer.spread - rows) ** 2)


@pytest.mark.parametrize("rate", range(1, MAX_RATE + 1))
def test_the_trellis_has_the_listed_error_which_is_below_any_scalar_quantizer(rate):
    error = quantization_error(rate, 0, TRELLIS[rate - 1])
    assert error == pytest.approx(TRELLIS[rate - 1].error, rel=0.15 if rate > 5 else 0.03)
    assert 4.0**-rate < error < (0.85 * LLOYD_MAX[rate - 1] if rate <= 5 else 2.5 * 4.0**-rate)  # They tend to 2.72.


@pytest.mark.parametrize("rate", [1, 2, 3])
def test_the_scalar_levels_are_those_of_lloyd_and_max(rate):
    assert quantization_error(rate, rate, SCALAR[rate - 1]) == pytest.approx(LLOYD_MAX[rate - 1], rel=0.02)


@pytest.mark.parametrize("shape", [(32, 100), (64, 64), (64, 33)])
def test_the_dual_basis_is_the_pseudo_inverse(shape, rng):
    axes = np.linalg.qr(rng.standard_normal((100, 100)))[0][: shape[0], : shape[1]]
    axes = np.linalg.svd(axes, full_matrices=False)
    matrix = axes[0] * rng.uniform(0.7, 1.4, min(shape)) @ axes[2]
    np.testing.assert_allclose(matrix @ dual_basis(matrix) @ matrix, matrix, atol=1e-5)


@pytest.mark.parametrize("width", [2, 33, 100])
def test_more_words_give_less_error_and_a_row_its_code_wherever_it_stands(width, rng):
    rows = (rng.standard_normal((4, 500, width)) / np.arange(1, width + 1)).astype(np.float32)
    spectrum, errors = fit_spectrum(rows[0], rows[1], rows[2], rows[2] + rows[3] / 2), []
    for words in (2, 4, 8):
        encoder = train_encoder(spectrum, words, 1000, 0)
        codes = encoder.encode(rows[3], encoder.project(0 * rows[3]))
        decoded = encoder.decode(codes.words) * codes.scales[:, [FINE]]
        errors.append(np.square(decoded - rows[3]).sum() / np.square(rows[3]).sum())
        assert (encoder.encode(rows[3, 21:24], encoder.project(0 * rows[3, :3])).words == codes.words[21:24]).all()
    assert 0.3 > errors[0] > 2 * errors[1] and (errors[1] > 2 * errors[2] or errors[2] < 1e-4)


def both_products(blocks, records, groups, weights, tables, slots, fine, coarse):
    words = blocks.shape[1] - 1
    for first in range(0, len(slots), BATCH):
        fine_products((blocks, words, records, records.shape[1]), (groups, len(groups)), weights, (slots, first), fine)
    for block in range(len(blocks)):
        terms = np.float32(0), np.float32(1), np.float32(0)
        scan_block((blocks, block, words), tables, terms, 0xFFFD, (coarse, block, np.float32(0)))


@pytest.mark.parametrize(("needs", "form"), lookups.LOOKUP_SETS, ids=[form.name for _, form in lookups.LOOKUP_SETS])
def test_every_instruction_set_gives_the_same_integers(needs, form, rng, monkeypatch):
    if not needs <= FEATURES and form is not lookups.lookup_set_for(FEATURES):
        pytest.skip(f"This processor lacks {needs - FEATURES}.")
    monkeypatch.setattr(lookups, "lookup_set_for", lambda features: form)
    groups = np.int32([[10, 3, 2400], [3, 3, 10115], [2, 1, 5529], [1, 1, 12288], [1, 0, 4811], [4, 0, 3209]])
    book, count = Codebook(None, None, groups, None), 3 * BLOCK
    words = rng.integers(0, 1 << 32, (count, book.words), np.uint32)
    words[0], words[1] = 0, 0xFFFFFFFF
    scanned, others = (np.ascontiguousarray(words[:, flags]) for flags in (book.is_scanned, ~book.is_scanned))
    lines = np.column_stack([np.full(count, 0x3F80), scanned])  # The scale is 1, and the constant 0.
    batch = Batch(np.zeros(count, int), np.arange(count), lines, np.pad(others.view(np.uint8), ((0, 0), (0, 5))))
    segment = arrange([(batch, np.arange(count))], empty_segment(1, scanned.shape[1], others.shape[1]), count)
    slots = rng.permutation(count)
    weights = rng.integers(-2000, 2000, len(groups) * GROUP).astype(np.int16)
    tables = rng.integers(0, 128, (scanned.shape[1], 2, 4, 16)).astype(np.uint8)
    fine, coarse = np.empty(count, np.int32), np.empty(count, np.float32)

    numba.njit(both_products)(segment.blocks, segment.records, groups, weights, tables.ravel(), slots, fine, coarse)

    assert (fine == book.levels_of(words[slots]).astype(np.int64) @ weights).all()
    octets, word, byte = scanned.view(np.uint8).reshape(count, -1, 4), *np.ogrid[: scanned.shape[1], :4]
    sums = (tables[word, 0, byte, octets & 15].astype(int) + tables[word, 1, byte, octets >> 4]).sum(axis=(1, 2))
    assert (coarse == np.where(np.arange(count) % BLOCK == 1, np.inf, sums)).all()
