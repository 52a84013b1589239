import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal

from prospar_lightning.auto.blend.mixture import mixed
from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.gp.moments import Moments


@pytest.mark.parametrize("sharpness", [0.0, 0.6, 1.0])
def test_a_blend_has_the_moments_of_a_mixture(sharpness):
    each = Moments(*torch.rand(4, 3, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64))
    weights = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)
    members = [Calibrated(each.pick(k), torch.zeros(20)) for k in range(3)]
    found = mixed(members, weights, torch.tensor(sharpness, dtype=torch.float64)).moments
    mixture = MixtureSameFamily(
        Categorical(weights / each.variance.T**sharpness), Normal(each.mean.T, each.variance.T.sqrt())
    )
    torch.testing.assert_close((found.mean, found.variance), (mixture.mean, mixture.variance))
