"""Files and pickles of the kinds that release 0.2 added. Never change or remove what is in tests/frozen."""

import dataclasses
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from frozen_answers import ROWS, assert_same_answers, plain, public_name

import lowdist
import lowdist.sklearn

FOLDER = Path(__file__).parents[1] / "frozen" / "0.2"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
RELEASED_FIELDS = {
    "Advice": "options plain smallest sampled",
    "Option": "name row_bytes recall eps shared_bytes unbeaten beaten_by command",
    "Certificate": "eps distortion most_expanded pairs exhaustive ignore_below ignored ignored_apart cosine step",
    "Embedding": "coords labels norm method certificate map recall k stress rank_correlation fit held_out lower_bound",
    "Neighbors": "indices distances labels",
    "Fit": "stress rank_correlation pairs exhaustive sources",
    "HeldOut": "points others median worst anchors median_from_anchors stress stress_from_anchors",
}


def compressed_answer(small):
    own = [small.dim, small.distance, small.labels, small.row_bytes, small.certificate, small.recall]
    bits, found = hashlib.sha256(small.decode().tobytes()).hexdigest()[:24], small.search(ROWS[:, : small.dim], 2)
    return [*own, bits, found, small.add(ROWS[:1, : small.dim], labels=["added"]), len(small)]


def estimator_answer(estimator):
    if isinstance(estimator, lowdist.sklearn.NeighborsTransformer):
        return [estimator.effective_metric_, estimator.kneighbors(ROWS[:, :12]), estimator.transform(ROWS[:, :12])]
    learnt = [getattr(estimator, name, None) for name in ("certificate_", "recall_", "inverse_components_")]
    return [estimator.transform(ROWS[:, :12]), str(estimator.components_.dtype), *learnt]


def answer(thing):
    """What a user can get from it, as nested lists of numbers and text."""
    if callable(thing):
        return public_name(thing)
    if fields := RELEASED_FIELDS.get(type(thing).__name__):
        str(thing), getattr(thing, "_repr_html_", str)(), getattr(thing, "to_dict", dict)()
        if dataclasses.is_dataclass(thing):
            assert all(hasattr(thing, field.name) for field in dataclasses.fields(thing))
        return answer([getattr(thing, field) for field in fields.split()])
    if isinstance(thing, lowdist.TargetNotMet):
        return answer([str(thing), thing.best])
    if isinstance(thing, lowdist.Compressed):
        return answer(compressed_answer(thing))
    if isinstance(thing, lowdist.Index):
        return answer([thing.distance, thing.positions, thing.labels, thing.search(ROWS[:, : thing.dim], 3)])
    if isinstance(thing, lowdist.Sketch):
        return answer([thing.updates, hashlib.sha256(thing.counters.tobytes()).hexdigest()[:24]])
    if isinstance(thing, lowdist.Points | lowdist.Distances | lowdist.Graph | lowdist.Tree | lowdist.Objects):
        return answer([thing.labels, [thing.distance(0, other) for other in range(len(thing))]])
    if hasattr(thing, "get_params"):
        return answer(estimator_answer(thing))
    if hasattr(thing, "anchors"):
        return answer([thing.anchor_labels, thing.transform(1 + np.abs(ROWS[:, : len(thing.anchors)]))])
    if hasattr(thing, "in_dim"):
        images = thing.transform(ROWS[:, : thing.in_dim])
        return answer([images, str(images.dtype), thing.matrix()[0], thing.offset])
    return plain(thing, answer)


@pytest.mark.parametrize("name", ANSWERS)
def test_it_gives_the_same_answers(name, tmp_path):
    assert_same_answers(FOLDER / name, answer, ANSWERS[name], tmp_path)


def test_every_file_has_its_answers():
    assert {path.name for path in FOLDER.iterdir()} == {*ANSWERS, "answers.json"}
