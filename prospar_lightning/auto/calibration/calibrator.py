"""Fits the error bars and weights of a blend (a weighted average of models) to rows it has not learned.

The model selection uses `Calibrator` to compare candidates, and `auto/finishing.py` to finish the model. The
steps, in order, are `calibrate_members`, `calibrate_gaps`, `weigh` and `calibrate_blend`.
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
    """The held-out error and the average weight of each member (a model in the blend), and the blend's error.

    The keys are the names of the members' recipes (their configurations), such as "exact" or "deep".
    """

    errors: dict[str, float]  # each member's `score`
    shares: dict[str, float]  # the average share in the blend, for each member that was kept
    together: float  # the `score` of the blend


class Calibrator:
    """Fits the error bars and the weights of a blend's members, which are the models that it averages.

    Each member with a positive weight predicts the held-out rows once, when the calibrator is created. The
    methods all work from those predictions. Every rank that holds a part of the model must take part.

    Args:
        blend: The blend, whose calibration and weights are changed in place.
        held_out: The held-out rows. The key "rows" has those scattered among the training rows, and "groups"
            those held out in whole groups or regions. Without any, only members that have cross-validated
            themselves are calibrated.
        group_count: How many groups or regions the rows under "groups" come from.
        in_holes: Whether those are regions that were cut out to imitate holes in the inputs.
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
        """Return the predictions to which the error bars of the blend's model called `name` are fitted.

        They are its predictions for the held-out rows, unless it offers its own cross-validation instead.
        """
        return self.blend.members[name].out_of_sample(self.on_held_out_rows[name])

    def _calibration(self, name: str) -> Calibration:
        """Return the parameters that correct the variances of the blend's model called `name`, on the CPU.

        Scalars are returned as floats.
        """
        return self.blend.shares[name].calibration(lambda value: value.cpu() if value.ndim else float(value))

    def calibrate_members(self) -> None:
        """Fit and store the error bars of each member (a model in the blend), for a coverage of 95%.

        Held-out rows among the training rows set factors on the variances. Rows that were held out in whole
        groups set the variance that is added with the distance from the training rows.
        """
        for name in self.blend.weights():
            fitted = fitting.fitted_calibration(
                self._out_of_sample(name), self._calibration(name), self.target_variance
            )
            self.blend.shares[name].store(fitted.rows)
            self.blend.shares[name].store(fitted.groups)

    def calibrate_gaps(self, x: Tensor) -> None:
        """Set the variance that each member (a model in the blend) adds at input values that no row has.

        These are the values between the few that a numeric input takes, unseen categories, and empty cells.
        No row can show the errors there, so they are estimated from predictions near the training features x
        (n, d).
        """
        support = self.blend.support
        if not support.num_gap_columns:
            return
        for name in self.blend.weights():
            variances = self.blend.members[name].gap_variances(x, support, self.target_variance)
            if variances is not None:
                self.blend.shares[name].level_variance.copy_(variances)

    def _calibrated(self, kind: str) -> dict[str, Calibrated]:
        """Return the calibrated prediction of held-out rows by each model in the blend, keyed by its name.

        `kind` is "rows" for the scattered held-out rows, or "groups" for those held out in whole groups.
        """
        return {
            name: self._calibration(name).apply(
                self.on_held_out_rows[name].by_kind()[kind].moments, self.novelty[kind], self.target_variance
            )
            for name in self.blend.weights()
        }

    def comparison(self) -> list[HeldOut]:
        """Return calibrated predictions of the same held-out rows by all the blend's models, to compare them.

        The list has an entry for the scattered held-out rows and one for the held-out groups, where those
        exist. Each has at most `MAX_WEIGHING_ROWS` rows.
        """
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
        """Fit and store the weight of each member (a model in the blend), using the held-out rows.

        A member that adds too little gets zero, and so drops out. Returns the members' errors and average
        weights, and the error of the blend.
        """
        kinds = self.comparison()
        fitted = weights.fit_weights(kinds)
        errors = {recipe_of(name): score(kinds, name) for name in self.blend.weights()}
        for name, share in self.blend.shares.items():
            share.weight.fill_(fitted.by_member.get(name, 0.0))
        self.blend.mixing.sharpness.fill_(fitted.sharpness)
        shares = {recipe_of(name): share for name, share in weights.average_shares(fitted, kinds).items()}
        return Ranking(errors, shares, fitted.score)

    def _blended(self) -> dict[str, tuple[Calibrated, Observations]]:
        """Return the out-of-sample predictions of the blend (the average of models), with their rows.

        The keys say how the rows were held out: "rows" if scattered, and "groups" if in whole groups. The
        factor on the whole blend's variance, `Mixing.width`, is not yet applied. Without held-out rows, the
        blend must have one model, whose own cross-validation gives the predictions. The keys then end in
        ", left out in turn".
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
        """Calibrate the blend (the weighted average of models) as a whole, on the scattered held-out rows.

        This fits and stores a factor on its variance, and the distribution of its standardised errors. The
        factor is needed because models with independent errors make a blend more accurate than the variance
        of their mixture says.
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
        """Return the blend's fully calibrated out-of-sample predictions with their rows, ready to be scored.

        The keys say how the rows were held out: "rows" if scattered among the training rows, and "groups" if
        in whole groups. For predictions from cross-validation, they end in ", left out in turn".
        """
        mixing = self.blend.mixing
        predictions = {}
        for kind, ((moments, widening), rows) in self._blended().items():
            variance = float(mixing.width) * (moments.variance - widening) + widening + rows.known
            usual = (1 - widening / variance).relu()
            prediction = Predictive(moments.mean, variance.sqrt(), usual=usual, curve=mixing.curve.cpu())
            predictions[kind] = prediction, rows
        return predictions
