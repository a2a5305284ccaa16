"""The commands on files of bits. Every form of the same bits must give the distances of SciPy's `cdist`."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import lowdist
from lowdist.formats import pieces


def write_lines(path, lines):
    with (gzip.open if path.endswith(".gz") else open)(path, "wt") as file:
        file.writelines(f"{line}\n" for line in lines)


def hexes(bits):
    return [row.tobytes().hex() for row in np.packbits(bits, axis=1)]


def numbers(bits):
    return np.packbits(bits, axis=1).view(">u8")[:, 0].astype(np.uint64)


def names(bits):
    return [f"img{at}.jpg" for at in range(len(bits))]


def fps(bits):
    cells = (row.tobytes().hex() for row in np.packbits(bits, axis=1, bitorder="little"))
    return ["#FPS1", f"#num_bits={bits.shape[1]}", "#type=Test/1", *map("{}\t{}".format, cells, names(bits))]


def table(bits, cells, name="phash"):
    return {"file": names(bits), "width": [640] * len(bits), "md5": hexes(~np.hstack([bits, bits])), name: cells}


def as_csv(*given):
    return lambda path, bits: pd.DataFrame(table(bits, given[0](bits), *given[1:])).to_csv(path, index=False)


def as_parquet(cells):
    return lambda path, bits: pq.write_table(pa.table(table(bits, cells(bits))), path)


def as_jsonl(cells):
    def write(path, bits):
        columns = table(bits, cells(bits))
        write_lines(
            path, (json.dumps(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True))
        )

    return write


FORMS = {
    "bool.npy": np.save,
    "float.npy": lambda path, bits: np.save(path, bits.astype(float)),
    "packed.npy": lambda path, bits: np.save(path, np.packbits(bits, axis=1)),
    "uint64.npy": lambda path, bits: np.save(path, numbers(bits)),
    "int64.npy": lambda path, bits: np.save(path, numbers(bits).view(np.int64)),
    "hex.npy": lambda path, bits: np.save(path, hexes(bits)),
    "named.npz": lambda path, bits: np.savez(path, hashes=numbers(bits)),
    "sparse.npz": lambda path, bits: sparse.save_npz(path, sparse.csr_array(bits)),
    "hex.txt": lambda path, bits: write_lines(path, hexes(bits)),
    "prefixed.txt": lambda path, bits: write_lines(path, map(hex, numbers(bits))),
    "bin.txt": lambda path, bits: write_lines(path, map(bin, numbers(bits))),
    "bits.txt": lambda path, bits: write_lines(path, ("".join(map(str, row)) for row in bits.astype(int))),
    "sums.txt": lambda path, bits: write_lines(path, map("{}  {}".format, hexes(bits), names(bits))),
    "titled.csv": lambda path, bits: write_lines(
        path, ["Scan of 2024", "file,h", *map("{},{}".format, names(bits), hexes(bits))]
    ),
    "flags.csv": lambda path, bits: np.savetxt(path, bits, "%d", ","),
    "hex.csv": as_csv(hexes),
    "unnamed.csv": as_csv(hexes, "h"),
    "uint64.csv": as_csv(numbers),
    "int64.csv": as_csv(lambda bits: numbers(bits).view(np.int64)),
    "hex.parquet": as_parquet(hexes),
    "uint64.parquet": as_parquet(numbers),
    "int64.parquet": as_parquet(lambda bits: numbers(bits).view(np.int64)),
    "binary.parquet": as_parquet(lambda bits: list(map(bytes.fromhex, hexes(bits)))),
    "bytes.parquet": as_parquet(lambda bits: list(np.packbits(bits, axis=1))),
    "words.parquet": as_parquet(lambda bits: list(numbers(bits)[:, None])),
    "bool.parquet": as_parquet(list),
    "hex.jsonl": as_jsonl(hexes),
    "uint64.jsonl": as_jsonl(lambda bits: numbers(bits).tolist()),
    "bytes.jsonl": as_jsonl(lambda bits: np.packbits(bits, axis=1).tolist()),
    "names.json": lambda path, bits: Path(path).write_text(
        json.dumps(dict(zip(names(bits), hexes(bits), strict=True)))
    ),
    "molecules.fps": lambda path, bits: write_lines(path, fps(bits)),
    "molecules.fps.gz": lambda path, bits: write_lines(path, fps(bits)),
}


@pytest.fixture
def bits(rng):
    rows = rng.random((120, 64)) < 0.5
    rows[60:] = rows[:60] ^ (rng.random((60, 64)) < 0.06)
    rows[0, :9] = False
    rows[1] = np.unpackbits(np.frombuffer(bytes.fromhex("1234567890123456"), np.uint8))
    rows[2] = np.unpackbits(np.frombuffer(bytes.fromhex("12345678901234e5"), np.uint8))
    return rows


@pytest.mark.parametrize("name", FORMS)
def test_every_form_is_the_same_bits(cli, bits, name, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 700)
    FORMS[name](name, bits)
    np.save("plain.npy", bits[::-1])
    table = np.rint(64 * cdist(bits, bits[::-1], "hamming"))
    found = cli("search", "plain.npy", name, "--distance", "hamming", "-k", 3, "--json")
    assert found.code == 0, found.err
    assert found.json["distances"] == np.sort(table)[:, :3].tolist()
    is_plain = name.endswith((".npy", ".npz")) or name in (
        "hex.txt",
        "prefixed.txt",
        "bin.txt",
        "bits.txt",
        "flags.csv",
    )
    assert found.json["queries"][5] == (5 if is_plain else "img5.jpg")
    leaks = cli("duplicates", "plain.npy", "--against", name, "--distance", "hamming", "--radius", 4, "--json").json
    assert [leak["matches"] for leak in leaks["leaks"]] == (table <= 4).sum(axis=0).tolist()
    line = ["duplicates", "--distance", "tanimoto", "--similarity", 0.9, "--json"]
    kept = cli(*line, name, *["--write-kept", "kept.parquet"] * (name != "sparse.npz")).json["keep"]
    close = np.triu(cdist(bits, bits, "jaccard") <= 0.1 + 1e-12, 1)
    assert kept == np.flatnonzero(~close.any(axis=0)).tolist() != list(range(120))
    if name != "sparse.npz":
        assert cli("search", "plain.npy", "kept.parquet", "--distance", "hamming", "-k", 1, "--json").json[
            "indices"
        ] == [[table[at].argmin()] for at in kept]


def test_fps_files_agree_with_rdkit(cli):
    from rdkit import Chem, DataStructs
    from rdkit.Chem.MACCSkeys import GenMACCSKeys

    smiles = ["CC(=O)Oc1ccccc1C(=O)O", "OC(=O)c1ccccc1O", "CCO", "OCC", "Cn1cnc2c1c(=O)n(C)c(=O)n2C"]
    rows = [GenMACCSKeys(Chem.MolFromSmiles(text)) for text in smiles]
    lines = [f"{DataStructs.BitVectToFPSText(row)}\tname {at}\t{smiles[at]}" for at, row in enumerate(rows)]
    write_lines("a.fps", lines := ["#FPS1", "#num_bits=167", "#type=RDKit-MACCS", *lines])
    assert "5 rows of 167 bits" in cli("index", "a.fps", "-o", "a.lowdist").out
    expected = DataStructs.BulkTanimotoSimilarity(rows[0], rows)
    for index in (lowdist.load("a.lowdist"), lowdist.Index(lowdist.read("a.fps"), distance="tanimoto")):
        assert 1 - index.search(rows[0]).distances == pytest.approx(sorted(expected)[::-1])
    found = cli("search", "a.lowdist", "a.fps", "--similarity", expected[1], "--distance", "tanimoto", "--json").json
    assert (found["labels"][0], found["similarities"][0]) == (["name 0", "name 1"], [1, pytest.approx(expected[1])])
    cli("duplicates", "a.fps", "--similarity", 1, "--write-kept", "b.fps")
    assert Path("b.fps").read_text().splitlines() == [line for line in lines if "name 3" not in line]


def test_adding_to_an_index_of_bits(cli, bits):
    FORMS["hex.csv"]("a.csv", bits[:50])
    FORMS["uint64.parquet"]("b.parquet", bits[50:])
    cli("index", "a.csv", "--distance", "hamming", "-o", "a.lowdist")
    assert cli("index", "b.parquet", "--upsert", "-o", "a.lowdist", "--json").json["replaced"] == 50
    np.save("one.npy", np.packbits(bits[77]))
    write_lines("one.txt", hexes(bits[77:78]))
    for name in ("one.npy", "one.txt"):
        found = cli("search", "a.lowdist", name, "-k", 1, "--json").json
        assert (found["labels"], found["distances"]) == ([["img27.jpg"]], [[0]])


def test_search_by_cosine_similarity(cli, rng):
    np.save("rows.npy", rows := rng.standard_normal((80, 4)))
    np.save("queries.npy", 3 * rows[:9])
    table = 1 - cdist(rows[:9], rows, "cosine")
    found = cli("search", "rows.npy", "queries.npy", "--similarity", 0.8, "--json").json
    for own, indices, similarities in zip(table, found["indices"], found["similarities"], strict=True):
        assert indices == np.argsort(-own)[: (own >= 0.8).sum()].tolist()
        assert similarities == pytest.approx(own[indices])
    assert cli("search", "rows.npy", "queries.npy", "--similarity", 1, "--json").json["indices"] == [
        [at] for at in range(9)
    ]


A, B = "ffd7918181c9ffff", "0018243c7e5a1800"


@pytest.mark.parametrize(
    ("name", "lines", "message"),
    [
        ("a.csv", ["file,phash", f"a,{A}", f"b,{B[2:]}", f"c,{A}"], "a.csv, line 3, column 'phash': its length is 14"),
        ("a.csv", ["file,phash", f"a,{A}", "b,", f"c,{A}"], "a.csv, line 3, column 'phash': the bits are missing"),
        ("a.csv", [f"a,{A[:-1]}z", f"b,{B}", f"c,{A}"], "a.csv, line 1, column 1: 'ffd7918181c9fffz' is not hex"),
        ("a.csv", ["a,", f"b,{B}", f"c,{A}"], "a.csv, line 1, column 1: the bits are missing"),
        ("a.jsonl", [json.dumps({"id": at, "phash": own}) for at, own in enumerate([A, None, B])], "a.jsonl, line 2, "),
        (
            "a.fps",
            ["#FPS1", f"{A}\ta", f"{B}00\tb", f"{B}\tc"],
            "a.fps, line 3, '0018243c7e5a180000' is not the 16 hex",
        ),
        ("a.fps", ["#num_bits=12", "ff0f\ta", "ff1f\tb", "0000\tc"], "line 3, a bit is set beyond the 12"),
        ("a.fps", [f"{A}\ta", f"{B}\tb", A], "line 3, the id after the fingerprint is missing"),
    ],
)
def test_a_bad_hash_is_refused_or_skipped(cli, name, lines, message):
    write_lines(name, lines)
    line = ["duplicates", name, "--distance", "hamming", "--radius", 0, "--json"]
    result = cli(*line)
    assert result.code == 2
    assert message in result.err
    assert cli(*line, "--skip-invalid").json["rows"] == 2


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["phash,dhash", f"{A},{B}", f"{B},{A}"], "", "several columns of bits: column 'phash', column 'dhash'"),
        (["x,y", "0.5,1", "0,1"], "", "a.csv has 0.5 at row 0, column 0"),
        (["id,phash", "a,1.8e19", "b,1.2e18"], "", "A float has lost the last bits"),
        (["file,simhash", "c,6795241677527040"], "", "may be hex or decimal"),
        (["file,text", "c,d"], "", "no column that looks like hashes"),
        (["phash", A, B], "--normalize", "Bits cannot be normalized"),
        (["phash", A, B], "--compact", "For hamming, leave out --compact"),
    ],
)
def test_what_is_not_bits(cli, lines, options, message):
    write_lines("a.csv", lines)
    result = cli("index", "a.csv", "--distance", "hamming", "-o", "a.lowdist", *options.split())
    assert result.code == 2
    assert message in result.err


def test_lists_of_ids_are_not_taken_for_packed_bits(cli):
    pq.write_table(pa.table({"tokens": pa.array([[1, 2, 2000], [2000, 2, 1]], pa.list_(pa.uint32()))}), "a.parquet")
    assert "look like ids" in cli("duplicates", "a.parquet", "--distance", "jaccard", "--radius", 0).err


def test_hashes_of_another_length_are_refused(cli):
    write_lines("a.txt", [A, B])
    write_lines("b.txt", [A + B, B + A])
    for line in (
        ["search", "a.txt", "b.txt"],
        ["duplicates", "a.txt", "--against", "b.txt"],
        ["duplicates", "a.txt", "b.txt"],
    ):
        result = cli(*line, "--distance", "hamming", "--radius", 1)
        assert result.code == 2
        assert "b.txt, column 0 has rows of 128 bits, but 64 are expected" in result.err
