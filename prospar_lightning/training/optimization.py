"""The loss, the optimiser and its schedule, shared by the Lightning module and the recipe race."""

import torch
from torch import Tensor

from prospar_lightning.gp.model import Objective, ProSparGP
from prospar_lightning.gp.moments import known_variance
from prospar_lightning.training.checkpoint import Schedule

WARM_UP_STEPS = 30
DECAY_SHARE = 0.6


def make_optimizer(model: ProSparGP, schedule: Schedule) -> torch.optim.Adam:
    # A short memory: gradients grow by orders of magnitude as the noise estimate falls.
    return torch.optim.Adam(model.parameters(), schedule.learning_rate, betas=(0.9, 0.95), fused=True)


def set_learning_rate(optimizer: torch.optim.Optimizer, schedule: Schedule, step: int) -> None:
    """Warm up, hold, then fall linearly to zero."""
    warm = (step + 1) / min(WARM_UP_STEPS, 1 + schedule.steps // 10)
    for group in optimizer.param_groups:
        group["lr"] = schedule.learning_rate * max(
            0.0, min(warm, 1, (schedule.steps - step) / (DECAY_SHARE * schedule.steps))
        )


def split_batch(batch: Tensor, inputs: int, log_target: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """Inputs, the target as modelled, and the known noise variance on that scale."""
    y = batch[:, inputs]
    variance = (
        known_variance(batch[:, inputs + 1], y if log_target else None)
        if batch.shape[1] > inputs + 1
        else None
    )
    return batch[:, :inputs], y.log() if log_target else y, variance


def awake_experts(model: ProSparGP, schedule: Schedule, step: int) -> Tensor | None:
    """Which of this partition's experts take part in a step. The same under every layout."""
    if not schedule.expert_dropout:
        return None
    order = torch.randperm(model.num_experts, generator=torch.Generator().manual_seed(step))
    awake = order >= int(schedule.expert_dropout * model.num_experts)
    return awake.to(model.experts.ids.device, non_blocking=True)[model.experts.ids]


def loss_per_row(objective: Objective, batch_rows: float, training_rows: int) -> Tensor:
    return (objective.kl + objective.penalty) / training_rows - objective.log_likelihood / batch_rows


def clip_gradient_norm(model: ProSparGP, limit: float) -> None:
    """By the norm over all partitions, in which shared parameters count once."""

    def squared_norm(parameters: list[Tensor]) -> Tensor:
        return torch.stack(
            [parameter.grad.square().sum() for parameter in parameters if parameter.grad is not None]
        ).sum()

    experts = model.partition.sum(squared_norm(list(model.experts.parameters())))
    norm = (experts + squared_norm(list(model.parameters(recurse=False)))).sqrt()
    torch.nn.utils.clip_grads_with_norm_(model.parameters(), limit, norm)
