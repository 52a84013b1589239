"""Column statistics in float64, merged block by block."""

import numpy as np


class Statistics:
    def __init__(self, width: int) -> None:
        self.rows = np.zeros(width, int)  # that have a value
        self.mean, self.variance = np.zeros(width), np.zeros(width)
        self.minimum, self.maximum = np.full(width, np.inf), np.full(width, -np.inf)

    def add(self, block: np.ndarray) -> None:
        """Merging centred moments stays exact for values far from zero, such as timestamps."""
        columns = np.ascontiguousarray(block.T)
        present = ~np.isnan(columns)
        count = present.sum(axis=1)
        self.rows += count
        mean = np.where(present, columns, 0).sum(axis=1) / count.clip(1)
        variance = np.square(np.where(present, columns - mean[:, None], 0)).sum(axis=1) / count.clip(1)
        share, gap = count / self.rows.clip(1), mean - self.mean
        self.mean += share * gap
        self.variance += share * (variance - self.variance) + (share * gap) * ((1 - share) * gap)
        self.minimum = np.fmin(self.minimum, np.fmin.reduce(columns, axis=1))
        self.maximum = np.fmax(self.maximum, np.fmax.reduce(columns, axis=1))

    def as_dict(self) -> dict[str, list[float]]:
        values = {"mean": self.mean, "std": np.sqrt(self.variance), "min": self.minimum, "max": self.maximum}
        return {name: value.tolist() for name, value in values.items()}
