"""Files and pickles of the kinds that release 0.3 added. Never change or remove what is in tests/frozen."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from frozen_answers import assert_same_answers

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
    assert_same_answers(FOLDER / name, answer, ANSWERS[name], tmp_path)


def test_every_file_has_its_answers():
    assert {path.name for path in FOLDER.iterdir()} == {*ANSWERS, "answers.json", "langchain-store"}
