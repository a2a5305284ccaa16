"""The implementation of `compress`, which finds the fewest bytes that keep every distance, or a given recall.

Start with `methods.py`. Its methods propose encoded rows (see `lowdist.codecs`), `evaluator.py` audits what those
decode to, and the best become a `Compressed` (`compressed.py`). `problem.py` has the records that pass between them,
and `searcher.py` the search of a finished result. `queries.py` measures recall, and `row_error.py` measures what is
certified for dot products.

Before any row is encoded, `survey.py` gives each its centre, its parent and its step, from `neighbors.py` and
`delta_coding.py`. `repair.py` refines the steps afterwards. All read the rows through `originals.py`, or on a cluster
through `distributed.py`.
"""
