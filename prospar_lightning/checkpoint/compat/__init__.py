"""Code that exists only to open the checkpoints of earlier releases.

`checkpoint/storage.py` applies it as it reads a file, so that the rest of the package sees only one format.
"""
