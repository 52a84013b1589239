"""The parts that connect a model to Lightning's Trainer.

`elbo.py` has the LightningModule for a single `ProSparGP`, and `datamodule.py` serves rows to it and to the
automatic fit. The other modules choose devices, score predictions and keep the run folder.
"""
