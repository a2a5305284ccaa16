"""Exact search among rows of bits, by Hamming or Jaccard distance.

Both follow from the number h of differing bits and the numbers a and b of set bits: Jaccard's is 2h / (a + b + h). So a
limit on either is a limit on h, and one kernel serves both. Three bounds save work, and none can lose a row:

1. h is at least |a - b|. Rows are sorted by their set bits, so a query skips whole blocks.
2. A row's *signature* is its words folded onto a few by XOR, which can only lower h. Wide rows with few set bits, such
   as molecular fingerprints, are scanned by their signatures, and only those that pass are measured.
3. Rows within Hamming distance r agree in all but r of any m parts of their bits. So for a small radius, each row is
   compared only with those that hash alike on some m - r parts. This is multi-index hashing (`hashing.py`).
"""
