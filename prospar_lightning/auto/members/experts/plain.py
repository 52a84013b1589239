"""Wraps a `ProSparGP` that was trained outside the automatic fit as a member (one model) of a blend.

`auto/plain_models.py` calls `as_member`, so that such a GP can be used like any fitted model.
"""

import torch

from prospar_lightning.auto.means.linear import LinearMean
from prospar_lightning.auto.members.experts.member import ExpertsMember
from prospar_lightning.auto.members.member import Member
from prospar_lightning.gp import means
from prospar_lightning.gp.likelihoods import name_of
from prospar_lightning.gp.prospar.model import ProSparGP


@torch.no_grad()
def as_member(gp: ProSparGP) -> Member:
    """Wrap a trained `ProSparGP` as a `Member`, the interface of one model in the automatic fit's blend.

    The result predicts as `gp` does. Any constant or linear mean of the GP becomes the wrapper's trend.
    """
    member = ExpertsMember([0] * gp.num_inputs, gp.architecture(), likelihood=name_of(gp.likelihood) or "")
    member.gp.to(gp.log_noise.dtype)
    member.gp.load_state_dict(
        {key: value for key, value in gp.state_dict().items() if not key.startswith("mean.")}
    )
    assert isinstance(member.mean, LinearMean)
    member.mean.centre.copy_(gp.scaling.x_shift)
    if gp.mean is not None:
        member.gp.scaling.y_shift += means.evaluate(gp.mean, gp.scaling.x_shift[None])[0]
    if isinstance(gp.mean, means.Linear):
        member.mean.slopes.copy_(gp.mean.slopes)
    return member
