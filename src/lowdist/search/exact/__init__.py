"""Exact nearest neighbours among dense rows, by filter and refine.

A search keeps each query's k best rows in a heap. The distance to the worst of them is the query's *pruning radius*.
A row is dropped only when a lower bound on its distance exceeds that radius, and every row that survives is measured
in float64. The bounds decide only how much work is done, so the answers equal those of brute force. One other kind of
row is skipped: exact copies of a row beyond the first k + 1, which would lose every tie (copies.py).

The bounds, from the cheapest to the most expensive, are:

1. The distance to the bounding box of a node of a k-d tree, over the first 16 principal coordinates (the *PCA prefix*).
   Vectors of up to 16 columns are their own prefix.
2. The distance between 8-bit codes of PCA-reduced vectors, minus the measured quantization error of both.
3. The same between 8-bit codes of the full vectors.

The strategy, which strategy.py chooses from the data, says which of them are used:

    "tree"        1, down to leaves of 32 rows and then each row's own prefix. For few dimensions.
    "coded scan"  1 on leaves of 256 rows, then 3.
    "cascade"     1 on leaves of 256 rows, then 2, then 3. For wide data with a steep spectrum.
    "scan"        None. For very few rows, or too many columns for 8-bit products.

A row's *position* is its number in order of arrival. Rows that were added together form a *segment*, which orders its
codes as the leaves of its k-d tree; a row's place in that order is its *slot*. A *key* is what results are sorted by:
the Euclidean distance, or minus the dot product. ../metrics.py brings each metric to that form.

Removed rows, rows outside `allow` and surplus copies are cleared in a bit mask over the slots (`Searcher.masks`), which
the kernels apply to each panel of 32 rows. `exclude` is one position for each query, tested on each surviving row.

A call of `Index.search` goes through these files, in order:

    ../index.py         checks the arguments, and takes a snapshot of the rows (dense.py, contents.py)
    batches.py          cuts the queries into batches for the threads
    searcher.py         encodes a batch (encoder.py), and searches each segment with
    _tile_kernels.py    or _tree_kernels.py, which pass surviving rows on to
    _shared_kernels.py  to be measured and pushed on the heaps (runtime/heap.py)

Adding rows goes through contents.py, strategy.py and building.py. A small new index answers `search` and `duplicates`
by brute force (brute_force.py) until it has had enough queries; most other calls encode it at once. When the queries
are the index's own rows, with a symmetric metric and no `allow`, batches.py hands over to joins.py.
"""
