"""Leave-one-out predictions for rows that share their inputs with other rows.

The local kriging model `nearest` stores such replicates as one point, with their mean target. Leaving that
whole point out teaches the model to predict a new place, but says nothing about the noise, nor about a
further reading at a known place. So the model also trains on predictions that leave out only the row itself.
`auto/members/nearest/member.py` calls these functions to make them.
"""

import numpy as np

from prospar_lightning.gp.nearest.layout import LEAST_COUNT, NO_COUNT
from prospar_lightning.hashing import distinct_rows

# A neighbour lies at the query point if their squared distance, in row spacings, is below this.
SAME_PLACE = 1e-12
# Above this `share_at_known_places`, more than half of the rows repeat another row's inputs.
MOSTLY_REPLICATES = 0.25


def share_at_known_places(x: np.ndarray) -> float:
    """Return the share of leave-one-out predictions in training that may use rows with the same inputs.

    The others leave all such replicates out, as if the place were new. The result is half the share of the
    rows of x (n, d) that repeat an earlier row's inputs. A table without replicates gets 0, and one that
    consists of them is trained equally for known and for new places.
    """
    return (1 - len(distinct_rows(x)) / len(x)) / 2


def take_own_row_out(neighbours: np.ndarray, inputs: int, y: np.ndarray, weight: np.ndarray) -> None:
    """Remove each training row from its own neighbours, in place, but keep other rows with the same inputs.

    Rows with equal inputs are stored as one point, with their mean target and total weight. This takes the
    row's target y (n,) and `weight` (n,) out of both, for a leave-one-out prediction. A point that held no
    other row is left without weight.

    The columns of `neighbours` (n, k, columns) are the offsets along each of the `inputs`, then the mean
    target in the units of y, and then the total weight.
    """
    row, slot = np.nonzero(np.square(neighbours[:, :, :inputs]).sum(2) < SAME_PLACE)
    mean = neighbours[row, slot, inputs]
    count = neighbours[row, slot, inputs + 1]
    others = count - weight[row]
    has_others = others >= LEAST_COUNT
    change = weight[row] * (mean - y[row]) / np.maximum(others, LEAST_COUNT)
    neighbours[row, slot, inputs] = np.where(has_others, mean + change, mean)
    neighbours[row, slot, inputs + 1] = np.where(has_others, others, NO_COUNT)
