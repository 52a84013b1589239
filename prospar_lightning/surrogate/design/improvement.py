"""The expected hypervolume improvement: the gain in the volume that a Pareto front dominates.

`acquisition.py` scores possible runs by it. All m objectives are to be minimised. For one objective, it is
the ordinary expected improvement.
"""

import math

import torch
from torch import Tensor
from torch.special import erfcx, ndtr

# A front is thinned until about this many boxes cover the space that it does not dominate.
MOST_BOXES = 200


def log_improvement(gain: Tensor, std: Tensor) -> Tensor:
    """Return the logarithm of the expected improvement, E max(0, gain + std ε) for a standard normal ε.

    With z = gain / std, the expectation is std (φ(z) + z Φ(z)) (Jones et al. 1998). For z < 0, φ(z) is
    factored out so that nothing underflows (Ament et al. 2023). The arguments broadcast.
    """
    z = (gain / std).clamp(min=-1e6)
    log_density = -z.square() / 2 - math.log(2 * math.pi) / 2
    # This is 1 + z Φ(z) / φ(z), for negative z.
    tail_factor = 1 + z * erfcx(-z.clamp(max=0) / 2**0.5) * (math.pi / 2) ** 0.5
    if_negative = log_density + tail_factor.clamp(min=1e-300).log()
    return std.log() + torch.where(z < 0, if_negative, (log_density.exp() + z * ndtr(z)).log())


def pareto_front(values: Tensor) -> Tensor:
    """Return the positions of the rows of `values` (n, m) that no other row dominates.

    A row dominates another if it is at least as low in every column. Of equal rows, the first is kept.
    """
    remaining = values.sum(1).argsort(stable=True)
    front = []
    while len(remaining):
        # No remaining row can dominate the one with the least sum.
        front.append(int(remaining[0]))
        remaining = remaining[(values[remaining] < values[remaining[0]]).any(1)]
    return torch.tensor(front, dtype=torch.long)


def non_dominated_boxes(values: Tensor, reference: Tensor) -> Tensor:
    """Divide into boxes the part of the objectives' space in which a new result would improve a Pareto front.

    That is the space below the point `reference` (m,) that no row of `values` (n, m) dominates, where all m
    objectives are minimised. The expected hypervolume improvement is a sum over these boxes.

    Returns the boxes' lower and upper corners, (boxes, 2, m). A lower corner may be −∞. A large front is
    first thinned, so that there are not many more than `MOST_BOXES`.
    """
    values = values[(values < reference).all(1)]
    values = values[pareto_front(values)]
    values = values[values[:, -1].argsort()]
    objectives = values.shape[1]
    if objectives > 1:
        most_rows = max(3, round(MOST_BOXES ** (1 / (objectives - 1))))
        if len(values) > most_rows:
            values = values[torch.linspace(0, len(values) - 1, most_rows).long()]
    edges = torch.cat([reference.new_full((1,), -math.inf), values[:, -1], reference[-1:]])
    if objectives == 1:
        return edges[None, :2, None]
    # The rows' values of the last objective cut the space into slabs. Throughout one slab, the rows below it
    # dominate the same part of the other objectives, which is a problem of one dimension less.
    slabs = [non_dominated_boxes(values[:i, :-1], reference[:-1]) for i in range(len(values) + 1)]
    return torch.cat(
        [
            torch.cat([slab, edges[i : i + 2, None].expand(len(slab), 2, 1)], dim=2)
            for i, slab in enumerate(slabs)
        ]
    )


def log_volume_improvement(mean: Tensor, std: Tensor, boxes: Tensor) -> Tensor:
    """Return the logarithm (n,) of the expected hypervolume improvement of each of n possible runs.

    The objectives are independent and normal, with the `mean` and `std` (n, m). `boxes` (boxes, 2, m) holds
    the lower and upper corners of boxes that cover the space which the Pareto front does not dominate. In
    closed form (Emmerich et al. 2006), the improvement is the sum over the boxes of the product over the
    objectives of EI(upper corner) − EI(lower corner), where EI(c) = E max(0, c − y).
    """
    lower, upper = (log_improvement(corner - mean[:, None], std[:, None]) for corner in boxes.unbind(1))
    sides = upper + (-(lower - upper).clamp(max=-1e-12).expm1()).log()
    return sides.sum(2).logsumexp(1).nan_to_num(-1e300, neginf=-1e300)
