"""Files and pickles of the kinds that release 0.3 added. Never change or remove what is in tests/frozen."""

import hashlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from frozen_answers import nearly, opened

FOLDER = Path(__file__).parents[1] / "frozen" / "0.3"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
QUERIES = (np.arange(20 * 40).reshape(20, 40) ** 2 % 101 - 50) / 64


def digest(array):
    return hashlib.sha256(array.tobytes()).hexdigest()[:24]


def answer(index):
    """Coded rows give the same bits on every processor."""
    queries = QUERIES[:, : index.dim]
    searches = [index.search(queries), index.search(queries, 99, probes=3)]
    found = [[digest(own.indices), digest(own.distances) if index.lists else own.distances.sum()] for own in searches]
    facts = [len(index), index.distance, index.row_bytes, index.lists, index.probes, *index.recall]
    return [*facts, *found, searches[0].labels[0].tolist(), index.decode(index.positions[:2]).ravel().tolist()[::9]]


@pytest.mark.parametrize("name", ANSWERS)
def test_it_gives_the_same_answers(name, tmp_path):
    assert answer(opened(FOLDER / name)) == nearly(ANSWERS[name], 1e-6)
    if name.endswith(".lowdist"):
        opened(FOLDER / name).save(tmp_path / name)
    else:
        (tmp_path / name).write_bytes(pickle.dumps(opened(FOLDER / name)))
    assert answer(opened(tmp_path / name)) == nearly(ANSWERS[name], 1e-6)


def test_every_file_has_its_answers():
    assert {path.name for path in FOLDER.iterdir()} == {*ANSWERS, "answers.json"}
