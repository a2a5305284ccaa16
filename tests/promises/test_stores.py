"""Real stores load what the commands write, and find there the recall that was printed."""

import datetime
import decimal
import os
import pwd
import re
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psycopg
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import lowdist

MANUAL = (Path(__file__).parents[2] / "docs" / "guides" / "stores.md").read_text()
MEASURING = (Path(__file__).parents[2] / "docs" / "guides" / "evaluate.md").read_text()
ROWS, QUERIES, WIDTH, K = 2000, 200, 48, 10
TEXTS = ["007", "a\tb", "two\nlines\r\n", "back\\slash", "\\N", "\\.", "it's", "Zürich 東京", "", None]


@pytest.fixture(scope="module")
def server():
    """PostgreSQL on a socket in a folder of its own.

    It refuses to run as root, and another user may not reach the install. So `nobody` then runs a copy.
    """
    installed = Path(sys.prefix) / "postgres"
    if not installed.exists():
        pytest.skip("`make test` installs PostgreSQL and pgvector where it finds micromamba.")
    with tempfile.TemporaryDirectory() as name:
        folder, user = Path(name), "nobody" if os.geteuid() == 0 else None
        if user:
            for part in ("bin", "lib", "share"):
                shutil.copytree(installed / part, folder / "postgres" / part, symlinks=True)
            installed = folder / "postgres"
            for path in (folder, *folder.rglob("*")):
                os.lchown(path, pwd.getpwnam(user).pw_uid, -1)
        programs = installed / "bin"

        def run(program, *arguments):
            subprocess.run([programs / program, "-D", "data", *arguments], cwd=folder, user=user, check=True)

        def psql(script, encoding="utf8"):
            command = [programs / "psql", "-X", "-v", "ON_ERROR_STOP=1", "-d", f"{address} client_encoding={encoding}"]
            subprocess.run(command, input=script.encode(), check=True)

        address = f"host={folder} port=5432 user=postgres dbname=postgres client_encoding=utf8"
        run("initdb", "--auth=trust", "--encoding=utf8", "--no-locale", "--no-sync", "-U", "postgres")
        run("pg_ctl", "-w", "-l", "log", "-o", f"-h '' -k {folder} -p 5432 -F", "start")
        try:
            psql("CREATE EXTENSION vector;")
            yield SimpleNamespace(address=address, psql=psql)
        finally:
            run("pg_ctl", "-w", "-m", "immediate", "stop")


@pytest.fixture
def postgres(server):
    def load(printed, encoding="utf8"):
        server.psql(printed.partition("in psql:\n")[2].partition("\npgvector")[0].partition("\nTheir")[0], encoding)
        return connection

    with psycopg.connect(server.address, autocommit=True) as connection:
        yield load
        connection.execute("DROP TABLE IF EXISTS items")


@pytest.fixture
def data(cli, rng):
    """Rows of many lengths, and new queries with their true neighbours by cosine."""
    rows = rng.normal(size=(ROWS + QUERIES, WIDTH)) / np.arange(1, WIDTH + 1) ** 0.7
    rows = (rows * rng.uniform(0.5, 2, (len(rows), 1))).astype(np.float32)
    queries, rows, ids = rows[:QUERIES], rows[QUERIES:], 2**40 + 3 * rng.permutation(ROWS)
    parquet.write_table(pa.table({"id": ids, "title": TEXTS * (ROWS // 10), "embedding": list(rows)}), "in.parquet")
    return SimpleNamespace(rows=rows, queries=queries, ids=ids, nearest=ids[by_cosine(queries, rows)])


def by_cosine(queries, rows):
    rows = rows.astype(np.float64)
    return np.argsort(-(queries.astype(np.float64) @ rows.T) / np.linalg.norm(rows, axis=1), axis=1)[:, :K]


def reduced(cli, *options):
    request = ["--distance", "cosine", "--recall", 0.7, "--save-map", "map.lowdist"]
    done = cli("reduce", "in.parquet", *request, *options)
    assert done.code == 0, done.err
    return done


def recipe(store):
    """The manual's code, cut into what loads the store and what asks it for the `nearest` to a `vector`."""
    code = re.search(rf"## {store}\n.*?```py\n(.*?)```", MANUAL, re.DOTALL)[1]
    cut = re.search(r"^(query|nearest) =", code, re.MULTILINE).start()
    return code[:cut], code[cut:]


def assert_printed_recall(printed, data, store, names, id_of):
    load, ask = recipe(store)
    exec(load, names := {"lowdist": lowdist, **names})
    found = []
    for names["vector"] in data.queries:
        exec(ask, names)
        found.append([id_of(row) for row in names["nearest"]])

    def shares(truth):
        return np.array([len({*a} & {*b}) / K for a, b in zip(found, truth, strict=True)])

    mapping = lowdist.load("map.lowdist")
    assert mapping.dim < WIDTH
    assert shares(data.ids[by_cosine(mapping.transform(data.queries), mapping.transform(data.rows))]).mean() > 0.995
    kept = shares(data.nearest)
    noise = 3.3 * kept.std() / np.sqrt(QUERIES)  # Of these queries' mean: exceeded once in a thousand times.
    assert printed["low"] - noise <= kept.mean() <= printed["high"] + noise
    return names


@pytest.mark.parametrize(("dtype", "column"), [("float32", "vector"), ("float16", "halfvec"), ("int8", "halfvec")])
def test_pgvector(dtype, column, postgres, data, cli):
    printed = reduced(cli, "-o", "small.npy", "--dtype", dtype, "--json").json["recall"]
    done = cli("apply", "in.parquet", "map.lowdist", "-o", "small.copy", "--keep", "title")
    assert f"embedding {column}(" in done.out
    connection = postgres(done.out)
    held = connection.execute("SELECT id, title, embedding::real[]::float8[] FROM items").fetchall()
    expected = zip(data.ids.tolist(), TEXTS * (ROWS // 10), np.load("small.npy").tolist(), strict=True)
    assert sorted(held) == sorted(expected)
    assert_printed_recall(printed, data, "pgvector", {"connection": connection}, lambda row: row[0])


def test_postgres_holds_other_columns_as_they_were(postgres, cli):
    values = {
        "id": uuid.UUID(int=7).hex,
        "order": -3,
        'a "b"': 0.1,
        "flag": True,
        "when": datetime.datetime(2024, 2, 29, 1, 2, 3, 4, datetime.UTC),
        "day": datetime.date(2024, 2, 29),
        "hour": datetime.time(1, 2, 3),
        "took": datetime.timedelta(days=-2, microseconds=5),
        "price": decimal.Decimal("1.250"),
        "raw": b"\\\0\xff",
        "meta": {"tags": ['a"\\\n', "é"], "n": 2**60},
    }
    columns = {name: [value, None] for name, value in values.items()}
    columns["kind"] = pa.array(["x\ty", None]).dictionary_encode()
    parquet.write_table(pa.table({**columns, "v": [[1.0, 2.0], [3.0, 5.0]]}), "in.parquet")
    done = cli("apply", "in.parquet", "--dim", 2, "-o", "it's.copy", "--keep", "all")
    held = postgres(done.out).execute("SELECT * FROM items").fetchall()
    assert [row[:-1] for row in held] == [(*values.values(), "x\ty"), (None,) * len(columns)]


def copied(cli, columns, file="out.copy"):
    """What `apply` prints when it keeps these columns."""
    count = len(next(iter(columns.values())))
    feather.write_feather(pa.table({"id": range(count), **columns, "v": [[1.0, 2.0]] * count}), "in.arrow")
    return cli("apply", "in.arrow", "--columns", "v", "--dim", 2, "-o", file, "--keep", "all")


@pytest.mark.parametrize("encoding", ["utf8", "win1252", "sjis"])
def test_postgres_holds_text_whatever_the_client_encoding(encoding, postgres, cli):
    texts = [*TEXTS, "\ufeff a ", "\x1a\x1b\x7f\x85\u2028", "\U0001f600", "\\u0000", "long " * 30_000]
    done = copied(cli, {"title": texts, "tags": [[text] for text in texts]}, "~a\\b.copy")
    held = postgres(done.out, encoding).execute("SELECT title, tags FROM items ORDER BY id").fetchall()
    assert held == [(text, [text]) for text in texts]


def test_postgres_takes_any_column_name(postgres, cli):
    same = ["xmin_1", "XMIN", "oid", "a" * 63, 'tab\t"\\', "two\nlines", ":name", "a;b", "東京"]
    renamed = ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid", "a" * 64, "a" * 65, "é" * 40, "é" * 41]
    names = [*same, *renamed]
    done = copied(cli, {name: [at] for at, name in enumerate(names)})
    cursor = postgres(done.out).execute("SELECT * FROM items")
    assert cursor.fetchone()[1:-1] == tuple(range(len(names)))
    held = [column.name for column in cursor.description][1:-1]
    assert held[: len(same)] == same
    for old, new in zip(renamed, held[len(same) :], strict=True):
        assert f"called {old!r}, so the statement calls it {new!r}" in done.out


def test_postgres_holds_durations(postgres, cli):
    counts = [0, 1, -1, 3600, -86_401, 2**31, -(10**12) - 7]
    columns = {unit: pa.array(counts, pa.duration(unit)) for unit in ("s", "ms", "us")}
    columns["ns"] = pa.array([1000 * count for count in counts], pa.duration("ns"))
    columns["mixed"] = pa.array([(-14, 3, 1_500_000_000)] * len(counts), pa.month_day_nano_interval())
    connection = postgres(copied(cli, columns).out)
    for unit, ticks in {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**6}.items():
        held = connection.execute(f"SELECT extract(epoch FROM {unit}) * {ticks} FROM items ORDER BY id").fetchall()
        assert held == [(count,) for count in counts]
    assert connection.execute("SELECT mixed::text FROM items").fetchone() == ("-1 years -2 mons +3 days 00:00:01.5",)
    # Before version 15, PostgreSQL refuses a field beyond 32 bits.
    fields = re.findall(r"[0-9]+", re.sub(r"\[.*", "", Path("out.copy").read_text()))
    assert max(map(int, fields)) < 2**31


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (["a\0b"], "NUL character in column 'x'"),
        ({"deep": [{"text": "\\\0"}]}, "NUL character in column 'x'"),
        (datetime.timedelta(days=100_000_000), "too long for PostgreSQL's interval"),
        (pa.scalar(-719_400, pa.date32()), "a date in the year 0,"),
        (pa.scalar(2**62, pa.timestamp("us", "UTC")), "a date in the year 148108,"),
    ],
)
def test_what_postgres_would_refuse_is_not_written(value, words, cli):
    done = copied(cli, {"x": [value]})
    assert (done.code, words in done.err, Path("out.copy").exists()) == (2, True, False)


def test_lancedb_takes_dotted_names_as_the_manual_loads_them(cli):
    Path("in.jsonl").write_text('{"id": 1, "metadata": {"title": "a"}, "embedding": [1.5, 2.5, 3.5]}\n' * 2)
    done = cli("apply", "in.jsonl", "--dim", 2, "-o", "small.parquet", "--keep", "all")
    assert "LanceDB refuses a column whose name has a dot, such as 'metadata.title'" in done.err
    exec(recipe("LanceDB")[0], names := {})
    assert names["table"].to_arrow()["metadata_title"].to_pylist() == ["a", "a"]


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_lancedb(dtype, data, cli):
    printed = reduced(
        cli, "-o", "small.parquet", "--vector-column", "vector", "--keep", "all", "--dtype", dtype, "--json"
    ).json["recall"]
    table = assert_printed_recall(printed, data, "LanceDB", {}, lambda row: row["id"])["table"]
    assert table.to_arrow().to_pylist() == parquet.read_table("small.parquet").to_pylist()


def test_qdrant(data, cli):
    printed = reduced(cli, "-o", "small.jsonl", "--keep", "title", "--json").json["recall"]
    client = assert_printed_recall(printed, data, "Qdrant", {}, lambda point: point.id)["client"]
    assert [point.payload["title"] for point in client.retrieve("items", data.ids[:10].tolist())] == TEXTS
    client.close()


def evaluate_by_recipe(store, data, **names):
    """Run the manual's recipe for `evaluate`, and return its result and its function."""
    exec(
        re.search(rf"### {store}\n.*?```py\n(.*?)```", MEASURING, re.DOTALL)[1],
        names := names | {"lowdist": lowdist, "queries": data.queries},
    )
    return names["result"], names.get("search")


def shares_found(answers, truth):
    return [len({*found} & {*nearest}) / K for found, nearest in zip(answers, truth, strict=True)]


def test_evaluate_pgvector(server, postgres, data, cli):
    connection = postgres("")
    connection.execute(f"CREATE TABLE items (id bigint, embedding vector({WIDTH}))")
    connection.execute("CREATE TABLE queries (LIKE items)")
    for table, ids, rows in (("items", data.ids, data.rows), ("queries", np.arange(QUERIES) + 1, data.queries)):
        pairs = zip(ids.tolist(), map(str, rows.tolist()), strict=True)
        connection.cursor().executemany(f"INSERT INTO {table} VALUES (%s, %s)", list(pairs))
    connection.execute(
        "CREATE INDEX ON items USING hnsw (embedding vector_cosine_ops) WITH (m = 4, ef_construction = 8)"
    )
    connection.execute(settings := "SET enable_seqscan = off; SET hnsw.ef_search = 10;")
    result, search = evaluate_by_recipe("pgvector", data, connection=connection)
    expected = shares_found([[row[0] for row in search(query)] for query in data.queries], data.nearest)
    assert result.per_query.tolist() == expected and 0.2 < result.recall.value < 0.99 and not result.notes
    server.psql(settings + "\n" + re.search(r"```sql\n(.*?)```", MEASURING, re.DOTALL)[1])
    command = re.search(r"```sh\nlowdist (.*)", MEASURING)[1].split()
    assert cli(*command, "--json").json["per_query"] == expected
    connection.execute("DROP TABLE queries; SET hnsw.ef_search = 4")
    assert len(evaluate_by_recipe("pgvector", data, connection=connection)[0].short) == QUERIES


def test_evaluate_qdrant(data):
    """Local mode is brute force. So this checks the calls and the ids, and that deleted rows are missed."""
    from qdrant_client import QdrantClient, models

    client = QdrantClient(":memory:")
    client.create_collection("items", models.VectorParams(size=WIDTH, distance=models.Distance.COSINE))
    client.upload_collection("items", data.rows, ids=data.ids.tolist())
    result, search = evaluate_by_recipe("Qdrant", data, client=client)
    assert result.recall.value == 1 and result.to_dict()["rows"] == ROWS
    client.delete("items", data.ids[::5].tolist())
    result = lowdist.evaluate(data.rows, data.queries, search, distance="cosine", labels=data.ids)
    assert result.per_query.tolist() == (~np.isin(data.nearest, data.ids[::5])).mean(axis=1).tolist()


def test_evaluate_lancedb(data):
    import lancedb
    from lancedb.index import IvfPq

    vectors = pa.FixedSizeListArray.from_arrays(data.rows.ravel(), WIDTH)
    table = lancedb.connect("store").create_table("items", pa.table({"id": data.ids, "vector": vectors}))
    table.create_index("vector", config=IvfPq(distance_type="cosine", num_partitions=4, num_sub_vectors=6))
    result, search = evaluate_by_recipe("LanceDB", data, table=table)
    assert result.per_query.tolist() == shares_found(
        [search(query).to_pylist() for query in data.queries], data.nearest
    )
    assert 0.2 < result.recall.value < 0.99 and not result.notes


@pytest.mark.parametrize("kind", ["HNSW4", "IVF40,Flat"])
def test_evaluate_faiss(kind, data):
    import faiss

    index = faiss.index_factory(WIDTH, kind, faiss.METRIC_INNER_PRODUCT)
    index.train(data.rows)
    index.add(data.rows)
    result, _ = evaluate_by_recipe("faiss", data, index=index, rows=data.rows)
    truth = np.argsort(-data.queries.astype(np.float64) @ data.rows.T)[:, :K]
    assert result.per_query.tolist() == shares_found(index.search(data.queries, K)[1], truth)
    assert 0.2 < result.recall.value < 0.99
