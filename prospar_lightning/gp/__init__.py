"""The mathematics: no Lightning, no files, no process groups."""
