"""Reads users' tables and fields in any format, decides what their columns mean, and writes results."""
