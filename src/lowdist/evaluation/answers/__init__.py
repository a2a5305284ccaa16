"""Scoring the answers of somebody else's index, for `evaluate`.

Start at `scoring.py`. Before it, `shapes.py` turns what the user gave into a list of ids for each query, with
`tables.py` for named columns, and `ids.py` finds the row that each id means. After it, `diagnosis.py` looks for a
mistake in the call that would explain a low recall. `findings.py` holds the result, and `wording.py` puts it into
words.
"""
