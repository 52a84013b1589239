"""Tables that are written out cell by cell: text of all kinds, and workbooks."""
