"""The stored model: its description, its versions and their migrations. docs/formats.md describes it."""
