"""The work of `audit` beyond its certificate: recall, the worst pairs and rows, and the figures of groups.

`findings.py` runs the steps. `pairs.py` sweeps the pairs, `landmarks.py` picks the rows that may be damaged, and
`neighbors.py` searches for those rows and for the queries on both sides.
"""
