"""Integrates any likelihood against a normal distribution of the latent function f.

`ProSparGP.elbo` uses this wherever there is no closed form, and so do the scores of held-out rows. A fixed
rule would miss a likelihood that is far narrower than the normal, as that of a count in the thousands is. So
the nodes are placed on each integrand's own peak (Liu and Pierce 1994).
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.gp.func_transforms import is_transforming
from prospar_lightning.gp.moments import Moments

# Maps values of f, (..., n), to the log density of each of the n rows' targets there.
LogDensity = Callable[[Tensor], Tensor]

# The outer expectation of the bound is smooth, so a short Gauss-Hermite rule is enough.
OUTER_NODES, OUTER_WEIGHTS = (part.tolist() for part in np.polynomial.hermite_e.hermegauss(5))
# The inner expectation, over f, is integrated with this many nodes.
INNER_NODES = 19
# A peak is sought on a grid with this many points on each side of its centre.
GRID_SIDE = 4
# The search for a peak tries at most this many grids.
REFINEMENTS = 9
# The nodes reach at least this many of the peak's widths to each side of it.
REACH = 6.0
# If the log integrand has fallen by less than this there, the nodes go on to the edge of the normal.
NEGLIGIBLE_FALL = 12.0


def nested_bound(log_density: LogDensity, moments: Moments) -> Tensor:
    """Return each row's expected log likelihood in the ELBO, (n,), by quadrature for any likelihood.

    `log_density` maps values of f to log p(y | f). Given the inducing values, f is normal with a mean g and
    the variance λ. Under the variational posterior, g is normal with the mean μ and the variance v. `moments`
    holds μ, λ and v. So a row's term is

        E over g ~ N(μ, v) of log [ E over f ~ N(g, λ) of p(y | f) ].

    For Gaussian noise this is Li and Mak's closed form. It is tighter than the usual bound of Hensman et al.
    (2015), which rewards a small λ and so makes the model too sure.
    """
    nodes, weights = moments.mean.new_tensor([OUTER_NODES, OUTER_WEIGHTS])
    means = moments.mean + (moments.variational + 1e-12 * moments.residual).sqrt() * nodes[:, None]
    return weights @ log_marginal(log_density, means, moments.residual) / weights.sum()


def log_marginal(log_density: LogDensity, mean: Tensor, variance: Tensor) -> Tensor:
    """Return log ∫ p(y | f) N(f; mean, variance) df, in the shape (..., n) of `mean`.

    `log_density` maps values of f to log p(y | f). The integral is taken by quadrature, with nodes that
    autograd treats as constants. Gradients flow through the integrand, so they are as accurate as the value.
    """
    std = variance.sqrt()
    fixed_mean = mean.detach()
    fixed_std = std.detach()

    def log_integrand(z: Tensor) -> Tensor:
        return (log_density(fixed_mean + fixed_std * z).detach() - z.square() / 2).nan_to_num(-1e300)

    with torch.no_grad():
        z, log_weights = _rule(log_integrand, fixed_mean)
    offsets = fixed_std * z
    standardized = (offsets + (fixed_mean - mean)) / std
    terms = log_weights + log_density(fixed_mean + offsets) - standardized.square() / 2
    return terms.logsumexp(0) + (fixed_std / std).log() - math.log(2 * math.pi) / 2


def _rule(log_integrand: LogDensity, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return quadrature nodes z and their log weights, each (nodes, ...), fitted to each integrand's peak.

    `log_integrand` is a log likelihood plus a standard normal log density, as a function of z. There is one
    integrand for each entry of `like`.

    This is the trapezoidal rule in t, where z = peak + width × sinh(t). The nodes are dense on the peak and
    still reach the edge of the normal, which a heavy-tailed likelihood needs (Trefethen and Weideman 2014).
    """
    peak, width, height = _peak(log_integrand, like)
    sides = _column([-1.0, 1.0], like)
    is_negligible = log_integrand(peak + sides * REACH * width) < height - NEGLIGIBLE_FALL
    to_edge_of_normal = ((REACH - sides * peak) / width).clamp(min=REACH)
    left, right = torch.where(is_negligible, REACH, to_edge_of_normal).asinh()
    spacing = (left + right) / (INNER_NODES - 1)
    growth = (spacing * _column(list(range(INNER_NODES)), like) - left).exp()
    decay = growth.reciprocal()
    return peak + width / 2 * (growth - decay), (spacing * width / 2 * (growth + decay)).log()


def _peak(log_integrand: LogDensity, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the position, the width and the height of each integrand's peak, for placing quadrature nodes.

    `log_integrand` evaluates one function for each entry of `like`, and the results have that shape. The
    search uses ever finer grids and no derivatives, so it also suits a likelihood with a kink.
    """
    offsets = _column(list(range(-GRID_SIDE, GRID_SIDE + 1)), like)
    centre = torch.zeros_like(like)
    step = torch.ones_like(like)
    # Further rounds change nothing once every peak is found, but on a GPU the check would make the host wait.
    may_look = like.device.type == "cpu" and not (torch.compiler.is_compiling() or is_transforming())
    for remaining in reversed(range(REFINEMENTS)):
        values = log_integrand(centre + step * offsets)
        height, best = values.max(0)
        inner = best.clamp(1, 2 * GRID_SIDE - 1)
        below, above = values.gather(0, torch.stack([inner - 1, inner + 1]))
        fall = height - (below + above) / 2
        position = centre + step * (best - GRID_SIDE)
        is_found = (best == inner) & (fall <= 1)
        if not remaining or (may_look and is_found.all()):
            break
        centre = torch.where(is_found, centre, position)
        # The grid gets finer if the peak lies within it, and coarser if the peak lies beyond its end.
        next_step = torch.where(best == inner, step / GRID_SIDE, step * GRID_SIDE)
        step = torch.where(is_found, step, next_step)
    # A parabola through the three highest points gives the rest.
    fall = fall.clamp(min=1e-9)
    position = position + step * ((above - below) / (4 * fall)).clamp(-0.5, 0.5)
    return position, (step / (2 * fall).sqrt()).clamp(1e-9, 1), height


def _column(values: list[float], like: Tensor) -> Tensor:
    """Return the values as a tensor that broadcasts against `like` along a new first axis."""
    return like.new_tensor(values).view(-1, *[1] * like.ndim)
