"""The loaders of training and evaluation batches, which `ProSparDataModule` gives to the Trainer.

A training batch depends only on the seed and on its own number. It does not depend on the number of devices
or reading threads, or on whether the run was resumed.

Each epoch puts the rows in a new order and cuts them into rounds. A round is a few hundred batches that are
read together, and has nothing to do with the automatic fit's rounds of training. Within a round, each
position in the batch owns a run of consecutive rows, and takes one of them at each step. A data replica (one
data-parallel copy of the model) fills a range of those positions, so it reads one consecutive stretch of
rows, and the replicas together always make up the same global batch. The last (rows mod batch size) rows in
an epoch's order are left out of that epoch.
"""

import itertools
from collections import deque
from collections.abc import Generator, Iterator
from multiprocessing.pool import ThreadPool
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.data.sources import Rows

# A round holds about this many rows over all replicas.
ROUND_ROWS = 2**18
# Where the batches are large, a round is lengthened to this many of them.
MIN_ROUND_STEPS = 16
# This is the most rows in one replica's batch for validation or testing.
EVALUATION_ROWS = 8192


class Replica(NamedTuple):
    """Identifies one data replica, the one numbered `rank` out of `of`.

    A data replica is one copy of the model, on one or more devices, which takes its own part of each batch.
    """

    rank: int = 0
    of: int = 1

    def share(self, rows: int) -> slice:
        """Return the slice of a batch of `rows` rows that this data-parallel copy of the model takes.

        The slices of the copies differ in size by at most one row.
        """
        return slice(rows * self.rank // self.of, rows * (self.rank + 1) // self.of)


class Rounds:
    """Reads training batches a *round* at a time, which is a run of consecutive batches fetched together.

    `batch_size` is the number of rows in a batch over all devices. `replica` says which data-parallel copy of
    the model this is, and only its part of each batch is read. Rounds and batches are numbered from the start
    of the run, through any number of epochs.
    """

    def __init__(self, rows: Rows, batch_size: int, seed: int, replica: Replica) -> None:
        self.rows = rows
        self.batch_size = batch_size
        self.seed = seed
        self.replica = replica
        self.epoch_steps = len(rows) // batch_size
        self.round_steps = max(MIN_ROUND_STEPS, ROUND_ROWS // batch_size)
        self.per_epoch = -(-self.epoch_steps // self.round_steps)  # rounds in an epoch, rounded up

    def locate(self, batch: int) -> tuple[int, int]:
        """Return which round holds batch number `batch`, and the batch's index within that round.

        A round is a run of consecutive batches that are read together.
        """
        epoch, step = divmod(batch, self.epoch_steps)
        return epoch * self.per_epoch + step // self.round_steps, step % self.round_steps

    def _read(self, epoch: int, start: int, stop: int) -> np.ndarray:
        """Return the rows from position `start` up to `stop` in the shuffled order of this `epoch`.

        An epoch shuffles the order of the shard files, and keeps the order of the rows within each. Rows in
        memory count as a single shard.
        """
        rng = np.random.default_rng([self.seed, epoch])
        segments = rng.permutation(self.rows.segments())
        # The epoch starts at a random row of its first segment, and ends with the rows before that one. This
        # changes which rows are left out of each epoch, even if there is only a single segment.
        cut = rng.integers(*segments[0])
        segments = np.vstack([[cut, segments[0, 1]], segments[1:], [segments[0, 0], cut]])
        ends = np.cumsum(segments[:, 1] - segments[:, 0])
        parts = []
        while start < stop:
            segment = np.searchsorted(ends, start, side="right")
            # Adding `shift` turns a position in the epoch's order into a position in `self.rows`.
            shift = segments[segment, 1] - ends[segment]
            end = min(stop, ends[segment])
            parts.append(self.rows.read(int(start + shift), int(end + shift)))
            start = end
        return np.concatenate(parts)

    def read(self, number: int) -> Tensor:
        """Read round `number`, a run of consecutive training batches, and return this rank's part of each.

        The result is (batches in the round, this rank's rows of a batch, columns).
        """
        epoch, index = divmod(number, self.per_epoch)
        steps = min(self.round_steps, self.epoch_steps - index * self.round_steps)
        positions = self.replica.share(self.batch_size)
        first_row = index * self.round_steps * self.batch_size
        values = self._read(epoch, first_row + positions.start * steps, first_row + positions.stop * steps)
        # Each position goes through its run of rows cyclically, from a random offset. Every replica draws the
        # offsets of the whole batch, so that they do not depend on the number of replicas.
        rng = np.random.default_rng([self.seed, epoch, index, 1])
        offsets = rng.integers(steps, size=self.batch_size)[positions]
        order = (np.arange(steps)[:, None] + offsets) % steps + np.arange(len(offsets)) * steps
        return torch.from_numpy(values.take(order, axis=0))


def _read_ahead(rounds: Rounds, first: int, workers: int) -> Iterator[Tensor]:
    """Yield training batches a round (a run of batches) at a time, while `workers` threads read ahead.

    The rounds begin with number `first` and never end, and each is (batches, rows, columns). The workers are
    threads rather than processes, because reading releases the global interpreter lock, and because the
    clients of some remote stores crash in a forked process.
    """
    with ThreadPool(workers) as pool:
        waiting = deque(pool.apply_async(rounds.read, [first + i]) for i in range(workers))
        for number in itertools.count(first + workers):
            waiting.append(pool.apply_async(rounds.read, [number]))
            yield waiting.popleft().get()


class TrainingBatches:
    """The training loader: an endless stream of batches, of which each iteration yields one epoch's worth.

    `rounds` reads the batches, many at a time, and `workers` is the number of threads that read ahead.
    `position` counts the batches that have been served. With `repeat_first_epoch`, every iteration starts
    from the first batch, as Lightning's `overfit_batches` needs.
    """

    def __init__(self, rounds: Rounds, workers: int = 0, repeat_first_epoch: bool = False) -> None:
        self.rounds = rounds
        self.workers = workers
        self.repeat_first_epoch = repeat_first_epoch
        self.position = 0
        self._stream: Generator[Tensor, None, None] | None = None

    def __len__(self) -> int:
        return self.rounds.epoch_steps

    def __iter__(self) -> Iterator[Tensor]:
        """Yield one epoch's worth of batches, each (rows, columns), going on after the last one served."""
        if self.repeat_first_epoch:
            self.load_state_dict({"rows": 0})
        self._stream = self._stream or self._batches()
        for _ in range(len(self)):
            batch = next(self._stream)
            self.position += 1
            yield batch

    def _batches(self) -> Generator[Tensor, None, None]:
        """Yield batches without end, skipping the first `position`, which have been served already."""
        first, skip = self.rounds.locate(self.position)
        on_demand = map(self.rounds.read, itertools.count(first))
        for batches in _read_ahead(self.rounds, first, self.workers) if self.workers else on_demand:
            yield from batches[skip:]
            skip = 0

    def state_dict(self) -> dict[str, int]:
        """Return how much has been served, counted in rows so that a run may resume with a new batch size."""
        return {"rows": self.position * self.rounds.batch_size}

    def load_state_dict(self, state: dict[str, int]) -> None:
        """Go on after the number of rows that `state` records, and drop any batches that were read ahead."""
        self.close()
        self.position = state["rows"] // self.rounds.batch_size

    def close(self) -> None:
        """Stop the threads that read ahead. The next iteration starts them again."""
        if self._stream is not None:
            self._stream.close()
        self._stream = None


class EvaluationBatches:
    """The loader for validation or testing, which gives each row to exactly one copy of the model.

    `replica` says which data-parallel copy this is. All copies get the same number of batches, so some
    batches may be empty.
    """

    def __init__(self, rows: Rows, replica: Replica) -> None:
        self.rows = rows
        self.replica = replica
        self.starts = range(0, len(rows), EVALUATION_ROWS * replica.of)

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Tensor]:
        for start in self.starts:
            share = self.replica.share(min(self.starts.step, len(self.rows) - start))
            yield torch.tensor(self.rows.read(start + share.start, start + share.stop))
