"""Reading and writing tables, for every command and file format.

`opening.py` opens a file as a `base.Table`, `roles.py` chooses its inputs and targets, and `reader.py`
streams its rows as checked numbers. The readers of text and spreadsheets are in `written/`, and those of
binary formats in `stored/`. `writer.py` writes tables.
"""
