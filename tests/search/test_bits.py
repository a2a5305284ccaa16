import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from oracles import assert_exact_index
from scipy import sparse

import lowdist
from lowdist import Index, InputError
from lowdist.search.binary import hashing

pytestmark = pytest.mark.kernels_only


def bit_table(queries, rows, distance):
    shared = queries.astype(np.float32) @ rows.T.astype(np.float32)
    either = (queries.sum(axis=1)[:, None] + rows.sum(axis=1) - shared).astype(np.float64)
    return either - shared if distance == "hamming" else (either - shared) / np.maximum(either, 1)


def families(rng, count, dim, density, flips=3):
    """Rows in small families of near copies, with some empty ones."""
    rows = (rng.random((count // 3 + 1, dim)) < density * rng.uniform(0.5, 1.5, (count // 3 + 1, 1)))[
        rng.integers(count // 3 + 1, size=count)
    ]
    rows ^= rng.random(rows.shape) < flips / dim * rng.random((count, 1))
    rows[rng.integers(count, size=3)] = False
    return rows


@pytest.mark.parametrize("distance", ["hamming", "jaccard"])
@pytest.mark.parametrize(("dim", "density"), [(1, 0.5), (13, 0.4), (64, 0.5), (166, 0.2), (256, 0.5), (2048, 0.02)])
@pytest.mark.parametrize("count", [1, 33, 700])
def test_every_search_equals_brute_force(rng, distance, dim, density, count, tmp_path):
    both = families(rng, count + 40, dim, density)
    radii = (0, 2.5, dim // 8, 1e30) if distance == "hamming" else (0, 0.25, 0.5, 1)
    assert_exact_index(both[40:], both[:40], distance, bit_table, radii[: 4 - (count > 100)], tmp_path)


@pytest.mark.parametrize(("dim", "density", "radius"), [(64, 0.5, 0), (64, 0.5, 4), (100, 0.1, 3), (1024, 0.03, 2)])
@pytest.mark.parametrize("extra_parts", [1, 2, 3])
def test_hash_tables_miss_no_pair_and_repeat_none(rng, dim, density, radius, extra_parts, monkeypatch, tmp_path):
    def plan(rows, width, radius, is_join):
        return hashing.Plan(
            hashing._masks(np.arange(64 * rows.shape[1]), rows.shape[1], radius + extra_parts, radius), 0, 0
        )

    monkeypatch.setattr("lowdist.search.binary.contents.choose_plan", plan)
    both = families(rng, 500, dim, density)
    assert_exact_index(both[50:], both[:50], "hamming", bit_table, [radius], tmp_path)


def test_many_hashes_are_joined_and_searched_by_tables(rng, monkeypatch):
    hashes = rng.integers(2**64, size=60_000, dtype=np.uint64)
    hashes[-300:] = hashes[:300] ^ (np.uint64(15) << rng.integers(61, size=300, dtype=np.uint64))
    hashes[-1] = hashes[299] ^ np.uint64(31)
    monkeypatch.setattr("lowdist.search.binary.contents.scan", None)
    index = Index(hashes, distance="hamming")
    assert [group.tolist() for group in index.duplicates(4)] == [[at, 59_700 + at] for at in range(299)]
    found = index.within(hashes[:5000], 4).indices
    assert [own.tolist() for own in found] == [[at] + [59_700 + at] * (at < 299) for at in range(5000)]


def test_a_great_many_copies_make_one_group():
    hashes = np.append(np.zeros(200_000, np.uint64), np.uint64([3, 2**63 - 1]))
    assert [len(group) for group in Index(hashes, distance="hamming").duplicates(2)] == [200_001]


def test_a_similarity_at_the_threshold_is_included():
    for shared, either in [(4, 5), (9, 10), (7, 10), (17, 20), (19, 20)]:
        rows = np.arange(32) < np.array([[shared], [either]])
        for form in (np.asarray, sparse.csr_array):
            index = Index(form(rows), distance="tanimoto")
            assert (len(index.duplicates(1 - shared / either)), index.distance) == (1, "jaccard")
            assert index.within(rows[0], 1 - shared / either).indices.tolist() == [0, 1]
            assert index.duplicates(1 - shared / either - 1e-12) == []


def hex_text(bits):
    return [row.tobytes().hex() for row in np.packbits(bits, axis=1)]


def rdkit_vectors(bits):
    structs = pytest.importorskip("rdkit.DataStructs")
    return [structs.CreateFromBitString("".join(map(str, row.astype(int)))) for row in bits]


FORMS = {
    "bool": lambda bits: bits,
    "column-major": np.asfortranarray,
    "lists": lambda bits: bits.astype(int).tolist(),
    "floats": lambda bits: bits.astype(np.float32),
    "packed": lambda bits: np.packbits(bits, axis=1),
    "bytes": lambda bits: [row.tobytes() for row in np.packbits(bits, axis=1)],
    "hex": hex_text,
    "hex array": lambda bits: np.array(hex_text(bits)),
    "hex with 0x": lambda bits: ["0x" + text.upper() for text in hex_text(bits)],
    "bit strings": lambda bits: ["".join(map(str, row.astype(int))) for row in bits],
    "integers": lambda bits: [int(text, 16) for text in hex_text(bits)],
    "uint64": lambda bits: np.array([int(text, 16) for text in hex_text(bits)], np.uint64),
    "int64": lambda bits: np.array([int(text, 16) for text in hex_text(bits)], np.uint64).view(np.int64),
    "uint16": lambda bits: np.packbits(bits, axis=1).view(">u2").astype("<u2"),
    "series": lambda bits: pd.Series(hex_text(bits)),
    "arrow": lambda bits: pa.array(hex_text(bits)),
    "frame": pd.DataFrame,
    "points": lambda bits: lowdist.Points(np.packbits(bits, axis=1)),
    "rdkit": rdkit_vectors,
}


@pytest.mark.parametrize("form", FORMS)
def test_all_forms_are_the_same_bits(rng, form):
    bits = rng.random((30, 64)) < 0.5
    given, expected = FORMS[form](bits), np.sort(bit_table(bits, bits, "hamming"))[:, :3]
    index, plain = Index(given, distance="hamming"), Index(bits, distance="hamming")
    assert (index.dim, len(index)) == (64, 30)
    for one, queries in ((index, bits), (plain, given), (plain, sparse.csr_array(bits))):
        assert (one.search(queries, 3).distances == expected).all()
    if isinstance(given, list | np.ndarray):
        assert plain.search(given[7], 3).distances.tolist() == expected[7].tolist()


def test_labels_and_a_copy(rng):
    series = pd.Series(["ff00", "ff01", "00ff"], index=["a", "b", "c"])
    index = Index(series, distance="hamming")
    index.upsert("0000", ["a"])
    assert pickle.loads(pickle.dumps(index)).search("0001", 3).labels.tolist() == ["a", "c", "b"]
    words = np.zeros((2, 1), np.uint64)
    index = Index(words, distance="hamming")
    words[:] = 7
    assert index.search(0, 1).distances.tolist() == [0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.array([[0.5, 1]]), "0.5 at row 0, column 0"),
        (np.array([[0, 1], [1, 2]]), "2 at row 1, column 1"),
        (np.array([[1, np.nan]]), "nan at row 0"),
        (["ff", "f"], "row 1 .* has 1 hex|row 1 .* has 1 characters"),
        (["ff", "fg"], "row 1 .* 'fg'"),
        (["ff", None], "row 1 .* missing"),
        (["ff", 7], "row 1 .* int"),
        ([1, 2**64], "row 1 .* 64 bits"),
        ([b"ab", b"c"], "row 1 .* 1 bytes"),
        (np.array([b"a\0", b"bc"]), "trailing zeros"),
        ([str(10**19 + 999_331 * at) for at in range(20)], "decimal"),
        (np.array([1.8e19, 3.0]), "single row"),
        ("ff00", "single row"),
        ({"ff"}, "not rows of bits"),
        (pd.DataFrame({"id": [1, 2], "hash": ["ff", "00"]}), "several kinds"),
        (np.zeros((3, 0), bool), "no bits"),
    ],
)
def test_what_is_not_bits_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        Index(rows, distance="hamming")


def test_queries_of_another_width_are_refused():
    index = Index(np.zeros((3, 166), bool), distance="jaccard")
    assert index.search(np.zeros(21, np.uint8), 1).distances.tolist() == [0]
    for queries in (np.zeros((2, 165), bool), np.zeros((2, 166), np.uint8), "ff"):
        with pytest.raises(InputError, match="166 are expected"):
            index.search(queries)
