"""Building a `CompactIndex`: choosing its size and its probes for a recall, and measuring that recall.

Start at `building.py`. `queries.py` splits the queries into those for tuning and those for the test, and finds their
true neighbours, against which `query_set.py` scores answers. `lists.py` trains the inverted lists, `sizing.py` predicts
the recall of each size of code, and `tuning.py` chooses how to search. `record.py` holds what was measured, and
`wording.py` puts it in words.

What is built, and how it is searched, is in `search/compact`.
"""
