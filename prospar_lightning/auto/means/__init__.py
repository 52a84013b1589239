"""The mean functions that experts stand on."""
