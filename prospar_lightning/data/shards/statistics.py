"""Column statistics in float64, merged block by block."""

import numpy as np


class Statistics:
    def __init__(self, width: int) -> None:
        self.rows = 0
        self.mean, self.variance = np.zeros(width), np.zeros(width)
        self.minimum, self.maximum = np.full(width, np.inf), np.full(width, -np.inf)

    def add(self, block: np.ndarray) -> None:
        """Merging centred moments stays exact for values far from zero, such as timestamps."""
        columns = np.ascontiguousarray(block.T)
        self.rows += len(block)
        share, gap = len(block) / self.rows, columns.mean(axis=1) - self.mean
        self.mean += share * gap
        self.variance += share * (columns.var(axis=1) - self.variance) + (share * gap) * ((1 - share) * gap)
        self.minimum = np.minimum(self.minimum, columns.min(axis=1))
        self.maximum = np.maximum(self.maximum, columns.max(axis=1))

    def as_dict(self) -> dict[str, list[float]]:
        values = {"mean": self.mean, "std": np.sqrt(self.variance), "min": self.minimum, "max": self.maximum}
        return {name: value.tolist() for name, value in values.items()}
