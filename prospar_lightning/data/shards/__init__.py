"""WebDataset shards: the manifest, writing and reading."""
