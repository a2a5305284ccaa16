"""Pickles that a release wrote. Add to tests/frozen; never change or remove what is there."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from frozen_answers import ROWS, nearly, opened, plain, public_name

import lowdist

FOLDER = Path(__file__).parents[1] / "frozen" / "1" / "pickles"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
RELEASED_FIELDS = {
    "Certificate": "expansion contraction distortion eps most_expanded most_contracted pairs total_pairs coincident "
    "exhaustive exact_expansion share_outside delta",
    "Unseen": "rows fitted_rows dim pairs eps share_outside worst_eps",
    "Embedding": "coords labels norm method certificate map unseen lower_bound notes dim",
    "MetricReport": "is_metric violation reason is_euclidean euclidean_dim is_tree",
    "Cut": "side labels capacity sparsity lower_bound",
    "Neighbors": "indices distances labels",
}


def grid_answer(grid):
    width = 2 if grid.failure_probability == 0 else 200
    ask = grid.nearest if isinstance(grid, lowdist.BallLadder) else grid.locate
    return [grid.slack, grid.failure_probability, *(ask(row[:width]) for row in ROWS), ask(np.full(width, 50.0))]


def index_answer(index):
    before = index.search(ROWS[:, : index.dim], 2), index.within(ROWS[0, : index.dim], 0.1)
    index.add(ROWS[:1, : index.dim], labels=["added"])
    return [len(index), index.distance, *before, index.search(ROWS[0, : index.dim], 1).labels]


def sketch_answer(sketch):
    before = [repr(sketch), sketch.updates, sketch.norm().value]
    top = [[key, found.value] for key, found in sketch.top(3)] if sketch.kind == "count" else []
    sketch.update(["more"])
    return [*before, top, sketch.norm().value]


def answer(thing):
    """What a user can get from it, as nested lists of numbers and text."""
    kind = type(thing).__name__
    if callable(thing):
        return public_name(thing)
    if kind in RELEASED_FIELDS:
        str(thing), getattr(thing, "_repr_html_", str)()
        assert all(hasattr(thing, field.name) for field in dataclasses.fields(thing))
        return answer([kind, *(getattr(thing, field) for field in RELEASED_FIELDS[kind].split())])
    if isinstance(thing, BaseException):
        classes = (lowdist.LowdistError, lowdist.InputError, lowdist.TargetNotMet, ImportError, KeyboardInterrupt)
        return answer([str(thing), [isinstance(thing, c) for c in classes], getattr(thing, "best", None)])
    if isinstance(thing, lowdist.Points | lowdist.Distances | lowdist.Graph | lowdist.Tree | lowdist.Objects):
        found = lowdist.audit(thing, np.arange(len(thing))[:, None])
        return answer([kind, thing.labels, thing.distance(0, -1), found.expansion, found.contraction])
    if isinstance(thing, lowdist.Sketch):
        return answer(sketch_answer(thing))
    if isinstance(thing, lowdist.Index):
        return answer(index_answer(thing))
    if isinstance(thing, lowdist.BallGrid | lowdist.BallLadder):
        return answer(grid_answer(thing))
    if hasattr(thing, "get_params"):
        released = ("n_components", "eps", "family", "method", "effort", "normalize", "max_pairs", "random_state")
        settings = thing.get_params()
        fitted = hasattr(thing, "map_")
        learnt = [thing.transform(ROWS[:, :12]), thing.components_, getattr(thing, "certificate_", 0)] if fitted else []
        refitted = thing.fit(ROWS[:, :12]).n_features_in_
        return answer([[settings.get(name) for name in released], *learnt, refitted])
    if hasattr(thing, "anchors"):
        return answer([thing.anchor_labels, thing.transform(np.abs(ROWS[:, : len(thing.anchors)]))])
    if hasattr(thing, "in_dim"):
        return answer([thing.transform(ROWS[:, : thing.in_dim])[:, :3], thing.matrix()[0, :3]])
    if hasattr(thing, "transform"):
        with pytest.raises(lowdist.InputError, match="cannot place new points"):
            thing.transform(ROWS)
        return thing.dim
    return repr(thing) if isinstance(thing, bytes) else plain(thing, answer)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_released_pickle_gives_the_same_answers(name):
    path = FOLDER / f"{name}.pickle"
    assert answer(opened(path)) == nearly(ANSWERS[name], 1e-9)
    assert answer(pickle.loads(pickle.dumps(opened(path)))) == nearly(ANSWERS[name], 1e-9)


def test_every_pickle_has_its_answers():
    assert {path.stem for path in FOLDER.glob("*.pickle")} == set(ANSWERS)
