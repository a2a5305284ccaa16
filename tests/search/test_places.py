import numpy as np
import pandas as pd
import pytest
from oracles import assert_exact_index
from sklearn.metrics.pairwise import haversine_distances

import lowdist
from lowdist import Index, InputError

PARIS, LONDON = (48.8566, 2.3522), (51.5074, -0.1278)


def kilometres(queries, rows, distance=None):
    return 6371.0088 * haversine_distances(np.radians(queries, dtype=np.float64), np.radians(rows, dtype=np.float64))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("low", "high"), [((-90, -180), (90, 180)), ((88, 0), (90, 360)), ((-1, 179), (1, 181)), ((50, 8), (50.001, 8.001))]
)
def test_every_search_equals_brute_force(rng, low, high, dtype, tmp_path):
    both = rng.uniform(low, high, (420, 2)).astype(dtype)
    radii = np.quantile(kilometres(both, both), [0.005, 0.05]) * (1 + 1e-5)
    assert_exact_index(both[20:], both[:20], "haversine", kilometres, radii, tmp_path, 1e-6)


def test_one_place_under_several_coordinates():
    index = Index([[90, 0], [90, 77], [10, 180], [10, -180], [5, 350], [5, -10], [-90, 0]], distance="haversine")
    assert [group.tolist() for group in index.duplicates(0)] == [[0, 1], [2, 3], [4, 5]]
    assert index.within([90, 5], 1e9).distances[-1] == pytest.approx(np.pi * 6371.0088)


@pytest.mark.parametrize("names", [("lat", "lon"), ("Latitude", "Longitude"), ("pickup_lat", "lng"), ("y", "lon")])
def test_columns_are_found_by_name(names):
    frame = pd.DataFrame([PARIS, LONDON], columns=names, index=["Paris", "London"]).iloc[:, ::-1]
    wide = pd.DataFrame({"people": [2.1e6], "decimalLongitude": [PARIS[1]], "decimalLatitude": [PARIS[0]]})
    index = Index(frame, distance="haversine")
    for queries in (frame[:1], wide, [PARIS]):
        found = index.search(queries)
        assert (found.labels.tolist(), found.distances.round(1).tolist()) == ([["Paris", "London"]], [[0, 343.6]])


def test_notes(rng, caplog):
    Index(pd.DataFrame([PARIS, LONDON], columns=["lat", "lon"]))
    assert "'lat' and 'lon' look like places" in caplog.text
    Index(np.radians(rng.uniform(-80, 80, (50, 2))), distance="haversine")
    assert "If they are radians" in caplog.text
    caplog.clear()
    Index(pd.DataFrame([PARIS, LONDON], columns=["latency", "longest"]))
    Index(rng.uniform(-80, 80, (50, 2)), distance="haversine")
    assert not caplog.text


def test_what_is_no_place_is_refused():
    for rows, message in [([PARIS, (151.2, -33.9)], "row 1 .* latitude 151.2"), (np.ones((2, 3)), "3 columns")]:
        with pytest.raises(InputError, match=message):
            Index(rows, distance="haversine")
    with pytest.raises(InputError, match=r"queries: row 0 .* longitude 400"):
        Index([PARIS], distance="haversine").search([0, 400])
    for call in (lowdist.compress, lowdist.CompactIndex):
        with pytest.raises(InputError, match="distance"):
            call([PARIS, LONDON], distance="haversine")
