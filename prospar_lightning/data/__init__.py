"""Tables in, shards, batches out. Knows nothing of the model."""
