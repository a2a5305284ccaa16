"""The recipe for a new metric, in `search/metrics.py`, followed for great-circle distance."""

import numpy as np
import pytest
from sklearn.metrics.pairwise import haversine_distances

import lowdist
from lowdist.distances.metrics import METRICS, Metric
from lowdist.search import metrics


class GreatCircle(metrics.SearchMetric):
    """Rows are a latitude and a longitude in radians. The arc grows with the chord between points of a sphere."""

    spec = Metric("great-circle", "great-circle distance", "the angle between two places")

    def prepare_rows(self, rows, name):
        latitude, longitude = rows.astype(np.float64).T
        flat = np.cos(latitude)
        return np.column_stack([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)])

    def prepared_dim(self, dim):
        return 3

    def to_distances(self, keys):
        return 2 * np.arcsin(np.minimum(keys / 2, 1))

    def max_key(self, radius):
        return 2 * np.sin(min(radius, np.pi) / 2) * (1 + 1e-12)

    def pruning_factor(self, slack):
        return 1.0


def test_a_metric_added_by_the_recipe_is_exact_everywhere(rng, tmp_path, monkeypatch):
    monkeypatch.setitem(METRICS, "great-circle", GreatCircle.spec)
    monkeypatch.setitem(metrics._CLASSES, "great-circle", GreatCircle)
    places, queries = (rng.uniform([-1.5, -np.pi], [1.5, np.pi], (count, 2)) for count in (600, 20))
    table, among = haversine_distances(queries, places), haversine_distances(places)
    np.fill_diagonal(among, np.inf)

    index = lowdist.Index(places[:500], distance="great-circle")
    assert (index.search(queries, 3).indices == table[:, :500].argsort()[:, :3]).all()
    index.add(places[500:])
    index.save(tmp_path / "places.lowdist")
    for each in (index, lowdist.load(tmp_path / "places.lowdist")):
        found = each.search(queries, 3)
        assert (found.indices == table.argsort()[:, :3]).all()
        assert found.distances == pytest.approx(np.sort(table)[:, :3])
        assert [len(row) for row in each.within(queries, 0.3).indices] == (table <= 0.3).sum(axis=1).tolist()
        assert (each.search(None, 1).indices[:, 0] == among.argmin(axis=1)).all()
        assert sum(map(len, each.duplicates(0.05))) == (among.min(axis=1) <= 0.05).sum()
    with pytest.raises(lowdist.InputError, match="distance"):
        lowdist.reduce(places, distance="great-circle")
