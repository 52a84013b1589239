"""Batches. Each is a function of the seed and its number alone, whatever the layout.

An epoch lays the rows out in a new order and cuts them into rounds of a few hundred batches. Within
a round, each place in the batch owns a run of consecutive rows and takes one a step. So a replica,
which fills some of the places, reads one consecutive stretch, and the replicas together always make
the same global batch. The last (rows mod batch size) rows of an epoch's order are left out of it.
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

ROUND_ROWS = 2**18
MIN_ROUND_STEPS = 16
EVALUATION_ROWS = 8192


class Replica(NamedTuple):
    rank: int = 0
    of: int = 1

    def share(self, rows: int) -> slice:
        return slice(rows * self.rank // self.of, rows * (self.rank + 1) // self.of)


class Rounds:
    """Those of an endless run."""

    def __init__(self, rows: Rows, batch_size: int, seed: int, replica: Replica) -> None:
        self.rows, self.batch_size, self.seed, self.replica = rows, batch_size, seed, replica
        self.epoch_steps = len(rows) // batch_size
        self.round_steps = max(MIN_ROUND_STEPS, ROUND_ROWS // batch_size)
        self.per_epoch = -(-self.epoch_steps // self.round_steps)

    def locate(self, batch: int) -> tuple[int, int]:
        """A batch's round, and its step within that round."""
        epoch, step = divmod(batch, self.epoch_steps)
        return epoch * self.per_epoch + step // self.round_steps, step % self.round_steps

    def _read(self, epoch: int, start: int, stop: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, epoch])
        segments = rng.permutation(self.rows.segments())
        # Starting at a random row changes which rows are left over, even with a single segment.
        cut = rng.integers(*segments[0])
        segments = np.vstack([[cut, segments[0, 1]], segments[1:], [segments[0, 0], cut]])
        ends = np.cumsum(segments[:, 1] - segments[:, 0])
        parts = []
        while start < stop:
            segment = np.searchsorted(ends, start, side="right")
            shift, end = segments[segment, 1] - ends[segment], min(stop, ends[segment])
            parts.append(self.rows.read(int(start + shift), int(end + shift)))
            start = end
        return np.concatenate(parts)

    def read(self, number: int) -> Tensor:
        """As (steps, this replica's places, columns)."""
        epoch, index = divmod(number, self.per_epoch)
        steps = min(self.round_steps, self.epoch_steps - index * self.round_steps)
        places, origin = self.replica.share(self.batch_size), index * self.round_steps * self.batch_size
        values = self._read(epoch, origin + places.start * steps, origin + places.stop * steps)
        turns = np.random.default_rng([self.seed, epoch, index, 1]).integers(steps, size=self.batch_size)[
            places
        ]
        order = (np.arange(steps)[:, None] + turns) % steps + np.arange(len(turns)) * steps
        return torch.from_numpy(values.take(order, axis=0))


def _read_ahead(rounds: Rounds, first: int, workers: int) -> Iterator[Tensor]:
    """In threads: reading releases the interpreter's lock, and some stores' clients crash in a fork."""
    with ThreadPool(workers) as pool:
        waiting = deque(pool.apply_async(rounds.read, [first + i]) for i in range(workers))
        for number in itertools.count(first + workers):
            waiting.append(pool.apply_async(rounds.read, [number]))
            yield waiting.popleft().get()


class TrainingBatches:
    """Each pass yields the next epoch of one endless stream of batches, and `position` counts the batches.

    With `repeat_first_epoch`, every pass starts from the first batch, as Lightning's `overfit_batches` needs.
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
        if self.repeat_first_epoch:
            self.load_state_dict({"rows": 0})
        self._stream = self._stream or self._batches()
        for _ in range(len(self)):
            batch = next(self._stream)
            self.position += 1
            yield batch

    def _batches(self) -> Generator[Tensor, None, None]:
        first, skip = self.rounds.locate(self.position)
        plain = map(self.rounds.read, itertools.count(first))
        for batches in _read_ahead(self.rounds, first, self.workers) if self.workers else plain:
            yield from batches[skip:]
            skip = 0

    def state_dict(self) -> dict[str, int]:
        """In rows, so that a run may resume with another batch size."""
        return {"rows": self.position * self.rounds.batch_size}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.close()
        self.position = state["rows"] // self.rounds.batch_size

    def close(self) -> None:
        """Stop the workers."""
        if self._stream is not None:
            self._stream.close()
        self._stream = None


class EvaluationBatches:
    """Every row once. All replicas get the same number of batches, some of which may be empty."""

    def __init__(self, rows: Rows, replica: Replica) -> None:
        self.rows, self.replica = rows, replica
        self.starts = range(0, len(rows), EVALUATION_ROWS * replica.of)

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Tensor]:
        for start in self.starts:
            mine = self.replica.share(min(self.starts.step, len(self.rows) - start))
            yield torch.tensor(self.rows.read(start + mine.start, start + mine.stop))
