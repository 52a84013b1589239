"""From the user's options and the data to a starting model and everything its checkpoint will say."""

import logging
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from prospar_lightning.data.datamodule import ProSparDataModule
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.training import race
from prospar_lightning.training.checkpoint import Description, Schedule
from prospar_lightning.training.optimization import split_batch
from prospar_lightning.training.recipes import RECIPES, Recipe, default_batch_size, default_steps
from prospar_lightning.training.start import Starter

log = logging.getLogger(__name__)

WARM_LEARNING_RATE = 0.05


def requested_steps(trainer: Trainer, rows: int, batch_size: int) -> int | None:
    """The trainer's limit in optimiser steps, if it has one."""
    limits = [trainer.max_steps] if trainer.max_steps > 0 else []
    if trainer.max_epochs is not None and trainer.max_epochs > 0:
        limits.append(trainer.max_epochs * -(-(rows // batch_size) // trainer.accumulate_grad_batches))
    return min(limits, default=None)


def check_fixed_settings(given: dict[str, Any], architecture: dict[str, Any], where: str) -> None:
    for name, value in given.items():
        if architecture.get(name, value) != value:
            raise ProSparError(
                f"--model.{name} is {value}, but {where} has {architecture[name]}. Leave the option out, "
                "or start a new run."
            )


def plan(
    trainer: Trainer,
    data: ProSparDataModule,
    given: dict[str, Any],
    recipe_name: str | None,
    fused: bool,
    earlier: tuple[ProSparGP, Description] | None,
) -> tuple[ProSparGP, Description]:
    dataset = data.training_data()
    columns, rows, inputs = dataset.columns, len(dataset.rows), len(dataset.columns.inputs)
    x, y, known_variance = split_batch(torch.tensor(dataset.sample), inputs, columns.log_target)
    starter = Starter(x, y, known_variance, rows, given, data.seed, fused, trainer.strategy.root_device)
    low, high = torch.tensor([dataset.minimum[:inputs], dataset.maximum[:inputs]], dtype=torch.float64)

    def schedule(recipe: Recipe) -> Schedule:
        batch_size = min(rows, data.batch_size or default_batch_size(rows, recipe.num_experts))
        steps = requested_steps(trainer, rows, batch_size) or default_steps(rows, batch_size, recipe.effort)
        return Schedule(steps, batch_size, recipe.learning_rate, recipe.expert_dropout)

    if earlier is None and recipe_name is None:
        partitions = getattr(trainer.strategy, "expert_partitions", None) or 1
        recipe, model = race.choose(starter, lambda recipe: schedule(recipe).steps, partitions)
    elif earlier is None:
        recipe = RECIPES[str(recipe_name)].sized(rows, given)
        model = starter.build(recipe)
    else:
        model, old = earlier
        old_low, old_high = torch.tensor([old.input_min, old.input_max], dtype=torch.float64)
        margin = 0.2 * (old_high - old_low)
        if ((low > old_low + margin) | (high < old_high - margin)).any():
            log.warning(
                "These rows do not span the old ones. The model forgets what it is not shown, so give "
                "the old rows too."
            )
        starter.extend(model, ((x < old_low) | (x > old_high)).any(dim=1))
        recipe = Recipe(
            learning_rate=min(WARM_LEARNING_RATE, old.schedule.learning_rate),
            expert_dropout=old.schedule.expert_dropout,
            effort=0.5,
        )
        recipe = replace(replace(recipe, **given), num_experts=model.num_experts)
    return model, Description(
        model.architecture(),
        columns,
        schedule(recipe),
        low.tolist(),
        high.tolist(),
        rows,
        _linear_fit(x, y, starter.scaling),
    )


def _linear_fit(x: Tensor, y: Tensor, scaling: Scaling) -> list[float]:
    centred = y - scaling.y_shift
    slopes = torch.linalg.lstsq(scaling.inputs(x), centred[:, None], driver="gelsd").solution[:, 0]
    spread = (centred - scaling.inputs(x) @ slopes).square().mean().sqrt().clamp(min=1e-9 * scaling.y_scale)
    slopes = slopes * scaling.x_gain
    return [float(scaling.y_shift - slopes @ scaling.x_shift), *slopes.tolist(), float(spread)]
