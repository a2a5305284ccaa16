"""Building a `CompactIndex` for a recall, measuring that recall, and keeping it true as the rows change.

Start at `building.py`. `queries.py` splits the queries into those for tuning and those for the test, and finds their
true neighbours, against which `query_set.py` scores answers. `lists.py` trains the inverted lists, `sizing.py` predicts
the recall of each size of code, and `tuning.py` chooses how to search. `record.py` holds what was measured, and
`wording.py` puts it in words.

`contents.py` is the snapshot that an index holds. `changes.py` makes the next one, in which `tracking.py` updates the
test queries' neighbours. `commits.py` writes the difference to the file, and `retuning.py` chooses the probes again.

What is built, and how it is searched, is in `search/compact`.
"""
