"""Readers of binary and map formats, whose columns have names and types of their own.

`tables/opening.py` chooses the reader. The formats that hold arrays describe each as a `Variable`.
`arrays.py` then reads those as columns side by side, or `fields.py` reads them as values on a grid.
"""
