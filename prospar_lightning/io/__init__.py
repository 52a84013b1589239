"""Reading users' tables and gridded files, deciding what their columns mean, and writing results."""
