"""Counts and samples the training rows, which `ElboModule` must do before its first step.

The minibatch ELBO is scaled by the number of rows, and the model's experts (its local sparse GPs) are
initialized from the sample. Both are read from a user's loader without disturbing the batches that training
will get from it.
"""

from collections.abc import Iterable, Iterator, Sized
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
import torch.distributed as dist
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, SubsetRandomSampler

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.observations import Observations
from prospar_lightning.training import internals
from prospar_lightning.training.batches import rows_of

# The experts are placed on a sample of at least this many rows, if there are that many.
SAMPLE_ROWS = 20_000
# For a large model, the sample grows to this many rows for each inducing point.
ROWS_PER_INDUCING_POINT = 4


class Sample(NamedTuple):
    """A sample of n training rows, from which the model is initialized."""

    x: Tensor  # (n, d)
    y: Tensor  # (n,)
    input_range: Tensor  # (2, d), the least and the greatest inputs of all rows, as far as they are known


class TrainingRows(Protocol):
    """The interface through which `ElboModule` counts its training rows, and samples them to initialize a GP.

    `LoaderRows` implements it for a user's loader, and `TableRows` for a `ProSparDataModule`.
    """

    def count(self) -> int:
        """Return the number of training rows on all ranks together."""

    def sample(self) -> Sample:
        """Return a sample of the training rows, which is the same on every rank. Every rank must call it."""


def training_rows_of(module: Any, loader: Iterable[Any] | None = None) -> TrainingRows:
    """Return an object that counts and samples the training rows of `module`, which is an `ElboModule`.

    The rows come from the Trainer's `ProSparDataModule` if there is one. Otherwise they come from `loader`,
    which defaults to the Trainer's training loader.
    """
    data = table_data_of(module)
    return data.plain_training_rows() if data else LoaderRows(module, loader)


def table_data_of(module: Any) -> Any:
    """Return the data module of this LightningModule's Trainer if it is a `ProSparDataModule`, or else None.

    The class is recognised by one of its methods, since importing it would load all the readers of files.
    """
    data = internals.active_datamodule(module)
    return data if hasattr(data, "plain_training_rows") else None


class LoaderRows:
    """Counts and samples the training rows of a user's own loader, for the `ElboModule` given as `module`.

    The count scales the ELBO, and the sample initializes the GP. `loader` defaults to the Trainer's training
    loader.
    """

    def __init__(self, module: Any, loader: Iterable[Any] | None) -> None:
        self.module = module
        self._loader = loader

    @property
    def loader(self) -> Any:
        """The loader that was given, or else the Trainer's training loader, which is fetched on first use."""
        if self._loader is None:
            self._loader = internals.training_loader(self.module.trainer)
        return self._loader

    def count(self) -> int:
        """Return the number of rows in the loader, or raise an error if it has no length.

        If only the number of batches is known, every batch is taken to be as large as the first.
        """
        indices = _row_indices(self.loader)
        if indices is not None:
            return len(indices)
        if isinstance(self.loader, list | tuple):
            return sum(batch.rows for batch in self._batches(self.loader))
        try:
            if isinstance(self.loader, DataLoader) and self.loader.batch_size:
                return len(self.loader.dataset)  # type: ignore[arg-type]
            batches = len(self.loader)
        except (TypeError, NotImplementedError):
            raise ProSparError(
                "The training loader has no length, and the ELBO needs the number of rows. Give it as "
                "ElboModule(gp, num_rows=...), counting the rows of all ranks together."
            ) from None
        with isolate_rng():
            return batches * next(self._batches(self.loader)).rows

    def sample(self) -> Sample:
        """Read a sample of rows from the loader, from which the GP is initialized.

        The state of the global random generators is left unchanged. The samples of all ranks are pooled, so
        every rank must call this.
        """
        gp = self.module.gp
        size = max(SAMPLE_ROWS, ROWS_PER_INDUCING_POINT * gp.num_experts * gp.num_inducing)
        with isolate_rng():
            parts = []
            rows = 0
            for batch in self._batches(_sampling_loader(self.loader, size)):
                parts.append(torch.column_stack([batch.x.double(), batch.y.double()]))
                rows += batch.rows
                if rows >= size:
                    break
        table = _pool_over_ranks(torch.cat(parts).detach() if parts else None)
        x = table[:, :-1]
        y = table[:, -1]
        return Sample(x, y, torch.stack(x.aminmax(dim=0)))

    def _batches(self, loader: Iterable[Any]) -> Iterator[Observations]:
        """Yield the batches of `loader` as a training step would get them, but on the CPU."""
        if isinstance(loader, Iterator):
            raise ProSparError(
                "The training loader is an iterator, so the rows that are read to initialize the model would "
                "be lost to training. Call gp.initialize(x, y) yourself, or wrap it in an IterableDataset."
            )
        for batch in loader:
            yield rows_of(internals.through_batch_hooks(self.module, batch), self.module.gp.num_inputs)


def _row_indices(loader: Any) -> Sized | None:
    """Return the indices of the rows that a DataLoader batches, or None if it does not index single rows."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    if loader.batch_sampler is None:
        return None  # Each item of the dataset is a whole batch.
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if isinstance(sampler, DistributedSampler) and sampler.dataset is not loader.dataset:
        sampler = internals.sampler_within(sampler)
    if isinstance(sampler, SubsetRandomSampler):
        return sampler.indices
    if isinstance(sampler, list | tuple | range):
        return sampler
    return range(len(loader.dataset))  # type: ignore[arg-type]


def _sampling_loader(loader: Any, size: int) -> Iterable[Any]:
    """Return a loader whose first `size` rows are a random sample of the rows of `loader`.

    The sample does not depend on the loader's own shuffling, on the global seed, or on the number of ranks. A
    loader that cannot be indexed, such as a stream, is returned unchanged, so its first rows serve as the
    sample.
    """
    rng = np.random.default_rng(0)
    if isinstance(loader, list | tuple):
        return [loader[i] for i in rng.permutation(len(loader))]
    indices: Any = _row_indices(loader)
    if indices is None:
        return loader
    chosen = [indices[i] for i in rng.choice(len(indices), min(size, len(indices)), replace=False).tolist()]
    return DataLoader(loader.dataset, loader.batch_size or 1024, sampler=chosen, collate_fn=loader.collate_fn)


def _pool_over_ranks(rows: Tensor | None) -> Tensor:
    """Gather the rows that each rank has sampled from its loader, and return them as one matrix on all ranks.

    `rows` (n, d + 1) holds this rank's inputs and target, or is None if its loader gave none. Each rank may
    stream different rows, but a sample that several ranks have drawn is included only once.
    """
    samples: list[Any] = [rows]
    if dist.is_available() and dist.is_initialized():
        samples = [None] * dist.get_world_size()
        dist.all_gather_object(samples, rows)
    distinct: list[Tensor] = []
    for sample in samples:
        if sample is not None and not any(torch.equal(sample, other) for other in distinct):
            distinct.append(sample)
    if not distinct:
        raise ProSparError("The training loader gave no rows. Check its dataset, and any drop_last.")
    return torch.cat(distinct)
