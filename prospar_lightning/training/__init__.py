"""The parts that connect a model to Lightning's Trainer.

`elbo.py` has the LightningModule for a single `ProSparGP`. `datamodule.py` serves rows to that module and to
the automatic fit, which chooses, trains and blends several GPs by itself. The other modules choose devices,
score predictions and save checkpoints to the run's output folder.
"""
