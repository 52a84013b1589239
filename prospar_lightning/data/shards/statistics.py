"""The mean, variance and range of each column, accumulated in float64 one block of rows at a time.

`writer.py` computes them for the training rows, and stores them in the shards' index, `manifest.json`.
"""

from typing import Self

import numpy as np


class Statistics:
    """Accumulates the count, mean, variance, minimum and maximum of `width` columns, ignoring NaN."""

    def __init__(self, width: int) -> None:
        self.rows = np.zeros(width, int)  # for each column, the number of rows that have a value
        self.mean = np.zeros(width)
        self.variance = np.zeros(width)
        self.minimum = np.full(width, np.inf)
        self.maximum = np.full(width, -np.inf)

    @classmethod
    def of(cls, block: np.ndarray) -> Self:
        """Return the statistics of one block of rows, (n, width)."""
        result = cls(block.shape[1])
        columns = np.ascontiguousarray(block.T)
        present = ~np.isnan(columns)
        result.rows = present.sum(axis=1)
        result.mean = np.where(present, columns, 0).sum(axis=1) / result.rows.clip(1)
        sum_of_squares = np.square(np.where(present, columns - result.mean[:, None], 0)).sum(1)
        result.variance = sum_of_squares / result.rows.clip(1)
        result.minimum = np.fmin.reduce(columns, axis=1)
        result.maximum = np.fmax.reduce(columns, axis=1)
        return result

    def merge(self, other: "Statistics") -> None:
        """Update these statistics in place, so that they also cover the rows of `other`.

        This merges centred moments. Unlike sums of squares, they stay accurate for values that are far from
        zero, such as timestamps.
        """
        self.rows += other.rows
        share = other.rows / self.rows.clip(1)
        gap = other.mean - self.mean
        self.mean += share * gap
        self.variance += share * (other.variance - self.variance) + (share * gap) * ((1 - share) * gap)
        self.minimum = np.fmin(self.minimum, other.minimum)
        self.maximum = np.fmax(self.maximum, other.maximum)

    def as_dict(self) -> dict[str, list[float]]:
        """Return the lists "mean", "std", "min" and "max", each with an entry for each column."""
        values = {"mean": self.mean, "std": np.sqrt(self.variance), "min": self.minimum, "max": self.maximum}
        return {name: value.tolist() for name, value in values.items()}
