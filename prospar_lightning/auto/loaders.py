"""Lets `ProSparModule` train from ordinary data loaders of `(x, y)`, as any LightningModule can.

The automatic fit must see the table before it trains, to hold rows out and to choose its models. So the rows
of such a loader are read into memory, and a `ProSparDataModule` serves them from there.
"""

from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import LightningModule
from torch import Tensor

from prospar_lightning.data.batch import Batch
from prospar_lightning.data.options import DataOptions
from prospar_lightning.errors import ProSparError
from prospar_lightning.hashing import row_hashes
from prospar_lightning.training import internals
from prospar_lightning.training.datamodule import ProSparDataModule


def serve_from_memory(module: LightningModule) -> ProSparDataModule:
    """Read the Trainer's training and validation loaders into a `ProSparDataModule`, and return it.

    The Trainer then takes its batches from that data module. This lets the automatic fit see the whole table
    before it trains.
    """
    trainer = module.trainer
    train, batch_size = _read(module, internals.training_loader(trainer), "training")
    val_loader = internals.validation_loader(trainer)
    val = None if val_loader is None else _read(module, val_loader, "validation")[0]
    data = ProSparDataModule(train, val=val, batch_size=batch_size)
    internals.fit_on(trainer, data)
    return data


def _read(module: LightningModule, loader: Any, role: str) -> tuple[tuple[np.ndarray, np.ndarray], int]:
    """Read a whole loader, and return its inputs (n, d) and targets (n,) or (n, t), and its batch size.

    `role` names the loader in error messages. The rows are put in an order that follows from their values,
    since each rank's loader may shuffle them differently.
    """
    batches = []
    bytes_read = 0
    for given in loader:
        batches.append(as_batch(internals.through_batch_hooks(module, given)))
        bytes_read += batches[-1].inputs.nbytes + batches[-1].targets.nbytes
        if bytes_read > DataOptions.max_memory_mb * 2**20 and sized_len(loader) is None:
            raise ProSparError(
                f"The {role} loader has no length, and has given over {DataOptions.max_memory_mb:g} MB. Give "
                "ProSparModule such a table through ProSparDataModule, or stream it to an ElboModule."
            )
    if not batches:
        raise ProSparError(f"The {role} loader gave no rows. Check its dataset, and any drop_last.")
    x = torch.cat([batch.inputs for batch in batches]).numpy()
    y = torch.cat([batch.targets for batch in batches]).numpy()
    order = row_hashes(np.column_stack([x, y]), 0).argsort(kind="stable")
    return (x[order], y[order]), len(batches[0].inputs)


def as_batch(batch: Any) -> Batch:
    """Return a batch of `ProSparDataModule` as it is, and a user's pair `(x, y)` in the same form."""
    if hasattr(batch, "noise_std"):
        return batch
    if not (isinstance(batch, tuple | list) and len(batch) == 2):
        raise ProSparError(
            f"A batch is a {type(batch).__name__}, but ProSparModule needs a pair (x, y). Let the dataset "
            "return that pair, as TensorDataset(x, y) does, or use ProSparDataModule."
        )
    x = as_matrix(batch[0])
    y = as_matrix(batch[1])
    return Batch(x, y.squeeze(1), None)


def as_matrix(values: Any) -> Tensor:
    """Return the inputs or the targets of a batch of n rows as a matrix (n, columns) in float64."""
    try:
        tensor = torch.as_tensor(values).detach().double()
        return tensor.reshape(len(tensor), -1)
    except (TypeError, ValueError, RuntimeError):
        raise ProSparError(
            f"A batch holds a {type(values).__name__} where it needs an array of numbers, with one row for "
            "each of its rows. Decode and stack the samples in the loader."
        ) from None
