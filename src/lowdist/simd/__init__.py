"""SIMD code, emitted as LLVM vector instructions from Numba intrinsics. Start reading at `vectors.py`.

The words are those of matrix multiplication. Right-hand rows are packed in *panels* of 32, left-hand rows come in
*strips* of 8, and the 8 x 32 results of a strip and a panel are a *tile*, which stays in registers.

`panels.py` computes tiles of floats. `codes.py` quantizes rows to 8 bits, `byte_products.py` multiplies those codes,
and `screens.py` tests the products against thresholds.

For one query at a time, `matvec.py` multiplies a matrix of bytes by a vector, `lookups.py` reads small tables that stay
in registers, and `selection.py` takes the smallest entries of an array.
"""
