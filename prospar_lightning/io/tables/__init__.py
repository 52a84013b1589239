"""The one table reader and writer, for every command and file format."""
