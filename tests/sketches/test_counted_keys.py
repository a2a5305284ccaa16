"""`value_counts()` as keys with weights, and columns that only resemble it."""

from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from lowdist import Sketch


def counters(keys):
    sketch = Sketch(eps=0.3)
    sketch.update(keys)
    return sketch.counters


@pytest.mark.parametrize("keys", [["a", "b", "a", "c", "a"], [7, 9, 7, 7, 30]])
def test_counts_and_columns_of_every_library(keys):
    series, column, chunked = pd.Series(keys), pl.Series("k", keys), pa.chunked_array([keys[:2], keys[2:]])
    for given in [
        series.value_counts(),
        series.rename("k").astype("category").value_counts(),
        series.convert_dtypes().value_counts(),
        series.value_counts().reset_index(),
        column.value_counts(),
        column.to_frame().select(pl.col("k").value_counts()).to_series(),
        chunked.value_counts(),
        pa.chunked_array([chunked.value_counts()]),
        Counter(keys),
        column,
        column.cast(pl.String).cast(pl.Categorical),
        chunked,
        pa.array(map(str, keys), pa.string_view()),
    ]:
        assert np.array_equal(counters(given), counters(keys)), given


@pytest.mark.parametrize(
    ("series", "is_doubtful"),
    [
        (pd.Series([9, 5, 5]), False),
        (pd.Series([9, 5, 5], index=["a", "b", "c"], name="user"), False),
        (pd.Series([5, 9, 5], name="count"), False),
        (pd.Series([5, 9, 5], name="count").sort_values(ascending=False), True),
        (pd.Series([5, 9, 5], index=["a", "b", "c"], name="count"), True),
        (pd.Series([9, 5, 5], index=["a", "b", "c"]), True),
    ],
)
def test_a_series_of_keys_stays_one(series, is_doubtful, caplog):
    assert np.array_equal(counters(series), counters([9, 5, 5]))
    assert ("series.index" in caplog.text) == is_doubtful
