"""A codec whose rows are searched in the form in which they are stored. `CompactIndex` uses it for residuals.

A row is rotated to principal axes, in groups of 32. Each group has a rate, and is stored as that many bit planes, each
a 32-bit word. A few leading planes are *scanned*: they give a coarse product with a query by table look-ups. All planes
together give a fine product.

Start at `codebook.py`. `training.py` makes a codebook, `encoding.py` applies it, and `_scan_kernels.py` computes the
two products. `trellis.py` has the quantizer's levels and its convolutional code.

It is not among `CODECS`. Those hold their rows in order and decode them for an audit, while these codes mean nothing
without the index's centroids, and are stored in the order of its lists.
"""
