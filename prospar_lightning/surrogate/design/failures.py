"""A classifier that learns at which inputs the user's simulator fails, so that suggested runs avoid them.

`Acquisition` fits it to the runs that gave a result and those that did not.
"""

from collections.abc import Callable

import numpy as np
import torch
from sklearn.svm import SVC
from torch import Tensor

# The classifier learns from at most this many successful runs, and as many failed ones.
MOST_ROWS = 2000
# The RBF kernel's γ times the number of inputs, for inputs of range 1, from smooth to local. The first value
# that classifies every failed run correctly is taken.
GAMMAS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)
# The support vector machine's penalty C. It is large, so that the margin is nearly a hard one.
HARDNESS = 1e4


def safety_margin(succeeded: Tensor, failed: Tensor) -> Callable[[Tensor], Tensor]:
    """Fit a support vector machine that tells the runs that `succeeded` from those that `failed`.

    Both hold features, (runs, d). Returns the decision function, which maps features (n, d) to margins (n,).
    The margin is −1 at the failures nearest to the boundary, and 1 at the nearest successes. A simulator
    fails again where it failed before, so the boundary is sharp, which a GP classifier's is not.
    """
    x = torch.cat([succeeded[:MOST_ROWS], failed[:MOST_ROWS]]).numpy()
    is_success = np.arange(len(x)) < len(succeeded[:MOST_ROWS])
    low = x.min(0)
    width = np.ptp(x, axis=0)
    # A constant feature is scaled to zero, and is not counted.
    width[width == 0] = np.inf
    num_varying = np.isfinite(width).sum().clip(1)
    scaled = (x - low) / width
    for gamma in GAMMAS:
        machine = SVC(C=HARDNESS, gamma=gamma / num_varying).fit(scaled, is_success)
        if (machine.decision_function(scaled)[~is_success] < 0).all():
            break

    return lambda features: torch.from_numpy(machine.decision_function((features.numpy() - low) / width))
