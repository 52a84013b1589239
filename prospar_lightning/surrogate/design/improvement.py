"""The expected gain in the volume that a Pareto front dominates.

All objectives are to be minimised. For one, this is the expected improvement.
"""

import math

import torch
from torch import Tensor
from torch.special import erfcx, ndtr

# A front is thinned until the rest of the space takes about so many boxes.
MOST_BOXES = 200


def log_improvement(gain: Tensor, std: Tensor) -> Tensor:
    """log E max(0, gain + std ε), without underflow (Jones et al. 1998; Ament et al. 2023)."""
    z = (gain / std).clamp(min=-1e6)
    density = -z.square() / 2 - math.log(2 * math.pi) / 2
    hopeless = (
        density + (1 + z * erfcx(-z.clamp(max=0) / 2**0.5) * (math.pi / 2) ** 0.5).clamp(min=1e-300).log()
    )
    return std.log() + torch.where(z < 0, hopeless, (density.exp() + z * ndtr(z)).log())


def pareto_front(values: Tensor) -> Tensor:
    """The positions of the rows (n, m) that no other is as good as in every column."""
    left, front = values.sum(1).argsort(stable=True), []
    while len(left):
        front.append(int(left[0]))
        left = left[(values[left] < values[left[0]]).any(1)]
    return torch.tensor(front, dtype=torch.long)


def open_boxes(values: Tensor, reference: Tensor) -> Tensor:
    """Lower and upper corners, (boxes, 2, m), of all under the `reference` that no row dominates."""
    values = values[(values < reference).all(1)]
    values = values[pareto_front(values)]
    values, objectives = values[values[:, -1].argsort()], values.shape[1]
    if objectives > 1 and len(values) > (most := max(3, round(MOST_BOXES ** (1 / (objectives - 1))))):
        values = values[torch.linspace(0, len(values) - 1, most).long()]
    edges = torch.cat([reference.new_full((1,), -math.inf), values[:, -1], reference[-1:]])
    if objectives == 1:
        return edges[None, :2, None]
    # Between two rows' values of the last objective, those below dominate the same part of the others.
    slabs = [open_boxes(values[:i, :-1], reference[:-1]) for i in range(len(values) + 1)]
    return torch.cat(
        [
            torch.cat([slab, edges[i : i + 2, None].expand(len(slab), 2, 1)], dim=2)
            for i, slab in enumerate(slabs)
        ]
    )


def log_volume_improvement(mean: Tensor, std: Tensor, boxes: Tensor) -> Tensor:
    """For independent normal objectives, (n, m), in closed form (Emmerich et al. 2006)."""
    lower, upper = (log_improvement(corner - mean[:, None], std[:, None]) for corner in boxes.unbind(1))
    sides = upper + (-(lower - upper).clamp(max=-1e-12).expm1()).log()
    return sides.sum(2).logsumexp(1).nan_to_num(-1e300, neginf=-1e300)
