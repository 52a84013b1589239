"""What held-out rows decide about a blend: the members' error bars and weights, and its own width."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.data.columns import Columns
from prospar_lightning.gp.basis import Basis
from prospar_lightning.gp.blend import Blend, BlendPosterior
from prospar_lightning.gp.calibration import Calibrated, Near
from prospar_lightning.gp.member import Posterior
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outputs import recipe_of
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import score_all
from prospar_lightning.planning import weights, widths
from prospar_lightning.planning.weights import Trial

# The blend's width moves halfway from its members' own, once this many rows say so.
ROWS_TO_TRUST_WIDTH = 40
MAX_WEIGHING_ROWS = 4000
# A few groups tell little about which member is better at new ones.
GROUPS_FOR_HALF_A_SAY = 8

Answers = dict[str, dict[str, Moments]]  # by the kind of rows, and then by member


class Verdict(NamedTuple):
    scores: dict[str, float]  # each member's own, by its recipe
    shares: dict[str, float]  # of those that earned weight
    together: float


def component_label(basis: Basis, component: int, columns: Columns) -> str:
    return f"component {component + 1}" if basis.compressed else columns.targets[component]


def component_scores(
    prediction: Predictive, y: Tensor, basis: Basis, component: int, columns: Columns
) -> dict[str, float]:
    """In the units of the component's target, if it has one of its own."""
    if basis.compressed:
        return score_all(prediction, y)
    shift, scale = float(basis.shift[component]), float(basis.scale[component])
    location, y = shift + scale * prediction.location, shift + scale * y
    prediction = prediction._replace(
        location=location, scale=scale * prediction.scale, logarithmic=columns.log_target
    )
    return score_all(prediction, y.exp() if columns.log_target else y)


def _raw(member: Posterior, x: Tensor, device: torch.device) -> Moments:
    return Moments.joined(
        member.moments(block.to(device)).cpu() for block in x.split(member.block_rows(False))
    )


class Judge:
    """Asks each member once about the held-out rows. Every rank of a model must take part.

    `near` rows lie among the training rows. `far` rows, of which there may be none, come from `groups`
    groups or patches. Exact members were calibrated on all their rows, and keep that.
    """

    def __init__(
        self, blend: Blend, near: Observations, far: Observations, groups: int, heard: Answers | None = None
    ) -> None:
        """`heard` has earlier answers about these rows, from members that have not changed since."""
        self.blend, self.near, self.far, self.groups = blend, near, far, groups
        self.device = blend.support.box.device
        self.frozen = blend.deployed().posterior()
        self.raw: Answers = {kind: {} for kind in self._kinds()}
        for kind, rows in self._kinds().items():
            for name, member in self.frozen.members.items():
                self.raw[kind][name] = (heard or {}).get(kind, {}).get(name) or _raw(
                    member, rows.x, self.device
                )

    def _kinds(self) -> dict[str, Observations]:
        return {kind: rows for kind, rows in {"near": self.near, "far": self.far}.items() if rows.rows}

    def calibrate(self, holes: bool, unjudged: Collection[str] = ()) -> None:
        """The far rows are patches if there are `holes`. `unjudged` exact members are calibrated as well."""
        blend, variance = self.blend, self.blend.mixing.target_variance.cpu()
        distance = self.frozen.novelty(self.far.x.to(self.device)).site.cpu()
        for name in self.frozen.members:
            share, judged_here = blend.shares[name], name in blend.grounded() or name in unjudged
            if judged_here and self.near.rows:
                share.store(widths.fit_near(self.raw["near"][name], self.near))
            if self.far.rows and (judged_here or holes):
                raw, near = self.raw["far"][name], share.stored(Near)
                share.store(widths.fit_far(raw, self.far, distance, self.groups, near, variance, holes))

    def probe_levels(self, sample: Observations) -> None:
        """`sample` holds training rows. An exact GP knows by itself what it cannot tell between levels."""
        for name, member in self.frozen.members.items():
            if name in self.blend.grounded():
                found = widths.level_variances(partial(self._mean, member), sample.x, self.blend.support)
                self.blend.shares[name].level_variance.copy_(found)

    def _mean(self, member: Posterior, x: Tensor) -> Tensor:
        return _raw(member, x, self.device).mean

    def _trials(self) -> list[Trial]:
        trials, first = [], slice(MAX_WEIGHING_ROWS)
        for kind, rows in self._kinds().items():
            novelty, members = self.frozen.novelty(rows.x[first].to(self.device)), {}
            for name, raw in self.raw[kind].items():
                on_device = Moments._make(part[first].to(self.device) for part in raw)
                moments, widening = self.blend.shares[name](
                    on_device, novelty, self.blend.mixing.target_variance
                )
                members[name] = Calibrated(moments.cpu(), widening.cpu())
            say = 1.0 if kind == "near" else self.groups / (self.groups + GROUPS_FOR_HALF_A_SAY)
            trials.append(Trial(rows.pick(first), members, say))
        return trials

    def weigh(self) -> Verdict:
        trials = self._trials()
        found = weights.fit_weights(trials)
        for name, share in self.blend.shares.items():
            share.weight.fill_(found.by_member.get(name, 0.0))
        self.blend.mixing.sharpness.fill_(found.sharpness)
        scores = {recipe_of(name): weights.score(trials, name) for name in self.frozen.members}
        shares = {recipe_of(name): share for name, share in weights.average_shares(found, trials).items()}
        return Verdict(scores, shares, found.score)

    def posterior(self) -> BlendPosterior:
        """Of the blend as it now stands."""
        members = {name: self.frozen.members[name] for name in self.blend.weights()}
        return BlendPosterior(self.blend, members, self.frozen.sites)

    def prediction(self, rows: Observations) -> Predictive:
        moments, widening, _ = self.posterior().forecast(rows.x.to(self.device))
        variance = moments.variance.cpu() + rows.known
        usual = (1 - widening.cpu() / variance).relu()
        return Predictive(
            moments.mean.cpu(), variance.sqrt(), usual=usual, curve=self.blend.mixing.curve.cpu()
        )

    def set_width(self) -> None:
        """Members that err independently leave a blend surer than their mixture says."""
        mixing, rows = self.blend.mixing, self.near
        if not rows.rows or not self.blend.weights().keys() & self.blend.grounded().keys():
            return
        mixing.width.fill_(1)
        moments = self.posterior().forecast(rows.x.to(self.device)).moments.cpu()
        errors, trust = rows.y - moments.mean, rows.rows**2 / (rows.rows**2 + ROWS_TO_TRUST_WIDTH**2)
        if len(self.blend.weights()) > 1:
            mixing.width.fill_(widths.width(errors, moments.variance, rows.known) ** trust)
        # With too few rows for a curve, that of an exact member stays.
        if rows.rows >= widths.ROWS_TO_RESHAPE:
            mixing.curve.copy_(
                widths.fit_curve(errors / (float(mixing.width) * moments.variance + rows.known).sqrt())
            )
