"""Searching a `CompactIndex`: its kernel against NumPy, its filters, its labels and its files."""

import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from index_data import embeddings, recall_of, true_distances

import lowdist
from lowdist import CompactIndex, InputError
from lowdist.api.compact_index import contents_of
from lowdist.runtime.files.container import Saved, read_saved, write_for_commits
from lowdist.search.compact import segment as layout

ROWS, QUERIES = embeddings(6000), embeddings(400, seed=1)
TABLE = true_distances(QUERIES, ROWS)


@cache
def built(distance="euclidean"):
    return CompactIndex(ROWS, labels=[f"doc {at}" for at in range(len(ROWS))], distance=distance)


def fine_estimates(coded, queries):
    """The squared distances in the frame, by the formula on the page of the format."""
    model, segment, slots = coded.model, coded.runs[0].segment, np.argsort(coded.runs[0].segment.positions())
    book, placed = model.encoder.codebook, model.frame.place_queries(queries.astype(np.float64))
    codes = book.levels_of(segment.words_of(slots, book.is_scanned)) @ book.matrix(coded.dim)
    centres, scales = model.centroids.rows(coded.dim)[segment.lists_of(slots)], segment.fine_scales(slots)
    terms = np.array([int.from_bytes(row[segment.terms_at :][:5], "little") for row in segment.records[slots]])
    constants, leans = layout.from_leading_bits(terms >> 21, 13), layout.LEANS[terms & 63]
    lengths = np.linalg.norm(centres, axis=1)
    if model.centroids.is_precise:
        products = placed @ codes.T - (centres * codes).sum(axis=1)
    else:
        products = placed @ codes.T + leans * (placed @ centres.T / lengths - lengths)
    return true_distances(placed, centres) ** 2 + constants - 2 * scales * products


@pytest.mark.parametrize("k", [1, 10, 1000, 3000])
@pytest.mark.parametrize("kind", ["euclidean", "cosine", "dot", "precise"])
def test_with_every_list_and_a_wide_margin_it_finds_the_least_estimates(kind, k):
    coded = contents_of(CompactIndex(ROWS[:3000, :3]) if kind == "precise" else built(kind)).rows
    assert coded.model.centroids.is_precise == (kind == "precise")
    wide, queries = replace(coded, tuning=coded.tuning._replace(margin=1e6)), QUERIES[:20, : coded.dim]
    found = wide.search(queries.astype(np.float64), k, coded.lists, wide.everything, None)[0]
    estimates = fine_estimates(coded, queries)
    own = np.take_along_axis(estimates, found, 1)
    np.testing.assert_allclose(own, np.sort(estimates, axis=1)[:, :k], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
def test_distances_estimate_the_true_ones(distance):
    found, table = built(distance).search(QUERIES), true_distances(QUERIES, ROWS, distance)
    errors = found.distances - np.take_along_axis(table, found.indices, 1)
    assert np.abs(errors).mean() < 0.04 * table.std() and (np.diff(found.distances, axis=1) >= 0).all()


def test_batches_single_queries_and_threads_agree():
    index = built()
    batch = index.search(QUERIES)
    with ThreadPoolExecutor(4) as pool:
        singles = list(pool.map(index.search, QUERIES))
    for name in ("indices", "distances", "labels"):
        assert (np.array([getattr(one, name) for one in singles]) == getattr(batch, name)).all()
    assert batch.labels[0, 0] == f"doc {batch.indices[0, 0]}"
    assert (index.search(QUERIES[:3].tolist()).indices == batch.indices[:3]).all()


@pytest.mark.parametrize("k", [1, 100, 1000])
def test_another_k_has_no_cliff(k):
    assert recall_of(built().search(QUERIES, k).indices, TABLE) > (0.82 if k == 1 else 0.88)  # One result varies more.


def test_a_row_is_left_out_of_its_own_results():
    found, table = built().search(None, rerank=ROWS).indices[:300], true_distances(ROWS[:300], ROWS)
    np.fill_diagonal(table, np.inf)
    assert recall_of(found, table) > 0.9 and not (found == np.arange(300)[:, None]).any()


@pytest.mark.parametrize("count", [4000, 3000, 600, 60, 12])
@pytest.mark.parametrize("kind", ["random", "far off"])
def test_a_filter_keeps_the_recall(kind, count, rng):
    index = built()
    allowed = rng.choice(len(ROWS), count, replace=False) if kind == "random" else np.argsort(ROWS[:, 0])[:count]
    mask = np.isin(np.arange(len(ROWS)), allowed)
    found = index.search(QUERIES, allow=(prepared := index.filter(positions=allowed))).indices
    assert len(prepared) == count and found.shape == (400, 10) and mask[found].all()
    assert recall_of(found, np.where(mask, TABLE, np.inf)) > index.recall.value - 0.025
    for same in ({"allow": mask}, {"allow_labels": [f"doc {at}" for at in allowed]}):
        assert (index.search(QUERIES[:9], **same).indices == found[:9]).all()


def test_a_filter_of_few_rows_gives_what_exists(caplog):
    index = built()
    assert sorted(index.search(QUERIES[0], allow=[7, 5, 7]).indices) == [5, 7]
    assert index.search(QUERIES[:2], allow=[]).indices.shape == (2, 0)
    assert index.search(QUERIES[0], allow=[1, 2], allow_labels=["doc 2", "nobody"]).labels.tolist() == ["doc 2"]
    assert "No row has 1 of the labels to allow, first 'nobody'" in caplog.text
    assert sorted(index.search(QUERIES[0], allow=np.arange(len(ROWS)) % 2).indices) == [0, 1]
    assert "For a mask, give booleans" in caplog.text
    with pytest.raises(InputError, match="another index"):
        built("dot").search(QUERIES, allow=index.filter(positions=[1]))
    with pytest.raises(InputError, match="6000"):
        index.filter(positions=[6000])


def test_awkward_queries():
    queries = QUERIES[:50].copy()
    assert (
        len(set(built().search(queries[0] * 1e30).indices))
        == len(set(built("dot").search(0 * queries[0]).indices))
        == 10
    )
    queries[33] = 0
    with pytest.raises(InputError, match="row 33"):
        built("cosine").search(queries)
    queries[33] = np.inf
    with pytest.raises(InputError, match="row 33"):
        built().search(queries)
    with pytest.raises(InputError, match="47 columns"):
        built().search(queries[0, 1:])


@pytest.mark.parametrize("count", [0, 1, 2, 999])
@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
def test_few_rows_are_searched_exactly(count, distance):
    index, table = CompactIndex(ROWS[:count], distance=distance), true_distances(QUERIES, ROWS[:count], distance)
    found = pickle.loads(pickle.dumps(index)).search(QUERIES)
    assert (index.lists, index.recall.low) == (0, 1)
    assert (found.indices == np.argsort(table, axis=1)[:, :10]).all()
    np.testing.assert_allclose(found.distances, np.sort(table, axis=1)[:, :10], atol=1e-12)


@pytest.mark.parametrize("labels", [["007", 7, "7", "=1+1", "\udcff", 2**70], [5, -1, 2**62, 0, 1, 3]], ids=str)
def test_labels_come_back_as_they_were(labels, tmp_path):
    CompactIndex(np.eye(6), labels=labels).save(tmp_path / "index")
    index = lowdist.load(tmp_path / "index")
    assert index.search(np.eye(6), 1).labels.ravel().tolist() == labels == list(index.labels)
    assert index.positions_of(labels[::-1]).tolist() == [5, 4, 3, 2, 1, 0]
    with pytest.raises(InputError, match="No row has the label '5'"):
        index.positions_of(["5"])


def test_a_saved_or_pickled_index_answers_the_same_and_is_not_copied(tmp_path):
    index = built()
    index.save(path := tmp_path / "index.lowdist")
    loaded = lowdist.load(path)
    assert not contents_of(loaded).rows.runs[0].segment.blocks.flags.owndata
    others = sum(array.nbytes for name, array in read_saved(path).arrays.items() if name[:5] in ("label", "test_"))
    assert index.nbytes < path.stat().st_size - others < index.nbytes + 25_000
    loaded.save(path)
    for other in (loaded, lowdist.load(path), pickle.loads(pickle.dumps(loaded))):
        assert other.to_dict() == index.to_dict() and (other.decode([3, 1]) == index.decode()[[3, 1]]).all()
        assert (other.search(QUERIES).distances == index.search(QUERIES).distances).all()
    assert np.linalg.norm(index.decode() - ROWS) < 0.15 * np.linalg.norm(ROWS)


def test_a_flipped_bit_or_a_cut_is_refused_by_name(tmp_path, rng):
    built().save(path := tmp_path / "index.lowdist")
    whole = path.read_bytes()
    for entry in zipfile.ZipFile(path).infolist():
        damaged = bytearray(whole)
        damaged[whole.index(zipfile.ZipFile(path).read(entry), entry.header_offset) + entry.file_size - 1] ^= 1
        for content in (damaged, whole[: entry.header_offset + 40]):
            (tmp_path / "damaged").write_bytes(content)
            with pytest.raises(InputError, match="damaged is damaged"):
                lowdist.load(tmp_path / "damaged")


@pytest.mark.parametrize("width", [3, 48])
def test_damage_that_passes_the_checksums_never_crashes(width, tmp_path, rng):
    CompactIndex(ROWS[:1100, :width], labels=map(str, range(1100)), recall=0.7).save(path := tmp_path / "index")
    saved, refused = read_saved(path), 0
    for name, array in saved.arrays.items():
        noise = np.frombuffer(rng.bytes(array.nbytes), array.dtype).reshape(array.shape)
        for wrong in (noise, np.zeros_like(array), ~array.view(np.uint8), array[:-1], array[None]):
            write_for_commits(path, Saved(saved.kind, saved.parameters, {**saved.arrays, name: wrong}))
            try:
                with np.errstate(all="ignore"):
                    index = lowdist.load(path)
                    for options in ({}, {"allow": np.arange(50)}, {"rerank": ROWS[:1100, :width]}):
                        found = index.search(QUERIES[:5, :width], **options).indices
                        assert found.shape == (5, 10) and found.min() >= 0 and found.max() < 1100
                    index.upsert(ROWS[:40, :width], map(str, range(40)))
                    assert 0 <= index.recall.low <= 1
            except InputError:
                refused += 1
    assert refused > 2 * len(saved.arrays)
