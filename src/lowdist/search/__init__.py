"""Neighbour search with guarantees.

`exact` holds `Index`, whose answers equal those of brute force. `compact` holds the inside of `CompactIndex`, which is
approximate at a measured recall. `grids` holds `BallGrid` and `BallLadder`, which are approximate within a stated
factor.

`metrics.py` reduces each metric to Euclidean distance for the exact search. `labels.py` holds the labels, `lookups.py`
finds rows by them, and `ids.py` checks those that must be unique. `filters.py` checks the positions that a call names,
and `bitmap.py` holds sets of them.
"""
