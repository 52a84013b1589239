"""What held-out rows decide about a blend: the members' error bars and weights, and its own width."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.blend.blend import Blend, BlendPosterior
from prospar_lightning.auto.blend.mixture import Forecast
from prospar_lightning.auto.blend.outputs import Model, recipe_of
from prospar_lightning.auto.calibration import fitting, weights
from prospar_lightning.auto.calibration.held_out import HeldOut, score
from prospar_lightning.auto.calibration.variances import Calibrated, RowCalibration
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import score_all
from prospar_lightning.gp.warps import Warp, by_target
from prospar_lightning.io.columns import Columns

# The blend's width moves halfway from its members' own, once this many rows say so.
ROWS_TO_TRUST_WIDTH = 40
MAX_WEIGHING_ROWS = 4000
# A few groups tell little about which member is better at new ones.
GROUPS_TO_COUNT_HALF = 8

LEFT_OUT_ROWS, ALL_TARGETS = "rows, left out in turn", "all targets"

Answers = dict[str, dict[str, Moments]]  # by the kind of rows, and then by member


class Ranking(NamedTuple):
    scores: dict[str, float]  # each member's own, by its recipe
    shares: dict[str, float]  # of those that earned weight
    together: float


def component_label(basis: Basis, component: int, columns: Columns) -> str:
    return f"component {component + 1}" if basis.compressed else columns.targets[component]


def cross_validated(held: HeldOut) -> Predictive:
    """The prediction of the only member."""
    ((moments, _),) = held.members.values()
    return Predictive(moments.mean, (moments.variance + held.rows.known).sqrt())


def target_scores(
    prediction: Predictive, y: Tensor, transforms: Transforms, target: int = 0
) -> dict[str, float]:
    """From the warped scale, in the user's units. Several targets, which have no curve, count as one."""
    warps = transforms.warps if y.ndim > 1 else [transforms.warps[target % len(transforms.warps)]]
    return score_all(
        prediction._replace(warps=warps, shaped=transforms.shaped), by_target(warps, Warp.inverse, y)
    )


def component_scores(prediction: Predictive, y: Tensor, model: Model, component: int) -> dict[str, float]:
    """In the units of the component's own target."""
    shift, scale = float(model.basis.shift[component]), float(model.basis.scale[component])
    prediction = prediction._replace(
        location=shift + scale * prediction.location, scale=scale * prediction.scale
    )
    return target_scores(prediction, shift + scale * y, model.transforms, component)


class Validator:
    """Asks each member once about the held-out rows. Every rank of a model must take part.

    `held_out` has scattered "rows", or rows from so many "groups" or patches, or both. `known` has earlier
    answers about these rows, from members that have not changed since.
    """

    def __init__(
        self, blend: Blend, held_out: dict[str, Observations], groups: int, known: Answers | None = None
    ) -> None:
        self.blend, self.held_out, self.groups = blend, held_out, groups
        self.device = blend.support.box.device
        self.members = {name: blend.members[name].frozen().posterior() for name in blend.weights()}
        self.raw: Answers = {
            kind: {
                name: (known or {}).get(kind, {}).get(name) or self._ask(name, rows.x)
                for name in self.members
            }
            for kind, rows in held_out.items()
        }

    def _ask(self, name: str, x: Tensor) -> Moments:
        return self.members[name].all_moments(x.to(self.device)).cpu()

    def posterior(self) -> BlendPosterior:
        """Of the blend as it now stands."""
        return self.blend.posterior(self.members)

    def calibrate(self, holes: bool) -> None:
        """The groups are patches if there are `holes`, of which self-calibrated members know nothing."""
        variance, groups = self.blend.mixing.target_variance.cpu(), self.held_out.get("groups")
        for name in self.members:
            share, member = self.blend.shares[name], self.blend.members[name]
            needed = not member.self_calibrated
            if needed and "rows" in self.held_out:
                raw, rows = self.raw["rows"][name], self.held_out["rows"]
                if member.measures_noise():
                    share.store(fitting.fit_with_measured_noise(raw, rows))
                else:
                    share.store(fitting.fit_to_rows(raw, rows, reshape=not member.trains_on_left_out))
            if groups and (not member.trains_on_left_out if holes else needed):
                distance = self.posterior().novelty(groups.x.to(self.device)).site.cpu()
                raw, among_rows = (
                    self.raw["groups"][name],
                    RowCalibration._make(map(float, share.calibration().rows)),
                )
                share.store(
                    fitting.fit_to_groups(raw, groups, distance, self.groups, among_rows, variance, holes)
                )

    def probe_levels(self, sample: Observations) -> None:
        """`sample` holds training rows."""
        support, (rows, inputs) = self.blend.support, sample.x.shape
        # A member that leaves rows out has been tested across levels, unless they lie much farther apart.
        coarse = 1 + support.levels.diff().count_nonzero(1).cpu() < rows ** (1 / inputs) / 2
        for name in self.members:
            if not (member := self.blend.members[name]).self_calibrated:
                ask = partial(self._ask, name)
                found = fitting.level_variances(ask, sample.x, support)
                unseen = fitting.unseen_variances(ask, sample.x, support, self.blend.mixing.target_variance)
                found = found * coarse if member.trains_on_left_out else found
                self.blend.shares[name].level_variance.copy_(torch.cat([found, unseen]))

    def _calibrated(self, kind: str) -> HeldOut:
        first, members = slice(MAX_WEIGHING_ROWS), {}
        rows = self.held_out[kind].pick(first)
        novelty = self.posterior().novelty(rows.x.to(self.device))
        for name, raw in self.raw[kind].items():
            on_device = Moments._make(part[first].to(self.device) for part in raw)
            calibration = self.blend.shares[name].calibration()
            moments, widening = calibration.apply(on_device, novelty, self.blend.mixing.target_variance)
            members[name] = Calibrated(moments.cpu(), widening.cpu())
        return HeldOut(
            rows, members, 1.0 if kind == "rows" else self.groups / (self.groups + GROUPS_TO_COUNT_HALF)
        )

    def weigh(self) -> Ranking:
        kinds = [self._calibrated(kind) for kind in self.held_out]
        found = weights.fit_weights(kinds)
        for name, share in self.blend.shares.items():
            share.weight.fill_(found.by_member.get(name, 0.0))
        self.blend.mixing.sharpness.fill_(found.sharpness)
        scores = {recipe_of(name): score(kinds, name) for name in self.members}
        shares = {recipe_of(name): share for name, share in weights.average_shares(found, kinds).items()}
        return Ranking(scores, shares, found.score)

    def _forecast(self, kind: str) -> Forecast:
        posterior = self.posterior()
        raw = [
            Moments._make(part.to(self.device) for part in self.raw[kind][name]) for name in posterior.members
        ]
        return posterior.mixture().forecast(raw, posterior.novelty(self.held_out[kind].x.to(self.device)))

    def prediction(self, kind: str) -> Predictive:
        moments, widening, *_ = self._forecast(kind)
        variance = moments.variance.cpu() + self.held_out[kind].known
        usual = (1 - widening.cpu() / variance).relu()
        return Predictive(
            moments.mean.cpu(), variance.sqrt(), usual=usual, curve=self.blend.mixing.curve.cpu()
        )

    def set_width(self) -> None:
        """Members that err independently leave a blend surer than their mixture says."""
        mixing, rows = self.blend.mixing, self.held_out.get("rows")
        if not rows or self.blend.self_calibrated():
            return
        mixing.width.fill_(1)
        moments = self._forecast("rows").moments.cpu()
        errors, trust = rows.y - moments.mean, rows.rows**2 / (rows.rows**2 + ROWS_TO_TRUST_WIDTH**2)
        if len(self.blend.weights()) > 1:
            mixing.width.fill_(fitting.width(errors, moments.variance, rows.known) ** trust)
        # With too few rows for a curve, that of a self-calibrated member stays.
        if rows.rows >= fitting.ROWS_TO_RESHAPE:
            mixing.curve.copy_(
                fitting.fit_curve(errors / (float(mixing.width) * moments.variance + rows.known).sqrt())
            )
