"""`Calibrator`, which fits a blend's error bars and weights to predictions at rows it had not learned."""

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

# The blend's width moves halfway from its members' own, once this many rows say so.
ROWS_TO_TRUST_WIDTH = 40
MAX_WEIGHING_ROWS = 4000
# A few groups tell little about which member is better at new ones.
GROUPS_TO_COUNT_HALF = 8


class Ranking(NamedTuple):
    """How the members of a blend did on the held-out rows, by their recipes."""

    errors: dict[str, float]
    shares: dict[str, float]  # of those that earned weight
    together: float  # the error of the blend


class Calibrator:
    """Asks each member that has weight about the held-out rows, once, and fits the blend to the answers.

    Every rank that holds a part of the model must take part.

    Args:
        blend: The blend, whose shares and mixing are changed in place.
        held_out: The held-out rows by their kind, as `SplitRows.held_out` returns them. Without any, only
            members that have cross-validated themselves are calibrated.
        group_count: How many groups or patches the rows of the kind "groups" come from.
        in_holes: Whether those are patches that imitate holes.
    """

    def __init__(
        self, blend: Blend, held_out: Mapping[str, Observations], group_count: int = 0, in_holes: bool = False
    ) -> None:
        self.blend = blend
        self.held_out = held_out
        self.group_count = group_count
        self.target_variance = blend.mixing.target_variance.cpu()
        own = {name: blend.members[name].likelihood for name in blend.weights()}
        self.likelihoods = {
            name: with_fixed_parameters(each) for name, each in own.items() if each is not None
        }
        support = blend.support
        device, sites = support.box.device, support.sites[: int(support.learned_sites)]
        self.novelty = {
            kind: Novelty._make(part.cpu() for part in support(rows.x.to(device), sites))
            for kind, rows in held_out.items()
        }
        self.on_held_out_rows: dict[str, OutOfSample] = {}
        for name in blend.weights():
            predict = blend.members[name].predictor() if held_out else None
            found = {
                kind: Predicted(rows, predict(rows.x.to(device)).cpu(), self.novelty[kind].site)
                for kind, rows in held_out.items()
                if predict
            }
            self.on_held_out_rows[name] = OutOfSample(
                found.get("rows"), found.get("groups"), group_count, in_holes and "groups" in found
            )

    def _out_of_sample(self, name: str) -> OutOfSample:
        return self.blend.members[name].out_of_sample(self.on_held_out_rows[name])

    def _calibration(self, name: str) -> Calibration:
        return self.blend.shares[name].calibration(lambda value: value.cpu() if value.ndim else float(value))

    def calibrate_members(self) -> None:
        """Scale each member's variances to cover among the rows, and widen them to cover at new groups."""
        for name in self.blend.weights():
            fitted = fitting.fitted_calibration(
                self._out_of_sample(name), self._calibration(name), self.target_variance
            )
            self.blend.shares[name].store(fitted.rows)
            self.blend.shares[name].store(fitted.groups)

    def calibrate_gaps(self, x: Tensor) -> None:
        """Set what each member adds between levels and at unseen categories. `x` holds training inputs."""
        support = self.blend.support
        for name in self.blend.weights() if support.kinds_of_gap else []:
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
        first, kinds = slice(MAX_WEIGHING_ROWS), []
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
        """Fit the members' weights. One that earns none takes no further part in the blend."""
        kinds = self.comparison()
        found = weights.fit_weights(kinds)
        errors = {recipe_of(name): score(kinds, name) for name in self.blend.weights()}
        for name, share in self.blend.shares.items():
            share.weight.fill_(found.by_member.get(name, 0.0))
        self.blend.mixing.sharpness.fill_(found.sharpness)
        shares = {recipe_of(name): share for name, share in weights.average_shares(found, kinds).items()}
        return Ranking(errors, shares, found.score)

    def _blended(self) -> dict[str, tuple[Calibrated, Observations]]:
        """Return the blend's out-of-sample predictions before its width is applied, with their rows.

        Without held-out rows, the blend is of one member, which is judged by its own cross-validation.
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
        """Fit the width of the blend's error bars, and the shape of its errors.

        Members that err independently leave a blend surer than their mixture says.
        """
        mixing = self.blend.mixing
        for kind, ((moments, _), rows) in self._blended().items():
            if not kind.startswith("rows"):
                continue
            errors, width = rows.y - moments.mean, 1.0
            if len(self.blend.weights()) > 1:
                trust = rows.rows**2 / (rows.rows**2 + ROWS_TO_TRUST_WIDTH**2)
                width = fitting.width(errors, moments.variance, rows.known) ** trust
            mixing.width.fill_(width)
            # With too few rows for a curve, any that a member's cross-validation gave stays.
            if rows.rows >= fitting.ROWS_TO_RESHAPE:
                mixing.curve.copy_(fitting.fit_curve(errors / (width * moments.variance + rows.known).sqrt()))

    def predictions(self) -> dict[str, tuple[Predictive, Observations]]:
        """Return the blend's out-of-sample predictions as it now stands, with their rows, by their kind."""
        mixing, found = self.blend.mixing, {}
        for kind, ((moments, widening), rows) in self._blended().items():
            variance = float(mixing.width) * (moments.variance - widening) + widening + rows.known
            usual = (1 - widening / variance).relu()
            found[kind] = (
                Predictive(moments.mean, variance.sqrt(), usual=usual, curve=mixing.curve.cpu()),
                rows,
            )
        return found
