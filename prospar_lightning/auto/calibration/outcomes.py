"""Calibrates a blend (a weighted average of models) whose likelihood is not Gaussian, as for counts.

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
    """Fits the error bars and weights of the models in a blend whose likelihood is not Gaussian.

    It serves targets such as classes and counts, and judges each model by its log density on held-out rows.
    """

    def calibrate_members(self) -> None:
        """Fit and store the variances of each member (a model in the blend), by its held-out log density.

        Held-out rows among the training rows set factors on the variances. Rows that were held out in whole
        groups set the variance that is added with the distance from the training rows.
        """
        if "rows" in self.held_out:
            for name in self.blend.weights():
                self.blend.shares[name].store(self._fitted_factors(name))
        if "groups" in self.held_out:
            for name in self.blend.weights():
                self._calibrate_at_groups(name)

    def _calibrate_at_groups(self, name: str) -> None:
        """Choose and store how much variance the blend's model `name` adds away from the training rows.

        Each fraction in `SITE_SHARES` of the latent function's variance is tried. The one that is kept gives
        the best log density on the rows that were held out in whole groups.
        """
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
        """Return factors on the residual variance λ and on the noise of the blend's model called `name`.

        They are the most probable ones under log-normal priors, given the scattered held-out rows.
        """
        predicted = self.on_held_out_rows[name].by_kind()["rows"]
        moments = predicted.moments.pick(slice(MAX_WEIGHING_ROWS))
        y = predicted.rows.y[:MAX_WEIGHING_ROWS]
        centre = torch.tensor([USUAL_RESIDUAL_FACTOR, 1.0], dtype=torch.float64).log()

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            """Return the negative log posterior and its gradient, for L-BFGS.

            `point` holds the logarithms of the factors on the residual variance and on the noise.
            """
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
        """Skip the calibration of the blend as a whole, since its likelihood says how errors vary."""

    @torch.no_grad()
    def predictions(self) -> dict[str, tuple[Predictive, Observations]]:
        """Return the blend's held-out predictions under its likelihood, with their rows, ready to be scored.

        The keys say how the rows were held out: "rows" if scattered among the training rows, and "groups" if
        in whole groups.
        """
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
    """Return the object that fits the error bars and weights of the `blend`, as suits its likelihood.

    `held_out` has the scattered held-out rows under "rows", and those held out in whole groups or regions
    under "groups". `group_count` is the number of such groups, and `in_holes` says whether they are regions
    that imitate holes in the inputs.
    """
    kind = Calibrator if blend.likelihood() is None else OutcomeCalibrator
    return kind(blend, held_out, group_count, in_holes)
