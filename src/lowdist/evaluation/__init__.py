"""Recall at k: the share of each query's k true nearest neighbours that are still found after a change.

Start at `recall.py`, which scores queries; `interval.py` turns those scores into a confidence interval. The true and
the new neighbours both come from a `NeighborSearch` (`scan.py`). There is one for any space (`scan.py`), one for dense
Euclidean rows (`dense.py`), and one for Dask arrays (`distributed.py`). `answers` scores what another index returned.
"""
