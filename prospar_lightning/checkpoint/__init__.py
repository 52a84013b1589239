"""Reading and writing checkpoints, and upgrading those of earlier format versions.

Start at `storage.py`. docs/formats.md describes what a checkpoint holds.
"""
