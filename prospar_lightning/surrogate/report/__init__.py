"""`prospar report`: one HTML page on how good a model is, and what it learned.

`page.py` assembles the page from the numbers of `analysis.py` and the figures of `charts.py`, `maps.py` and
`fronts.py`. `distribution.py` draws the separate picture of `prospar propagate`.
"""
