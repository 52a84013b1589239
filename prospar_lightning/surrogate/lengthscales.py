"""The length-scales of a trained model at given points, for `Surrogate.lengthscales`.

Each member, which is one model in the blend, measures distance in its own coordinates. A unit step along each
of the user's inputs is carried into those coordinates by forward-mode differentiation, and the member says
how long the step is there.
"""

import torch
from torch import Tensor

from prospar_lightning.auto.blend.outputs import ModelPosterior
from prospar_lightning.gp.func_transforms import push_forward


@torch.no_grad()
def lengthscales_at(posterior: ModelPosterior, x: Tensor) -> Tensor:
    """Return the model's local length-scales (n, d, t) at the points x (n, d), for each input and target.

    They are NaN along a categorical input. The t targets are modelled through components, which are the
    targets themselves or their principal components, and each component by a blend of GPs. The result is a
    weighted geometric mean over all those GPs. A GP counts by its weight in its blend at the point, times its
    component's share of the target's variance.
    """
    transform = posterior.transforms.inputs
    unit_steps = torch.eye(x.shape[1], dtype=x.dtype)[:, None].expand(-1, len(x), -1)
    features, steps = push_forward(transform, x, unit_steps)

    variances = torch.stack([blend.blend.mixing.target_variance for blend in posterior.blends])
    shares = variances[:, None] * posterior.for_targets(posterior.squares)
    shares = shares / shares.sum(0)
    log_rates = x.new_zeros(*x.shape, shares.shape[1])
    for blend, share in zip(posterior.blends, shares, strict=True):
        weights = blend.forecast(features).weights
        for member, weight in zip(blend.members.values(), weights, strict=True):
            rates = member.inverse_lengthscales(features, steps).T
            log_rates += torch.xlogy(weight[:, None, None] * share, rates[:, :, None])
    is_category = torch.tensor(transform.levels) > 0
    return (-log_rates).exp().masked_fill(is_category[:, None], torch.nan)
