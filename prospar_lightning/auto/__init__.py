"""The automatic fit: it holds rows out, compares candidate models, blends them and calibrates the result.

It is a client of the framework in `gp`, `training` and `distributed`, which never imports it.
"""
