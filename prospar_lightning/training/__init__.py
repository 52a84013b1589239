"""The LightningModule, its callbacks, and what it needs of a Trainer: devices, limits and a run folder."""
