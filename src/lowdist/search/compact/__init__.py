"""The inside of `CompactIndex`: inverted lists of codes, which are searched as they are stored.

A search goes from `searcher.py` to `_search_kernels.py`, and with the original rows on to `reranking.py`. It reads
`Segment`s of encoded rows, as `filtering.py` selects from them, and a `Model`, which is a `Frame`, the `Centroids` from
`kmeans.py`, and an encoder from `codecs/planes`. `storage.py` saves them.

Nothing here measures recall or chooses a setting. That is the work of the `indexing` package.
"""
