"""Learning where the simulator fails."""

from collections.abc import Callable

import numpy as np
import torch
from sklearn.svm import SVC
from torch import Tensor

MOST_ROWS = 2000
# Kernel widths, from smooth to local, as γ d for inputs of range 1. The first that parts the runs is taken.
GAMMAS, HARDNESS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0), 1e4


def safety_margin(succeeded: Tensor, failed: Tensor) -> Callable[[Tensor], Tensor]:
    """A support vector machine's margin: −1 at the nearest failures, and 1 at the nearest successes.

    A simulator fails again where it failed before, so the boundary is sharp, which a GP classifier's is not.
    """
    x = torch.cat([succeeded[:MOST_ROWS], failed[:MOST_ROWS]]).numpy()
    labels, low, width = np.arange(len(x)) < len(succeeded[:MOST_ROWS]), x.min(0), np.ptp(x, axis=0)
    width[width == 0] = np.inf
    for gamma in GAMMAS:
        machine = SVC(C=HARDNESS, gamma=gamma / np.isfinite(width).sum().clip(1)).fit(
            (x - low) / width, labels
        )
        if (machine.decision_function((x - low) / width)[~labels] < 0).all():
            break

    return lambda features: torch.from_numpy(machine.decision_function((features.numpy() - low) / width))
