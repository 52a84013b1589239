"""`Calibrator`, which fits a blend's error bars and weights to predictions at rows it had not learned.

The model selection uses it to compare candidates, and `auto/finishing.py` to finish the model. The steps, in
order, are `calibrate_members`, `calibrate_gaps`, `weigh` and `calibrate_blend`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.blend.blend import Blend
from prospar_lightning.auto.blend.mixture import mixed
from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.calibration import fitting, weights
from prospar_lightning.auto.calibration.held_out import HeldOut, OutOfSample, Predicted, score
from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.auto.calibration.variances import Calibrated, Calibration
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outcomes import with_fixed_parameters
from prospar_lightning.gp.predictive import Predictive

# With this many held-out rows, the factor on the blend's variance moves halfway from 1 to its estimate, on a
# log scale.
ROWS_TO_TRUST_WIDTH = 40
# Members are compared on at most this many held-out rows of each kind.
MAX_WEIGHING_ROWS = 4000
# A few groups tell little about which member is better at new ones. This many count half as much as the
# scattered rows do.
GROUPS_TO_COUNT_HALF = 8


class Ranking(NamedTuple):
    """How well the members of a blend predicted the held-out rows. The keys are their recipes' names."""

    errors: dict[str, float]  # each member's `score`
    shares: dict[str, float]  # the average share in the blend, for each member that was kept
    together: float  # the `score` of the blend


class Calibrator:
    """Fits the error bars and the weights of a blend's members, which are the models that it averages.

    Each member with a positive weight predicts the held-out rows once, when the calibrator is created. The
    methods all work from those predictions. Every rank that holds a part of the model must take part.

    Args:
        blend: The blend, whose shares and mixing are changed in place.
        held_out: The held-out rows by their kind, as `SplitRows.held_out` returns them. Without any, only
            members that have cross-validated themselves are calibrated.
        group_count: How many groups or patches the rows of the kind "groups" come from.
        in_holes: Whether those are patches that imitate holes in the inputs.
    """

    def __init__(
        self, blend: Blend, held_out: Mapping[str, Observations], group_count: int = 0, in_holes: bool = False
    ) -> None:
        self.blend = blend
        self.held_out = held_out
        self.group_count = group_count
        self.target_variance = blend.mixing.target_variance.cpu()
        likelihoods = {name: blend.members[name].likelihood for name in blend.weights()}
        self.likelihoods = {
            name: with_fixed_parameters(each) for name, each in likelihoods.items() if each is not None
        }
        support = blend.support
        device = support.box.device
        sites = support.sites[: int(support.learned_sites)]
        self.novelty = {
            kind: Novelty._make(part.cpu() for part in support(rows.x.to(device), sites))
            for kind, rows in held_out.items()
        }
        self.on_held_out_rows: dict[str, OutOfSample] = {}
        for name in blend.weights():
            predict = blend.members[name].predictor() if held_out else None
            predicted = {
                kind: Predicted(rows, predict(rows.x.to(device)).cpu(), self.novelty[kind].site)
                for kind, rows in held_out.items()
                if predict
            }
            self.on_held_out_rows[name] = OutOfSample(
                predicted.get("rows"),
                predicted.get("groups"),
                group_count,
                in_holes and "groups" in predicted,
            )

    def _out_of_sample(self, name: str) -> OutOfSample:
        """Return the predictions to calibrate the named member on, which may be its own cross-validation."""
        return self.blend.members[name].out_of_sample(self.on_held_out_rows[name])

    def _calibration(self, name: str) -> Calibration:
        """Return the named member's stored calibration on the CPU, with its scalars as floats."""
        return self.blend.shares[name].calibration(lambda value: value.cpu() if value.ndim else float(value))

    def calibrate_members(self) -> None:
        """Fit each member's variances so that its 95% intervals hold, among the rows and at new groups."""
        for name in self.blend.weights():
            fitted = fitting.fitted_calibration(
                self._out_of_sample(name), self._calibration(name), self.target_variance
            )
            self.blend.shares[name].store(fitted.rows)
            self.blend.shares[name].store(fitted.groups)

    def calibrate_gaps(self, x: Tensor) -> None:
        """Set the variance that each member adds between an input's levels, and at unseen or empty inputs.

        No row can show those errors, so the members are probed near the training features x (n, d).
        """
        support = self.blend.support
        if not support.num_gap_columns:
            return
        for name in self.blend.weights():
            variances = self.blend.members[name].gap_variances(x, support, self.target_variance)
            if variances is not None:
                self.blend.shares[name].level_variance.copy_(variances)

    def _calibrated(self, kind: str) -> dict[str, Calibrated]:
        """Return the calibrated predictions for the held-out rows of this kind, by member."""
        return {
            name: self._calibration(name).apply(
                self.on_held_out_rows[name].by_kind()[kind].moments, self.novelty[kind], self.target_variance
            )
            for name in self.blend.weights()
        }

    def comparison(self) -> list[HeldOut]:
        """Return the members' calibrated predictions for the same held-out rows, to compare them by."""
        first = slice(MAX_WEIGHING_ROWS)
        kinds = []
        for kind, rows in self.held_out.items():
            members = {
                name: Calibrated(moments.pick(first), widening[first])
                for name, (moments, widening) in self._calibrated(kind).items()
            }
            importance = (
                1.0 if kind == "rows" else self.group_count / (self.group_count + GROUPS_TO_COUNT_HALF)
            )
            kinds.append(HeldOut(rows.pick(first), members, importance, self.likelihoods))
        return kinds

    def weigh(self) -> Ranking:
        """Fit and store the members' weights. A member that adds too little gets zero, and so drops out."""
        kinds = self.comparison()
        fitted = weights.fit_weights(kinds)
        errors = {recipe_of(name): score(kinds, name) for name in self.blend.weights()}
        for name, share in self.blend.shares.items():
            share.weight.fill_(fitted.by_member.get(name, 0.0))
        self.blend.mixing.sharpness.fill_(fitted.sharpness)
        shares = {recipe_of(name): share for name, share in weights.average_shares(fitted, kinds).items()}
        return Ranking(errors, shares, fitted.score)

    def _blended(self) -> dict[str, tuple[Calibrated, Observations]]:
        """Return the blend's out-of-sample predictions and their rows, by kind of held-out row.

        The factor `Mixing.width` is not yet applied to the variances. Without held-out rows, the blend must
        have one member, whose own cross-validation gives the predictions.
        """
        by_member = self.blend.weights()
        if not self.held_out:
            (name,) = by_member
            calibration = self._calibration(name)
            without_gaps = calibration._replace(level_variance=calibration.level_variance[:0])
            return {
                f"{kind}, left out in turn": (
                    without_gaps.apply(raw, Novelty.at_distance(distance), self.target_variance),
                    rows,
                )
                for kind, (rows, raw, distance) in self._out_of_sample(name).by_kind().items()
            }
        blended = {}
        for kind, rows in self.held_out.items():
            members = list(self._calibrated(kind).values())
            member_weights = torch.tensor(list(by_member.values()), dtype=torch.float64).unbind()
            moments, widening, *_ = mixed(members, member_weights, self.blend.mixing.sharpness.cpu())
            blended[kind] = Calibrated(moments, widening), rows
        return blended

    def calibrate_blend(self) -> None:
        """Fit a factor on the blend's variance, and the shape of its errors, to the scattered rows.

        The factor is needed because members with independent errors make a blend more accurate than the
        variance of their mixture says.
        """
        mixing = self.blend.mixing
        for kind, ((moments, _), rows) in self._blended().items():
            if not kind.startswith("rows"):
                continue
            errors = rows.y - moments.mean
            width = 1.0
            if len(self.blend.weights()) > 1:
                trust = rows.rows**2 / (rows.rows**2 + ROWS_TO_TRUST_WIDTH**2)
                width = fitting.variance_factor(errors, moments.variance, rows.known) ** trust
            mixing.width.fill_(width)
            # If the rows are too few to show a shape, the curve from a member's cross-validation is kept.
            if rows.rows >= fitting.ROWS_TO_RESHAPE:
                z = errors / (width * moments.variance + rows.known).sqrt()
                mixing.curve.copy_(fitting.fit_curve(z))

    def predictions(self) -> dict[str, tuple[Predictive, Observations]]:
        """Return the blend's calibrated out-of-sample predictions and their rows, by kind of held-out row."""
        mixing = self.blend.mixing
        predictions = {}
        for kind, ((moments, widening), rows) in self._blended().items():
            variance = float(mixing.width) * (moments.variance - widening) + widening + rows.known
            usual = (1 - widening / variance).relu()
            prediction = Predictive(moments.mean, variance.sqrt(), usual=usual, curve=mixing.curve.cpu())
            predictions[kind] = prediction, rows
        return predictions
