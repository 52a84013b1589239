"""Getting a module ready for a trainer: planning its model, and fitting that to the devices and limits."""

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from lightning.pytorch import Trainer

from prospar_lightning.auto import filling
from prospar_lightning.auto.description import Description
from prospar_lightning.auto.members.kinds import stored_recipes
from prospar_lightning.auto.members.recipe import Sizing, given_settings_go_to
from prospar_lightning.auto.options import ModelOptions, Run
from prospar_lightning.auto.selection.candidates import plan_new
from prospar_lightning.auto.stored import Stored, restore
from prospar_lightning.auto.warm_start import plan_warm
from prospar_lightning.checkpoint.storage import read_checkpoint
from prospar_lightning.checkpoint.tiles import TILES
from prospar_lightning.errors import ProSparError
from prospar_lightning.optim.schedules import CONTINUED_RATE
from prospar_lightning.team import team
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.devices import check_device
from prospar_lightning.training.metrics import Scores

if TYPE_CHECKING:
    from prospar_lightning.auto.module import ProSparModule

log = logging.getLogger(__name__)


@dataclass
class WarmStart:
    """The model to continue from, if any."""

    options: ModelOptions
    stored: Stored | None = None

    def use(self, stored: Stored, where: str) -> None:
        self.options.check_against(stored.description.members, where)
        self.stored = stored

    def prepare(self, data: ProSparDataModule) -> Stored | None:
        """Read the model on first use, and have the data match it."""
        if (path := self.options.warm_start) and self.stored is None:
            self.use(restore(read_checkpoint(path), path), path)
        if self.stored:
            data.use_columns(self.stored.description.columns, new_levels=True)
            data.hold_out_within(self.stored.description.holdout)
        return self.stored


def requested_steps(trainer: Trainer, rows: int, batch_size: int) -> int | None:
    """The trainer's limit in optimiser steps, if it has one."""
    limits = [trainer.max_steps] if trainer.max_steps > 0 else []
    if trainer.max_epochs is not None and trainer.max_epochs > 0:
        limits.append(trainer.max_epochs * -(-(rows // batch_size) // trainer.accumulate_grad_batches))
    return min(limits, default=None)


def plan(module: "ProSparModule") -> Stored:
    """Rank 0 plans, and hands the others what work it can."""
    trainer, data, options = module.trainer, module.data, module.options
    check_device(trainer)
    earlier, dataset = module.warm_start.prepare(data), data.training_data()
    run = Run(
        seed=data.seed,
        batch_size=data.given_batch_size,
        step_limit=lambda batch_size: requested_steps(trainer, len(dataset.rows), batch_size),
        partitions=getattr(trainer.strategy, "expert_partitions", None) or 1,
        device=str(trainer.strategy.root_device),
        tiles=data.folder and data.folder / TILES,
        own_validation=bool(data.sources["val"]),
        keep_validation_out=data.keeps_validation_out(),
    )
    planned = team().lead(
        lambda: plan_warm(dataset, options, run, earlier) if earlier else plan_new(dataset, options, run),
        common=[dataset, run],
    )
    about, device = planned.description, trainer.strategy.root_device.type
    sizing = Sizing(about.training_rows, about.training_rows, run.partitions, options.given, options.effort)
    said = filling.advice(list(about.members), sizing, data.given_batch_size, trainer.world_size, device)
    if said and trainer.is_global_zero:
        log.warning(said)
    return planned


def use_description(data: ProSparDataModule, about: Description) -> None:
    data.use_columns(about.columns)
    data.use_holdout(about.holdout)


def attach(module: "ProSparModule", done: int | None = None) -> None:
    """Fit the model to this trainer: its precision and its limits.

    `done` is the step that a checkpoint was saved at.
    """
    trainer, fitting = module.trainer, module.trainer.state.fn == "fit"
    check_device(trainer)
    use_description(module.data, module.description)
    module.scores = Scores(len(module.description.columns.targets))
    for member in module.model.members.values():
        member.use_kernels(module.options.fused, module.description.training_rows)
        member.to(torch.float32 if fitting and trainer.precision == "32-true" else torch.float64)
    if not any(member.parameter_groups() for member in module.model.members.values()):
        # Lightning and DDP want something to train.
        next(module.model.parameters()).requires_grad_(fitting)

    if fitting:
        _set_schedule(module, trainer.global_step if done is None else done)


def _set_schedule(module: "ProSparModule", done: int) -> None:
    about, data, given = module.description, module.data, module.options.given
    data.planned_batch_size = about.schedule.batch_size
    batch_size = data.global_batch_size()
    requested = requested_steps(module.trainer, len(data.training_data().rows), batch_size)
    steps = requested - about.schedule.trimmed if requested else about.schedule.steps
    if steps < done and not about.finished:
        raise ProSparError(
            f"The run was saved at step {done:,}, so it cannot end at step {requested or steps:,}. Raise "
            f"--trainer.max_steps to {done + 1 + about.schedule.trimmed:,} or more, or leave it out."
        )
    # A run is finished by its last step, so an unfinished one needs at least one more.
    schedule = about.schedule.stretched(max(steps, done + (not about.finished)), done)
    changed = given_settings_go_to(stored_recipes(about.members))
    stages = list(schedule.stages)
    for i, stage in enumerate(stages):
        if stage.member in changed and not stage.shared:
            slowed = CONTINUED_RATE if not stage.fresh and stage.start else 1
            rate = slowed * given["learning_rate"] if "learning_rate" in given else stage.learning_rate
            stages[i] = replace(
                stage, learning_rate=rate, expert_dropout=given.get("expert_dropout", stage.expert_dropout)
            )
    module.description = replace(about, schedule=replace(schedule, batch_size=batch_size, stages=stages))
