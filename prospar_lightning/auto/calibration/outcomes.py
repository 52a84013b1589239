"""The calibration of a blend whose likelihood is not Gaussian, such as one for classes or counts.

The automatic fit calls `calibrator_for`, which chooses between this calibration and the Gaussian one.
"""

from collections.abc import Mapping

import numpy as np
import torch

from prospar_lightning.auto.blend.blend import Blend
from prospar_lightning.auto.calibration.calibrator import MAX_WEIGHING_ROWS, Calibrator
from prospar_lightning.auto.calibration.held_out import HeldOut, score
from prospar_lightning.auto.calibration.variances import GroupCalibration, RowCalibration
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outcomes import outcome_of
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.optim.lbfgs import lbfgs

# Labels say little about the factor on the residual variance λ, so that factor has a log-normal prior with
# this median. On smooth synthetic surfaces, 95% intervals for f covered 0.97 to 1.00 with λ as it is, and
# 0.36 to 0.88 without it.
USUAL_RESIDUAL_FACTOR = 0.1
# The prior standard deviation of the logarithms of the factors on λ and on the noise.
LOG_FACTOR_SPREAD = 0.5
# The variances that are tried for a new group, as shares of the latent function's own variance.
SITE_SHARES = (0.0, *(2.0**power for power in range(-8, 2)))


class OutcomeCalibrator(Calibrator):
    """A `Calibrator` that compares and calibrates the blend's members by their held-out log density."""

    def calibrate_members(self) -> None:
        """Scale each member's variances among the rows, and widen them at new groups."""
        if "rows" in self.held_out:
            for name in self.blend.weights():
                self.blend.shares[name].store(self._fitted_factors(name))
        if "groups" in self.held_out:
            for name in self.blend.weights():
                self._calibrate_at_groups(name)

    def _calibrate_at_groups(self, name: str) -> None:
        """Store the variance for new sites with which the named member best predicts the held-out groups."""
        share = self.blend.shares[name]
        errors = {}
        for size in SITE_SHARES:
            candidate = GroupCalibration(site_variance=size * float(self.target_variance))
            share.store(candidate)
            at_groups = HeldOut(self.held_out["groups"], self._calibrated("groups"), 1.0, self.likelihoods)
            errors[candidate] = score([at_groups], name)
        share.store(min(errors, key=errors.__getitem__))

    @torch.enable_grad()
    def _fitted_factors(self, name: str) -> RowCalibration:
        """Return the most probable factors on the named member's λ and noise, given the held-out rows."""
        predicted = self.on_held_out_rows[name].by_kind()["rows"]
        moments = predicted.moments.pick(slice(MAX_WEIGHING_ROWS))
        y = predicted.rows.y[:MAX_WEIGHING_ROWS]
        centre = torch.tensor([USUAL_RESIDUAL_FACTOR, 1.0], dtype=torch.float64).log()

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            """Return the negative log posterior and its gradient, at the two log factors in `point`."""
            logs = torch.tensor(point, requires_grad=True)
            on_residual, on_noise = logs.exp()
            scaled = moments._replace(residual=on_residual * moments.residual, noise=on_noise * moments.noise)
            prior = ((logs - centre) / LOG_FACTOR_SPREAD).square().sum() / 2
            cost = prior - outcome_of(self.likelihoods[name], scaled).log_density(y).sum()
            return cost.item(), torch.autograd.grad(cost, logs)[0].nan_to_num().numpy()

        on_residual, on_noise = np.exp(
            lbfgs(objective, centre.numpy(), [(-5.0, 5.0)] * 2, maxfun=15, ftol=1e-5)
        )
        return RowCalibration(on_residual=float(on_residual), on_noise=float(on_noise))

    def calibrate_blend(self) -> None:
        """Leave the blend as it is, since its likelihood already gives the shape of the errors."""

    @torch.no_grad()
    def predictions(self) -> dict[str, tuple[Predictive, Observations]]:
        """Return the blend's predictions under its likelihood, and their rows, by kind of held-out row."""
        likelihood = self.blend.likelihood()
        assert likelihood is not None
        predictions: dict[str, tuple[Predictive, Observations]] = {}
        for kind, ((moments, widening), rows) in self._blended().items():
            usual_share = (1 - widening / moments.latent_variance).relu()
            predictions[kind] = outcome_of(likelihood, moments, usual_share), rows
        return predictions


def calibrator_for(
    blend: Blend, held_out: Mapping[str, Observations], group_count: int, in_holes: bool
) -> Calibrator:
    """Return the calibrator that suits the blend's likelihood. The arguments are those of `Calibrator`."""
    kind = Calibrator if blend.likelihood() is None else OutcomeCalibrator
    return kind(blend, held_out, group_count, in_holes)
