"""Targets that are angles, which are modelled by their cosine and sine so that nothing jumps at 360°.

`ModelPosterior` uses these functions to turn the two predictions back into one. They accept and return
tensors with one value for each row.
"""

import math

import torch
from torch import Tensor

from prospar_lightning.gp.warps import Warp

# With no idea of the direction, the standard deviation is this many radians, so that the 95% interval covers
# 95% of the circle.
WIDEST = 0.95 * math.pi / 1.96
# The least squared length of the vector (cosine, sine). It keeps the direction and its gradient finite where
# both are zero.
SHORTEST_SQUARE = 1e-24


def direction(warp: Warp, cosine: Tensor, sine: Tensor) -> Tensor:
    """Return the angle of the vector (cosine, sine), in the units of a target that is an angle.

    `warp` describes that target. The result lies between `warp.start` and one `warp.period` more.
    """
    cosine = torch.where(cosine.square() + sine.square() > SHORTEST_SQUARE, cosine, 1.0)
    if torch.compiler.is_compiling():
        # ONNX runtimes have the arctangent only in float32. One step of Newton's method restores the digits.
        rough = torch.atan2(sine.detach().float(), cosine.detach().float()).double()
        across = sine * rough.cos() - cosine * rough.sin()
        radians = rough + across / (cosine * rough.cos() + sine * rough.sin())
    else:
        radians = torch.atan2(sine, cosine)
    angle = radians / warp.radians_per_unit
    return angle - warp.period * ((angle.detach() - warp.start) / warp.period).floor()


def variance_of_direction(warp: Warp, cosine: Tensor, sine: Tensor, variance: Tensor) -> Tensor:
    """Return the variance of an angle, from the means of its cosine and sine and the sum of their variances.

    A wrapped normal angle with variance σ² has a mean vector of squared length r² = exp(−σ²), about which the
    variances sum to 1 − r² (Mardia and Jupp 2000). So σ² = log(1 + variance / r²). The result is converted
    from radians to the target's units, whose period `warp` gives.
    """
    ratio = variance / (cosine.square() + sine.square() + SHORTEST_SQUARE)
    # Some runtimes lose the digits of log1p for a small ratio, where it equals the ratio anyway.
    in_radians = torch.where(ratio < 1e-8, ratio, (1 + ratio).log()).clamp(max=WIDEST**2)
    return in_radians / warp.radians_per_unit**2
