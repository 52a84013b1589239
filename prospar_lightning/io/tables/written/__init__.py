"""Readers of tables that are written out cell by cell: text of all kinds, and workbooks.

`tables/opening.py` chooses the reader. Delimited text and workbooks may have titles, notes and footers, so
they are read in three steps: `block.py` finds the numbers, `header.py` finds their names, and `grid.py` picks
out the data rows. `dialects.py` recognises the text formats that declare their own columns.
"""
