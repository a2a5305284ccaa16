"""Whatever happens to a write, the file holds its last commit, whole."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from index_data import embeddings

import lowdist
from lowdist import CompactIndex, InputError
from lowdist.runtime.files import commit_log

ROWS, SPARE = embeddings(1000, 4), embeddings(200, 4, seed=2)


def state(index):
    found = index.search(SPARE[:3], 20)
    return len(index), found.labels.tolist(), found.distances.tolist()


@pytest.fixture(params=["exact", "coded"])
def history(request, tmp_path):
    """An index's file, and the size and state that it had after each commit."""
    rows, path = ROWS if request.param == "coded" else ROWS[:30], tmp_path / "index.lowdist"
    index = CompactIndex(rows, labels=map(str, range(len(rows))), row_bytes=16, queries=SPARE[100:120])
    index.save(path)
    states = [(path.stat().st_size, state(index))]
    for change in (
        lambda: index.upsert(SPARE[:2], ["0", "lowdist\n"]),
        lambda: index.remove(labels=["1", "0"]),
        lambda: index.add(SPARE[2:34]),
    ):
        before = path.read_bytes()
        change()
        index.commit()
        assert path.read_bytes().startswith(before)
        states.append((path.stat().st_size, state(index)))
    return path, states


def test_a_cut_or_torn_write_at_any_byte_leaves_the_last_commit(history, tmp_path, rng):
    path, states = history
    whole, other = path.read_bytes(), tmp_path / "cut.lowdist"
    other.write_bytes(whole[: states[0][0]])
    reader = lowdist.load(other)
    with open(other, "r+b", buffering=0) as file:
        for cut in range(states[0][0], len(whole) + 1):
            expected = next(own for size, own in reversed(states) if size <= cut)
            end = next((own for own, _ in states if own > cut), cut)
            file.truncate(file.seek(states[0][0]))
            file.write(whole[states[0][0] : cut])
            reader.refresh()
            assert state(reader) == expected
            if cut < end and cut % 3 == 0:  # The size reached the disk, but not all the bytes.
                file.write(bytes([whole[cut] ^ 1]) + rng.choice([bytes, rng.bytes])(end - cut - 1))
                assert state(lowdist.load(other)) == expected


def test_the_next_writer_carries_on_after_a_torn_write(history, caplog):
    path, states = history
    os.truncate(path, states[-1][0] - 1)
    index = lowdist.load(path)
    assert "unfinished or damaged" in caplog.text and state(index) == states[-2][1]
    index.remove(labels=["5"])
    index.commit()
    caplog.clear()
    assert state(lowdist.load(path)) == state(index) and not caplog.text


def test_damage_before_the_last_commit_is_refused(history):
    path, states = history
    whole = path.read_bytes()
    for at in (
        *range(commit_log.MARK_AT, commit_log.MARK_AT + commit_log.MARK.size),
        *range(states[0][0], states[2][0]),
    ):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with pytest.raises(InputError, match="lowdist is damaged"):
            lowdist.load(path)


@pytest.mark.parametrize("job", ["commit", "vacuum"])
def test_a_full_disk_loses_nothing(history, job, monkeypatch):
    path, states = history
    index, before = lowdist.load(path), path.read_bytes()
    index.upsert(SPARE[0], "new")

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(os, "fsync", full)
        getattr(index, job)()
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]
    index.commit()
    assert state(lowdist.load(path)) == state(index) != states[-1][1]


def test_a_second_writer_is_refused_and_loses_nothing(history, tmp_path):
    path, _ = history
    first, second = lowdist.load(path), lowdist.load(path)
    first.upsert(SPARE[0], "first")
    second.upsert(SPARE[0], "second")
    assert not second.refresh()
    first.commit()
    for call in (second.commit, second.vacuum, second.refresh, lambda: second.save(path)):
        with pytest.raises(InputError, match="Another writer"):
            call()
    assert "second" in second.labels and second.refresh(discard=True) and state(second) == state(first)
    first.vacuum()
    second.upsert(SPARE[0], "second")
    with pytest.raises(InputError, match="Another writer"):
        second.commit()


def test_writers_that_retry_all_get_their_rows_in(history):
    path, states = history

    def write(name):
        index = lowdist.load(path)
        for number in range(10):
            while f"{name} {number}" not in index.labels:
                index.upsert(SPARE[number], f"{name} {number}")
                try:
                    index.commit()
                except InputError:
                    index.refresh(discard=True)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "abc"))
    assert len(lowdist.load(path)) == states[-1][1][0] + 30


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="It needs SIGKILL.")
def test_a_reader_follows_a_writer_that_is_then_killed(tmp_path):
    CompactIndex(np.zeros((1, 2000))).save(path := tmp_path / "index")
    code = (
        "import sys, lowdist, numpy as np; index = lowdist.load(sys.argv[1])\n"
        "for at in range(1, 999): index.add(np.full((2, 2000), at)); index.commit(); print(at, flush=True)"
    )
    reader = lowdist.load(path)
    with subprocess.Popen([sys.executable, "-c", code, path], stdout=subprocess.PIPE) as writer:
        for at in range(1, 40):
            assert int(writer.stdout.readline()) == at
            reader.refresh()
            assert len(reader) >= 1 + 2 * at and len(reader) % 2
        writer.kill()
    index = lowdist.load(path)
    assert len(index) >= len(reader) and (index.decode()[:, -1] == (np.arange(len(index)) + 1) // 2).all()


def test_vacuum_erases_rows_labels_and_test_queries(tmp_path):
    rows, path = embeddings(1200), tmp_path / "index"
    index = CompactIndex(rows[:1190], labels=[f"<{at}>" for at in range(1190)])
    index.save(path)
    index.add(rows[1190:], labels=[f"<{at}>" for at in range(1190, 1200)])
    index.commit()
    gone = np.arange(0, 1200, 9)

    def traces():
        content = path.read_bytes()
        return sum(rows[at].tobytes() in content for at in gone), sum(b"<%d>" % at in content for at in gone)

    index.remove(positions=gone)
    index.commit()
    assert min(traces()) > 20
    size, before = path.stat().st_size, index.search(rows[:50]).indices
    index.vacuum()
    assert traces() == (0, 0) and path.stat().st_size < 0.95 * size
    assert (lowdist.load(path).search(rows[:50]).indices == before).all()
