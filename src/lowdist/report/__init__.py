"""The HTML reports. Each is one self-contained page with inline SVG and no scripts.

Start with `page.py`, the report on one result, which takes its charts from `charts.py` and its pictures of the points
from `views.py`. `comparison.py` is the report of `advise`, and `index_page.py` that of a `CompactIndex`. All
drawing goes through `axes.py`.
"""
