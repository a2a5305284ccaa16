"""Neighbour search with guarantees.

`Index` is in `index.py`, and its answers equal those of brute force. Its rows are a `Snapshot` of one of three kinds:
`exact` for dense rows, `binary` for bits and `sparse` for sparse rows. `duplicates.py` and `leaks.py` build on its
range searches, and `distributed.py` runs those two on Dask.

`compact` holds the inside of `CompactIndex`, which is approximate at a measured recall. `grids` holds `BallGrid` and
`BallLadder`, which are approximate within a stated factor.

`metrics.py` reduces each metric to Euclidean distance for the exact search. `labels.py` holds the labels, `lookups.py`
finds rows by them, and `ids.py` checks those that must be unique. `filters.py` checks the positions that a call names,
and `bitmap.py` holds sets of them.
"""
