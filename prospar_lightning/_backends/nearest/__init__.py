"""Compiled CPU code for `gp/nearest/`, the model that predicts by kriging from the nearest training rows.

It builds the search trees over those rows, finds each query point's neighbours, and kriges from them.
"""
