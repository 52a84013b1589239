"""The Lightning modules, metrics, callbacks and the checkpoint format."""
