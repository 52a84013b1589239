"""One training step of a blend: the loss and the optimiser. The LightningModule and the race share it."""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.checkpoint.schedule import Part, Schedule, Stage
from prospar_lightning.gp.backend import Objective
from prospar_lightning.gp.blend import Members
from prospar_lightning.gp.grounded import GroundedExperts
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.optimizer import TurningAdam
from prospar_lightning.gp.outputs import recipe_of
from prospar_lightning.gp.routing import Turn

WARM_UP_STEPS = 30
DECAY_SHARE: dict[Part, float] = {"experts": 0.6, "network": 0.8}
# Of the network's rate, for what is not a matrix: biases, gains and curves.
VECTOR_RATE = 0.5
# Audits come so often that they cost as much as this many more candidates in every step.
AUDITED_EXPERTS = 8


class Owner(NamedTuple):
    member: str
    part: Part
    rate: float = 1.0


class StageOptimizer(TurningAdam):
    """A group of parameters for each part of each member."""

    def __init__(self, blend: Members) -> None:
        groups: dict[Owner, list[torch.nn.Parameter]] = {}
        turned: list[Tensor] = []
        for name, member in blend.grounded().items():
            groups[Owner(name, "experts")] = list(member.gp.parameters())
            if (network := member.network) and Owner(recipe_of(name), "network") not in groups:
                turned += network.matrices()
                groups[Owner(recipe_of(name), "network")] = list(network.matrices())
                rest = [
                    p for p in network.parameters(recurse=False) if not any(p is matrix for matrix in turned)
                ]
                groups[Owner(recipe_of(name), "network", VECTOR_RATE)] = rest
        groups = groups or {Owner("", "experts"): [p for p in blend.parameters() if p.requires_grad]}
        super().__init__([{"params": parameters} for parameters in groups.values()], turned)
        self.owners = list(groups)

    def pace(self, schedule: Schedule, step: int) -> None:
        rates = {_owner(stage): learning_rate(stage, step) for stage in schedule.active(step)}
        for owner, group in zip(self.owners, self.param_groups, strict=True):
            group["lr"] = owner.rate * rates.get(Owner(owner.member, owner.part), 0.0)

    def idle_parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups if not group["lr"] for parameter in group["params"]]


def _owner(stage: Stage) -> Owner:
    """A network belongs to all members of its recipe."""
    return Owner(recipe_of(stage.member) if stage.part == "network" else stage.member, stage.part)


def learning_rate(stage: Stage, step: int) -> float:
    """Warm up, hold, then fall linearly to zero."""
    length = stage.stop - stage.start
    warm = (step - stage.start + 1) / min(WARM_UP_STEPS, 1 + length // 10)
    return stage.learning_rate * min(warm, 1, (stage.stop - step) / (DECAY_SHARE[stage.part] * length))


def turn_at(model: ProSparGP, dropout: float, step: int) -> Turn:
    audit = model.learn_routes and step % -(-model.num_experts // AUDITED_EXPERTS) == 0
    return Turn(awake_experts(model, dropout, step), audit)


def awake_experts(model: ProSparGP, dropout: float, step: int) -> Tensor | None:
    """Which of this partition's experts take part in a step. The same under every layout."""
    if not dropout:
        return None
    order = torch.randperm(model.num_experts, generator=torch.Generator().manual_seed(step))
    awake = order >= int(dropout * model.num_experts)
    return awake.to(model.experts.ids.device, non_blocking=True)[model.experts.ids]


class Sizes(NamedTuple):
    training_rows: int
    batch_rows: float  # on each replica, on average
    first_place: int = 0  # of this replica's rows in the whole batch


class StageLoss(NamedTuple):
    loss: Tensor  # per row
    objective: Objective | None = None  # of experts, whose unit is `unit` of the user's
    unit: Tensor | None = None


def stage_loss(
    member: GroundedExperts, stage: Stage, step: int, rows: Observations, sizes: Sizes
) -> StageLoss:
    """Minus the ELBO for experts. For a network, its own loss with its prior."""
    if stage.stride > 1:
        rows = rows.pick(slice(-sizes.first_place % stage.stride, None, stage.stride))
    batch_rows = sizes.batch_rows / stage.stride
    if stage.part == "network":
        assert member.network is not None
        progress = (step - stage.start) / (stage.stop - stage.start) if stage.fresh else 1.0
        prior = member.network.penalty(progress) / sizes.training_rows
        return StageLoss(prior + member.network.loss(rows, member.gp.partition) / batch_rows)
    objective, unit = member.objective(rows, turn_at(member.gp, stage.expert_dropout, step))
    prior = objective.priors.sum() / sizes.training_rows
    return StageLoss(prior - objective.log_likelihood / batch_rows, objective, unit)


def clip_gradient_norm(blend: Members, limit: float) -> None:
    """By the norm over all partitions, in which shared parameters count once."""
    own = {id(p) for member in blend.grounded().values() for p in member.gp.experts.parameters()}
    squares = {side: blend.support.box.new_zeros(()) for side in (True, False)}
    for parameter in blend.parameters():
        if parameter.grad is not None:
            squares[id(parameter) in own] += parameter.grad.square().sum()
    norm = (blend.partition.sum(squares[True]) + squares[False]).sqrt()
    torch.nn.utils.clip_grads_with_norm_(blend.parameters(), limit, norm)
