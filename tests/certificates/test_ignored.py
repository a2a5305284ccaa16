"""`ignore_below`, against a list of all distances."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from lowdist.certificates.certify import certify
from lowdist.certificates.sweep import Comparison
from lowdist.neighbors import ignored
from lowdist.rulers.norms import ruler_for


def near_twins(count=1500, width=20):
    """Copies, near copies and distinct rows; and coordinates that wreck only the close pairs."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, width))[rng.integers(count // 2, size=count)]
    rows[::3] += 0.01 * rng.standard_normal(rows[::3].shape)
    rows[-count // 5 :] = rows[1]
    coords = np.round(rows * 8) / 8
    coords[-3:] += 0.02
    return rows, coords


def assert_true(certificate, before, after, limit):
    close = before < limit
    ratios = after[~close] / before[~close]
    assert (certificate.ignore_below, certificate.ignored) == (limit, close.sum())
    assert certificate.ignored_apart == pytest.approx(after[close].max(initial=0), rel=1e-9)
    assert certificate.expansion == pytest.approx(ratios.max(), rel=1e-9)
    assert certificate.contraction == pytest.approx(1 / ratios.min(), rel=1e-9)


@pytest.mark.parametrize("most_tiled", [0, 10**6])
@pytest.mark.parametrize("limit", [0.5, 4.0])
def test_close_pairs_are_left_out_and_counted(monkeypatch, most_tiled, limit):
    monkeypatch.setattr(ignored, "_MOST_TILED_ROWS", most_tiled)
    rows, coords = near_twins()
    comparison = Comparison(ruler_for(rows, "l2"), ruler_for(coords, "l2"), ignore_below=limit)
    certificate = ignored.with_ignored(certify(comparison, 10**9, 0.01, 0), rows, coords, limit)
    assert_true(certificate, pdist(rows), pdist(coords), limit)
