"""The LangChain store: LangChain's own suite, brute force, and crashes between the writes to its two files."""

import datetime
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.indexing import InMemoryRecordManager
from langchain_core.indexing import index as index_documents
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from langsmith import tracing_context

from lowdist import CompactIndex, InputError, TargetNotMet
from lowdist.langchain import LowdistVectorStore
from lowdist.langchain.database import Transaction

FROZEN = Path(__file__).parent / "frozen" / "0.3" / "langchain-store"


@pytest.fixture(autouse=True)
def no_tracing():
    """A retriever would send its calls to LangSmith if the developer's environment asked for that."""
    with tracing_context(enabled=False):
        yield


class Model(Embeddings):
    """A vector that depends only on the text, by whole-number arithmetic that is the same everywhere."""

    def __init__(self, width=16):
        self.width = width

    def embed_query(self, text):
        state, vector = zlib.crc32(text.encode()), []
        for _ in range(self.width):
            state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
            vector.append((state >> 44) / 2**19 - 1)
        return {"zeros": [0.0] * self.width, "nan": [np.nan] * self.width, "short": [1.0]}.get(text, vector)

    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]


MODEL = Model()


def numbered(count, start=0):
    return [Document(f"text {n}", id=str(n), metadata={"n": n, "group": n % 7}) for n in range(start, start + count)]


def ids(documents):
    return [document.id for document in documents]


def contents(store):
    """Every document that a search finds. Each must be stored with the vector of its own text."""
    found = store.similarity_search_with_score("query", k=1000)
    vectors = np.array(MODEL.embed_documents(["query", *(document.page_content for document, _ in found)]))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    assert [distance for _, distance in found] == pytest.approx(1 - vectors[1:] @ vectors[0], abs=1e-5)
    texts = {document.id: document.page_content for document, _ in found}
    assert len(found) == len(texts)
    return texts


def files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


class TestInMemory(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        return LowdistVectorStore(self.get_embeddings())


class TestOnDisk(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        return LowdistVectorStore(self.get_embeddings(), path=tmp_path / "store")


def test_a_small_store_answers_as_langchains_own_does():
    ours, theirs = (kind.from_documents(numbered(300), MODEL) for kind in (LowdistVectorStore, InMemoryVectorStore))
    for store in (ours, theirs):
        store.delete(["3", "4", "missing"])
        store.add_texts(["first", "second", "third"], [{"n": 1}, {"n": 2}, {"n": 3}], ids=["5", "new", "5"])
    for query in ("third", "first", "text 3"):
        for filter in (None, lambda own: own.metadata["n"] % 2, lambda own: own.metadata["n"] % 60 == 0):
            assert ours.similarity_search(query, 6, filter=filter) == theirs.similarity_search(query, 6, filter=filter)
            options = {"search_type": "mmr", "search_kwargs": {"k": 5, "lambda_mult": 0.3, "filter": filter}}
            assert ours.as_retriever(**options).invoke(query) == theirs.as_retriever(**options).invoke(query)


@pytest.mark.parametrize("distance", ["cosine", "euclidean", "dot"])
def test_scores(distance):
    store = LowdistVectorStore.from_documents(numbered(50), MODEL, distance=distance)
    rows, query = np.array(MODEL.embed_documents([f"text {n}" for n in range(50)])), np.array(MODEL.embed_query("q"))
    dots, lengths = rows @ query, np.linalg.norm(rows - query, axis=1)
    cosines = dots / np.linalg.norm(rows, axis=1) / np.linalg.norm(query)
    distances, scores = {
        "cosine": (1 - cosines, cosines.clip(0)),
        "euclidean": (lengths, 1 / (1 + lengths)),
        "dot": (-dots, 1 / (1 + np.exp(-dots))),
    }[distance]
    order = distances.argsort()
    for found, expected in [
        (store.similarity_search_with_score("q", 99), distances),
        (store.similarity_search_with_relevance_scores("q", 99), scores),
    ]:
        assert [int(document.id) for document, _ in found] == order.tolist()
        assert [score for _, score in found] == pytest.approx(expected[order], abs=1e-5)


VALUES = {"one": 1, "float": 1.0, "two": 2, "true": True, "text": "1", "none": None, "list": [1], "dict": {"a": 1}}


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        ({}, "one float two true text none list dict absent"),
        ({"x": 1}, "one float"),
        ({"x": True}, "true"),
        ({"x": None}, "none absent"),
        ({"x": [1]}, "list"),
        ({"x": [True]}, ""),
        ({"x": {"$eq": {"a": 1}}}, "dict"),
        ({"x": {"$ne": 1}}, "two true text none list dict absent"),
        ({"x": {"$gt": 1}}, "two"),
        ({"x": {"$gte": 1, "$lt": 2}}, "one float"),
        ({"x": {"$lte": "1"}}, "text"),
        ({"x": {"$in": {2, "1"}}}, "two text"),
        ({"x": {"$in": []}}, ""),
        ({"x": {"$nin": [1, 2, None]}}, "true text list dict"),
        ({"x": 1, "name": "one"}, "one"),
        ({"$or": [{"x": 2}, {"$and": [{"x": 1}, {"name": {"$ne": "one"}}]}]}, "two float"),
    ],
)
def test_filters(filter, expected):
    names, metadatas = [*VALUES, "absent"], [{"x": value, "name": name} for name, value in VALUES.items()]
    store = LowdistVectorStore.from_texts(names, MODEL, [*metadatas, {}], ids=names)
    assert set(ids(store.similarity_search("q", 20, filter=filter))) == set(expected.split())
    store.delete(filter=filter)
    assert set(contents(store)) == set(names) - set(expected.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": {"x": {"$regex": "a"}}}, "An operator in filter['x'] must be one of $eq, $ne"),
        ({"filter": {"x": {"gte": 1}}}, "Did you mean '$gte'?"),
        ({"filter": {"$not": {"x": 1}}}, "one of $and, $or; not '$not'"),
        ({"filter": {"$or": {"x": 1}}}, "must be a list of filters"),
        ({"filter": {"x": {"$in": "abc"}}}, "filter['x']['$in'] must be a list"),
        ({"filter": {"x": {"$gt": None}}}, "must be a number or text"),
        ({"filter": {"$and": []}}, "filter['$and'] is empty"),
        ({"filter": {"x": {}}}, "has no operator"),
        ({"filter": {"x": datetime.date(2000, 1, 1)}}, "filter['x'] is the date"),
        ({"filter": "x = 1"}, "filter must be a dict"),
        ({"where": {"x": 1}}, "no option 'where'"),
        ({"k": 0}, "k must be at least 1"),
    ],
)
def test_a_bad_search_is_refused_even_by_an_empty_store(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        LowdistVectorStore(MODEL).similarity_search("q", **options)


def test_a_repeated_filter_reads_only_new_documents(monkeypatch):
    store, seen, matching = LowdistVectorStore.from_documents(numbered(70), MODEL), [], Transaction.matching

    def counting(self, matches, start=0):
        return matching(self, lambda record: seen.append(record.id) or matches(record), start)

    def search():
        seen.clear()
        return {int(own.id) for own in store.similarity_search("q", 99, filter={"group": 0})}, len(seen)

    monkeypatch.setattr(Transaction, "matching", counting)
    assert search() == (set(range(0, 70, 7)), 70)
    assert search() == (set(range(0, 70, 7)), 0)
    store.add_texts(["leaves", "joins"], [{"group": 1}, {"group": 0}], ids=["0", "1"])
    store.delete(["7"])
    assert search() == ({1, *range(14, 70, 7)}, 2)


def test_a_filter_function_is_asked_anew_and_may_read_the_store():
    store, user = LowdistVectorStore.from_documents(numbered(70), MODEL), {}

    def is_allowed(document):
        return store.get_by_ids([document.id])[0].metadata["n"] == user["n"]

    for user["n"] in (1, 2):
        assert ids(store.similarity_search("q", 2, filter=is_allowed)) == [str(user["n"])]
    with pytest.raises(InputError, match="cannot change the store"):
        store.similarity_search("q", filter=lambda document: store.delete([document.id]))
    assert len(contents(store)) == 70


def test_a_store_that_has_trained_itself(tmp_path, caplog):
    LowdistVectorStore(MODEL, path=tmp_path, recall=0.8, queries=[f"sample {n}" for n in range(300)])
    store, reader = (LowdistVectorStore(MODEL, path=tmp_path) for _ in range(2))
    store.add_documents(numbered(3000))
    assert reader.index.lists == 0 and reader.similarity_search("q", filter={"group": 3})
    store.add_documents(numbered(1500, 3000))
    store.delete([str(n) for n in range(100)])
    store.add_documents(numbered(50, 100))
    store.tune(0.82)
    facts = reader.index.to_dict()
    assert (facts["exact"], facts["rows"], facts["queries"], facts["wanted_recall"]) == (False, 4400, "given", 0.82)

    numbers = np.arange(100, 4500)
    rows = np.array(MODEL.embed_documents([f"text {n}" for n in numbers]))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    for filter, allowed in [
        (None, numbers >= 0),
        ({"group": 3}, numbers % 7 == 3),
        ({"n": {"$lt": 110}}, numbers < 110),
    ]:
        shares = []
        for query in (f"query {n}" for n in range(100)):
            found = {int(own.id) for own in reader.similarity_search(query, 10, filter=filter)}
            assert len(found) == 10 and found <= set(numbers[allowed].tolist())
            true = numbers[allowed][np.argsort(-rows[allowed] @ MODEL.embed_query(query))[:10]]
            shares.append(len(found & set(true.tolist())) / 10)
        assert np.mean(shares) >= 0.82 - 3.1 * np.std(shares) / 10  # One false alarm in 1,000.
    assert reader.max_marginal_relevance_search("text 200")[0].id == "200"
    assert 0.9 < reader.similarity_search_with_relevance_scores("text 200")[0][1] <= 1
    LowdistVectorStore(MODEL, path=tmp_path, recall=0.8)
    assert "has recall=0.82, so recall=0.8 is not used" in caplog.text


def test_documents_come_back_unchanged(tmp_path):
    metadata = {"": [1, 1.0, True, None, -0.0, 2**70, 1e-320], "é\0\"'": {"a.b": {"$c": "😀"}}}
    documents = [Document("a\0b\r\n😀", id="007", metadata=metadata), Document("", id="7")]
    LowdistVectorStore.from_documents(documents, MODEL, path=tmp_path)
    assert repr(LowdistVectorStore(MODEL, path=tmp_path).get_by_ids(["007", "7.0", "7", "7"])) == repr(documents)


def adding(text="new", metadata=None, id="b"):
    return lambda store: store.add_texts(["changed", text], [{}, metadata], ids=["0", id])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (adding(metadata={"x": {1}}), "Document 'b': metadata['x'] is the set"),
        (adding(metadata={"x": [{"y": (1,)}]}), "Document 'b': metadata['x'][0]['y'] is the tuple"),
        (adding(metadata={"x": datetime.datetime(2000, 1, 1)}), "metadata['x'] is the datetime"),
        (adding(metadata={"x": np.nan}, id=None), "Document 1 (counting from 0): metadata['x'] is the float nan"),
        (adding(metadata={"x": np.int64(1)}), "metadata['x'] is the int64"),
        (adding(metadata={1: "x"}), "Document 'b': metadata has the key 1"),
        (adding("\ud800"), "Document 'b': the content is not valid Unicode"),
        (adding(id=5), "ids[1] must be text"),
        (adding("zeros"), "The embedding of document 'b' cannot be used"),
        (adding("nan"), "The embedding of document 'b' cannot be used"),
        (adding("short"), "Expected 2 embeddings"),
        (lambda store: store.add_texts(["short"]), "has 1 dimensions, but those in"),
        (lambda store: store.similarity_search("short"), "has 1 dimensions, but those in"),
        (lambda store: store.add_texts(["a", "b"], ids=["0"]), "ids has a length of 1, for 2 texts"),
        (lambda store: store.add_texts("abc"), "texts must be a list"),
        (lambda store: store.add_documents(["abc"]), "use add_texts"),
        (lambda store: store.delete("01"), "ids must be a list"),
        (lambda store: store.delete(), "Give either the ids"),
        (lambda store: store.tune(2), "recall must be"),
    ],
)
def test_a_bad_call_changes_nothing(call, message, tmp_path):
    store = LowdistVectorStore.from_documents(numbered(2), MODEL, path=tmp_path)
    before = files(tmp_path)
    with pytest.raises(InputError, match=re.escape(message)):
        call(store)
    assert files(tmp_path) == before and contents(store) == {"0": "text 0", "1": "text 1"}


def test_bad_options_make_no_folder(tmp_path):
    with pytest.raises(InputError, match="distance must be one of"):
        LowdistVectorStore(MODEL, path=tmp_path / "store", distance="l2")
    for queries in ([], ["one"]):
        with pytest.raises((TargetNotMet, InputError)):
            LowdistVectorStore(MODEL, path=tmp_path / "store", queries=queries)
    assert not files(tmp_path)


def run_sql(folder, statement):
    with closing(sqlite3.connect(folder / "documents.sqlite")) as connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder, old: run_sql(folder, "PRAGMA user_version = 2"), "Upgrade lowdist"),
        (lambda folder, old: run_sql(folder, "PRAGMA application_id = 0"), "does not hold the documents"),
        (lambda folder, old: (folder / "documents.sqlite").write_bytes(b"x" * 999), "not a database"),
        (lambda folder, old: (folder / "documents.sqlite").unlink(), "but no documents.sqlite"),
        (lambda folder, old: (folder / "index.lowdist").unlink(), "index.lowdist"),
        (lambda folder, old: (folder / "index.lowdist").write_bytes(old), "lacks the vectors"),
        (lambda folder, old: None, "was made with distance='cosine', not 'dot'"),
    ],
)
def test_what_cannot_be_opened_is_left_alone(damage, message, tmp_path):
    store = LowdistVectorStore.from_documents(numbered(2), MODEL, path=tmp_path)
    old = files(tmp_path)["index.lowdist"]
    store.add_documents(numbered(1))
    del store
    damage(tmp_path, old)
    before = files(tmp_path)
    with pytest.raises(InputError, match=message):
        LowdistVectorStore(MODEL, path=tmp_path, distance="dot")
    assert files(tmp_path) == before


STEPS = [(CompactIndex, name) for name in ("add", "remove", "save", "commit")]
STEPS += [(Transaction, name) for name in ("insert", "delete")]
OLD = {"a": "old a", "b": "old b", "c": "old c"}
WRITES = {
    "first": ({}, lambda store: store.add_texts(["new a"], ids=["a"]), {"a": "new a"}),
    "upsert": (OLD, lambda store: store.add_texts(["new a", "d"], ids=["a", "d"]), OLD | {"a": "new a", "d": "d"}),
    "delete": (OLD, lambda store: store.delete(["a", "b"]), {"c": "old c"}),
}


def around_each_step(patch, action):
    def wrapped(step):
        def run(*arguments, **options):
            action()
            step(*arguments, **options)
            action()

        return run

    for owner, name in STEPS:
        patch.setattr(owner, name, wrapped(getattr(owner, name)))


@pytest.mark.parametrize("name", WRITES)
def test_a_crash_leaves_the_whole_write_or_none_of_it(name, tmp_path, monkeypatch):
    """A copy of the folder is what a kill would leave. Torn writes to one file are that file's own concern."""
    (before, write, after), folder, copies, seen = WRITES[name], tmp_path / "store", [], []
    store = LowdistVectorStore.from_texts(before.values(), MODEL, ids=list(before), path=folder)
    reader, filter = LowdistVectorStore(MODEL, path=folder), {"x": None}

    def look():
        copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
        seen.append(contents(reader))
        assert len(reader.similarity_search("old a", 1, filter=filter)) == min(len(seen[-1]), 1)

    with monkeypatch.context() as patch:
        around_each_step(patch, look)
        write(store)
    look()
    assert seen == [before] * seen.count(before) + [after] * seen.count(after) and seen[0] != seen[-1]
    for copy, expected in zip(copies, seen, strict=True):
        reopened = LowdistVectorStore(MODEL, path=copy)
        assert contents(reopened) == expected
        assert len(reopened.similarity_search("new a", len(expected) or 1)) == len(expected)
        reopened.add_texts(["later"], ids=["z"])
        assert contents(reopened) == expected | {"z": "later"} and len(reopened.index) == len(expected) + 1


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("name", WRITES)
def test_a_write_that_fails_changes_nothing(name, on_disk, tmp_path, monkeypatch):
    before, write, after = WRITES[name]
    for failing in range(14):
        path, steps = tmp_path / str(failing) if on_disk else None, iter(range(99))
        store = LowdistVectorStore.from_texts(before.values(), MODEL, ids=list(before), path=path)

        def fail(steps=steps, failing=failing):
            if next(steps) == failing:
                raise InputError("No space left on device.")

        with monkeypatch.context() as patch:
            around_each_step(patch, fail)
            try:
                expected = write(store) and after
            except InputError:
                expected = before
        assert contents(store) == expected
        write(store)
        store.vacuum()
        assert contents(store) == after and len(store.index) == len(after)


@pytest.mark.parametrize("on_disk", [False, True])
def test_writers_take_turns_and_searches_see_whole_changes(on_disk, tmp_path):
    shared = LowdistVectorStore.from_texts(["start"], MODEL, ids=["shared"], path=tmp_path if on_disk else None)

    def work(worker):
        store = LowdistVectorStore(MODEL, path=tmp_path) if on_disk and worker else shared
        for turn in range(8):
            store.add_texts([name := f"{worker} {turn}", f"shared {name}"], ids=[name, "shared"])
            found = contents(store)
            assert name in found and found["shared"].removeprefix("shared ") in found

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert len(contents(shared)) == len(shared.index) == 25


def test_another_process_writes_and_is_killed(tmp_path):
    """One process also checks the imports, as starting it takes most of the time."""
    store = LowdistVectorStore.from_texts(OLD.values(), MODEL, ids=list(OLD), path=tmp_path)
    script = f"""
import os, sys, types, lowdist
lowdist.CompactIndex
assert not [name for name in sys.modules if "langchain" in name]
sys.modules["langchain_core"] = None
try:
    import lowdist.langchain
except lowdist.LowdistError as error:
    print(error, flush=True)
del sys.modules["langchain_core"]
from lowdist.langchain import LowdistVectorStore, database
model = types.SimpleNamespace(embed_query=None, embed_documents=lambda texts: [{MODEL.embed_query("new")}])
store = LowdistVectorStore(model, path=sys.argv[1])
store.add_texts(["new"], ids=["a"])
database.Transaction.insert = lambda *arguments: os._exit(9)
store.add_texts(["lost"], ids=["b"])
"""
    result = subprocess.run([sys.executable, "-c", script, os.fspath(tmp_path)], capture_output=True, text=True)
    assert result.returncode == 9 and "pip install langchain-core" in result.stdout, result.stderr
    assert contents(store) == OLD | {"a": "new"}
    store.delete(["c"])
    assert contents(store) == {"a": "new", "b": "old b"} and len(store.index) == 2


def test_vacuum_erases_from_both_files(tmp_path):
    store = LowdistVectorStore(MODEL, path=tmp_path, distance="euclidean")
    store.add_texts(["secret 1", "secret 2", "public"], [{"secret": 1}, {}, {}], ids=["secret id", "b", "c"])
    traces = [b"secret", *(np.float32(MODEL.embed_query(f"secret {n}")).tobytes() for n in (1, 2))]
    assert all(trace in b"".join(files(tmp_path).values()) for trace in traces)
    shutil.copy(tmp_path / "index.lowdist", tmp_path / ".index.lowdist.0123abcd.partial")
    store.delete(["secret id"])
    store.add_texts(["replaced"], ids=["b"])
    store.vacuum()
    assert not any(trace in b"".join(files(tmp_path).values()) for trace in traces)
    store.add_texts(["later"], ids=["d"])
    reopened = LowdistVectorStore(MODEL, path=tmp_path)
    assert [reopened.similarity_search(text)[0].id for text in ("replaced", "public", "later")] == ["b", "c", "d"]


def test_langchains_indexing_keeps_it_up_to_date():
    store, manager = LowdistVectorStore(MODEL), InMemoryRecordManager("test")
    for texts in (["a", "b"], ["b", "c"]):
        index_documents(list(map(Document, texts)), manager, store, cleanup="full", key_encoder="sha256")
    assert sorted(contents(store).values()) == ["b", "c"]


def test_the_store_of_release_0_3_opens(tmp_path):
    """It has a replaced document, a deleted one, and the vector of a write that did not finish. Never change it."""
    store = LowdistVectorStore(MODEL, path=shutil.copytree(FROZEN, tmp_path / "store"))
    expected = {"0": "text 0", "1": "Zürich", "3": "text 3"}
    assert contents(store) == expected and len(store.index) == 4
    assert store.get_by_ids(["1"])[0].metadata == {"n": 1.5, "tags": ["é", None, True]}
    assert ids(store.similarity_search("q", filter={"n": {"$gt": 2}})) == ["3"]
    store.add_texts(["later"], ids=["4"])
    assert contents(store) == expected | {"4": "later"} and len(store.index) == 4
