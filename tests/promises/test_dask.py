"""On a real cluster of worker processes, on loopback."""

import os
import pickle
from pathlib import Path
from unittest import mock

import dask.array as da
import dask.bag
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster
from oracles import assert_true_certificate, distances, structured
from scipy.spatial.distance import pdist

import lowdist
from lowdist import InputError, Projection, Sketch, audit, reduce
from lowdist.codecs.entropy import fitting
from lowdist.compression import distributed
from lowdist.compression.compressed import data_of

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def client():
    with (
        mock.patch.dict(os.environ),  # Dask sets OPENBLAS_NUM_THREADS, which later subprocesses would inherit.
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def rows():
    values = structured(np.random.default_rng(5), 700, 140, np.float32)
    values[650:] = values[:50]
    return values


def test_transform_is_lazy_and_equal(client, rows):
    for mapping in (Projection(140, 70), reduce(rows, dim=9, method="pca", normalize=True).map):
        for chunks in ((300, -1), (97, 33)):
            images = mapping.transform(da.from_array(rows, chunks=chunks))
            assert isinstance(images, da.Array) and (images.shape, images.dtype) == ((700, mapping.dim), np.float32)
            assert (images.compute() == mapping.transform(rows)).all()
    lazy = da.from_array(rows, chunks=(300, -1))
    assert (
        Projection(140, 9).transform(lazy[lazy[:, 0] > 0]).compute()
        == Projection(140, 9).transform(rows[rows[:, 0] > 0])
    ).all()
    lazy[400, 3] = np.nan
    for work in (Projection(140, 9).transform(lazy).compute, lambda: audit(lazy, rows)):
        with pytest.raises(InputError, match="row 400, column 3"):
            work()


def test_audit_equals_the_local_one(client, rows):
    coords = Projection(140, 20).transform(rows)
    lazy = da.from_array(rows, chunks=(111, 50)), da.from_array(coords, chunks=(400, 7))
    assert_true_certificate(audit(*lazy, norm="l1"), distances(rows), distances(coords, "l1"))
    assert audit(*lazy).distortion == audit(rows, coords).distortion
    sampled, ratios = audit(*lazy, max_pairs=20_000), distances(coords[:650]) / distances(rows[:650])
    assert not sampled.exhaustive and 10_000 < sampled.pairs <= 20_000
    assert np.mean((ratios > sampled.expansion) | (ratios * sampled.contraction < 1)) <= sampled.share_outside < 1e-3


def test_the_rows_never_gather_on_the_client(client, rows, monkeypatch):
    arrived, gather = [], Client.gather

    def spy(self, *arguments, **options):
        arrived.append(len(pickle.dumps(result := gather(self, *arguments, **options))))
        return result

    monkeypatch.setattr(Client, "gather", spy)
    audit(da.from_array(rows, chunks=100), da.from_array(rows[:, :9], chunks=100), queries=0)
    assert sum(arrived) < 40_000 < rows.nbytes / 4  # The worst pairs come back, and then their rows.


def test_a_worker_that_dies_midway_changes_nothing(client, rows, tmp_path):
    def dying(block, block_id=None):
        if block_id[0] == 4 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    lazy = da.from_array(rows, chunks=(100, -1)).map_blocks(dying, meta=rows[:0])
    assert_true_certificate(audit(lazy, rows[:, :30]), distances(rows), distances(rows[:, :30]))
    assert (tmp_path / "died").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pca", "eps": 0.4},
        {"method": "sign", "eps": 0.8, "effort": "fast"},
        {"dim": 20, "effort": "fast"},
        {"method": "hadamard", "dim": 70},
    ],
)
def test_reduce(options, client, rows):
    result, local = (
        reduce(da.from_array(rows[:650], chunks=(200, -1)), **options),
        reduce(rows[:650], **{"method": "pca", **options}),
    )
    assert isinstance(result.coords, da.Array) and result.method == local.method
    assert_true_certificate(result.certificate, distances(rows[:650]), distances(result.coords.compute()))
    assert result.certificate.eps <= options.get("eps", 1.2 * local.certificate.eps) and result.dim <= 1.15 * local.dim
    if result.method != "pca":
        assert (result.map, result.certificate.eps) == (local.map, local.certificate.eps)


def test_reduce_stays_inside_the_span(client, rng):
    flat = rng.standard_normal((300, 3)) @ rng.standard_normal((3, 50))
    result = reduce(da.from_array(flat, chunks=100), method="gaussian", effort="fast")
    assert (result.dim, result.method) == (3, "exact")


def test_sketches_equal_the_local_ones(client, rng):
    keys, weights = rng.zipf(1.3, 5000), rng.standard_normal(5000)
    frame = dd.from_pandas(pd.DataFrame({"key": keys.astype(str), "weight": weights}), npartitions=4)
    for lazy, local in [
        ((da.from_array(keys, 400), da.from_array(weights, 900)), (keys, weights)),
        ((frame["key"], frame["weight"]), (keys, weights)),
        ((dask.bag.from_sequence(keys.tolist(), npartitions=3), 2), (keys, 2)),
    ]:
        ours, theirs = Sketch(), Sketch()
        ours.update(*lazy)
        theirs.update(*local)
        assert ours == theirs and str(ours.top(1)[0][0]) == str(theirs.top(1)[0][0])


def test_the_command_line(client, rows, cli):
    zarr.save_array("rows.zarr", rows)
    Path("parts").mkdir()
    frame = pd.DataFrame({"name": [f"r{at}" for at in range(700)], "vector": list(rows)})
    for at in range(12):
        frame[60 * at : 60 * at + 60].to_parquet(f"parts/part.{at}.parquet")
    expected, cluster = Projection(140, 70).transform(rows), ["--scheduler", client.scheduler.address]
    for source, target, where in [
        ("rows.zarr", "a.zarr", []),
        ("rows.zarr", "a.zarr", cluster),
        ("parts", "b.csv", []),
        ("parts", "b.parquet", cluster),
    ]:
        assert cli("apply", source, "--dim", 70, "-o", target, *where).code == 0
        assert (lowdist.read(target).array == expected).all()
    assert lowdist.read("b.parquet").labels == list(frame["name"])
    found = cli("audit", "parts", "a.zarr", "--json", "--report", "a.html", *cluster).json
    assert found["certificate"]["eps"] == audit(rows, expected).eps and found["most_expanded_labels"][0].startswith("r")
    assert (
        cli("reduce", "rows.zarr", "--dim", 30, "--method", "sparse", "--effort", "fast", "-o", "c.npy", *cluster).code
        == 0
    )
    assert (np.load("c.npy") == Projection(140, 30, family="sparse").transform(rows)).all()
    cli("sketch", "add", "parts", "--column", "name", "-o", "here.lowdist")
    cli("sketch", "add", "parts", "--column", "name", "-o", "there.lowdist", *cluster)
    assert lowdist.load("here.lowdist") == lowdist.load("there.lowdist") != Sketch()


@pytest.mark.parametrize("distance", ["euclidean", "dot"])
def test_a_compact_index_is_the_same_file(client, distance, tmp_path, monkeypatch):
    monkeypatch.setattr("lowdist.inputs.chunks._MIN_DASK_ROWS", 300)
    values = structured(np.random.default_rng(5), 2200, 40, np.float32)
    for name, given in (("local", values), ("dask", da.from_array(values, chunks=(411, 25)))):
        index = lowdist.CompactIndex(given[:1500], row_bytes=32, distance=distance)
        index.add(given[1500:])
        index.remove(positions=range(0, 2200, 9))
        index.tune(0.6, originals=given)
        index.save(tmp_path / name)
    assert (tmp_path / "local").read_bytes() == (tmp_path / "dask").read_bytes()
    values[1234, 7] = np.nan
    with pytest.raises(InputError, match="NaN at row 1234, column 7"):
        lowdist.CompactIndex(da.from_array(values, chunks=(411, -1)))


@pytest.fixture(scope="module")
def many_rows():
    rng = np.random.default_rng(6)
    values = structured(rng, 50, 24)[rng.integers(50, size=9000)] + 0.4 * structured(rng, 9000, 24)
    values[8000:8200] = values[:200] + 10 ** rng.uniform(-6, -1, (200, 1)) * structured(rng, 200, 24)
    values[8900:] = values[100:200]
    return values.astype(np.float32)


@pytest.mark.parametrize(
    "request_",
    [
        {"eps": 0.3, "effort": "best"},
        {"eps": 0.3, "distance": "cosine", "ignore_below": 1e-3},
        {"row_bytes": 12},
        {"recall": 0.8, "distance": "dot", "queries": structured(np.random.default_rng(7), 400, 24)},
    ],
    ids=lambda request: "-".join(request),
)
def test_compress_on_the_workers_gives_the_same_bytes_and_claims(client, many_rows, request_, monkeypatch):
    local = lowdist.compress(many_rows, **request_)
    # So that these few rows make several jobs, and are more than the samples that the client trains on.
    monkeypatch.setattr(distributed, "_MIN_NUMBERS", 10_000)
    gathered, part = [], distributed.ClusterOriginals.part
    monkeypatch.setattr(distributed.ClusterOriginals, "part", lambda *own: gathered.append(part(*own)) or gathered[-1])
    remote = lowdist.compress(da.from_array(many_rows, chunks=(1500, -1)), **request_)
    assert gathered and (remote.decode() == local.decode()).all() and str(remote) == str(local)
    assert data_of(remote).checksum == data_of(local).checksum


def test_the_client_of_compress_reads_only_samples(client, many_rows, monkeypatch):
    monkeypatch.setattr(fitting, "_NUMBERS_FOR_TABLES", 24_000)
    gathered, part = [], distributed.ClusterOriginals.part
    monkeypatch.setattr(distributed.ClusterOriginals, "part", lambda *own: gathered.append(part(*own)) or gathered[-1])
    small = lowdist.compress(da.from_array(many_rows, chunks=(1500, -1)), eps=0.3, max_pairs=10**6, ignore_below=1e-3)
    assert max(map(len, gathered)) <= 2100
    old, new = pdist(many_rows.astype(float)), pdist(small.decode().astype(float))
    found, is_kept = small.certificate, old >= 1e-3
    assert not found.exhaustive and found.ignored == np.count_nonzero(~is_kept)
    assert np.mean(np.abs((new[is_kept] / old[is_kept]) ** 2 - 1) > found.eps * (1 + 1e-9)) <= found.share_outside


def test_compress_on_the_workers_takes_few_rows_and_names_bad_ones(client, rows):
    for data in (rows, rows[:1], (rows[:40] > 0).astype(np.uint8)):
        assert str(lowdist.compress(da.from_array(data, chunks=(300, 50)))) == str(lowdist.compress(data))
    for value, cause in ((np.nan, "row 500, column 0"), (1e200, "row 500 .* too large"), (0, "row 500 .* all zeros")):
        bad = rows.astype(float)
        bad[500:] = value
        with pytest.raises(InputError, match=cause):
            lowdist.compress(da.from_array(bad, chunks=(300, -1)), distance="cosine")
