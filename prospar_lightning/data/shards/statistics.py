"""Column statistics in float64, merged block by block."""

from typing import Self

import numpy as np


class Statistics:
    def __init__(self, width: int) -> None:
        self.rows = np.zeros(width, int)  # that have a value
        self.mean, self.variance = np.zeros(width), np.zeros(width)
        self.minimum, self.maximum = np.full(width, np.inf), np.full(width, -np.inf)

    @classmethod
    def of(cls, block: np.ndarray) -> Self:
        own, columns = cls(block.shape[1]), np.ascontiguousarray(block.T)
        present = ~np.isnan(columns)
        own.rows = present.sum(axis=1)
        own.mean = np.where(present, columns, 0).sum(axis=1) / own.rows.clip(1)
        own.variance = np.square(np.where(present, columns - own.mean[:, None], 0)).sum(1) / own.rows.clip(1)
        own.minimum, own.maximum = np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)
        return own

    def merge(self, other: "Statistics") -> None:
        """Merging centred moments stays exact for values far from zero, such as timestamps."""
        self.rows += other.rows
        share, gap = other.rows / self.rows.clip(1), other.mean - self.mean
        self.mean += share * gap
        self.variance += share * (other.variance - self.variance) + (share * gap) * ((1 - share) * gap)
        self.minimum, self.maximum = (
            np.fmin(self.minimum, other.minimum),
            np.fmax(self.maximum, other.maximum),
        )

    def as_dict(self) -> dict[str, list[float]]:
        values = {"mean": self.mean, "std": np.sqrt(self.variance), "min": self.minimum, "max": self.maximum}
        return {name: value.tolist() for name, value in values.items()}
