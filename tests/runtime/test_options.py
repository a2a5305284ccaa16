"""What a user is told about an argument that is wrong."""

import numpy as np
import pytest

import lowdist


@pytest.mark.parametrize("kind", ["ams", "AMS", "tug_of_war", "tugofwr"])
def test_another_name_for_a_choice_gets_a_suggestion(kind):
    with pytest.raises(lowdist.InputError, match=r"Did you mean 'tug-of-war'\?"):
        lowdist.Sketch(kind=kind)


@pytest.mark.parametrize("kind", ["hyperloglog", "count-min", "", 3])
def test_something_else_gets_no_suggestion(kind):
    with pytest.raises(lowdist.InputError, match="must be one of") as refusal:
        lowdist.Sketch(kind=kind)
    assert "Did you mean" not in str(refusal.value)


def test_messages_fit_the_names_in_them():
    with pytest.raises(lowdist.InputError, match="The array of queries has NaN"):
        lowdist.Index(np.eye(3)).search(np.full((2, 3), np.nan))
    with pytest.raises(lowdist.InputError, match="not an object of type Objects"):
        lowdist.reduce(lowdist.Objects(["a", "b"], "levenshtein"), dim=1)
