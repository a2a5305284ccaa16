"""What the tests of each release's saved objects share."""

import pickle
import warnings

import numpy as np
import pytest
from oracles import dense

import lowdist
import lowdist.sklearn

ROWS = np.sin(np.arange(3 * 200).reshape(3, 200) ** 2 / 7)


def opened(path):
    if path.suffix == ".lowdist":
        return lowdist.load(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # From another scikit-learn.
        return pickle.loads(path.read_bytes())


def public_name(thing):
    assert thing is getattr(lowdist, thing.__name__, None) or thing is getattr(lowdist.sklearn, thing.__name__)
    return thing.__name__


def plain(thing, answer):
    """Arrays and sequences as lists of their parts' answers. Anything else stays as it is."""
    if isinstance(thing, list | tuple | range):
        return [answer(part) for part in thing]
    if isinstance(thing, np.ndarray | np.generic):
        return answer(thing.tolist())
    return answer(dense(thing)) if hasattr(thing, "toarray") else thing


def nearly(expected, margin):
    if isinstance(expected, list):
        return [nearly(part, margin) for part in expected]
    return pytest.approx(expected, rel=1e-6, abs=margin) if isinstance(expected, float) else expected


def assert_same_answers(path, answer, expected, folder):
    """A frozen file gives its answers, and so does a copy that this release writes."""
    assert answer(opened(path)) == nearly(expected, 1e-6)
    if path.suffix == ".lowdist":
        opened(path).save(folder / path.name)
    else:
        (folder / path.name).write_bytes(pickle.dumps(opened(path)))
    assert answer(opened(folder / path.name)) == nearly(expected, 1e-6)
