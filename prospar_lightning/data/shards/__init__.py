"""Writes and reads shards, the WebDataset tar files that hold a table too large for memory.

A folder of shards is called a shard set. `writer.py` makes one, `manifest.py` lists what it holds, and
`reader.py` reads its rows, from disk or from a remote store. docs/formats.md describes the format.

In these modules a *member* is one file within a tar archive, which holds one block of rows.
"""
