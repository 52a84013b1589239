"""Letting the held-out rows judge the model: far rows before they join the training, near rows at the end."""

import copy
import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from lightning.pytorch import Trainer

from prospar_lightning.checkpoint.schedule import Stage
from prospar_lightning.gp.blend import Blend, Tier
from prospar_lightning.gp.outputs import recipe_of
from prospar_lightning.planning.judging import Judge, component_label, component_scores
from prospar_lightning.training.pacing import place_experts
from prospar_lightning.training.stepwise import Stepwise, rows_at_hand

if TYPE_CHECKING:
    from prospar_lightning.training.module import ProSparModule

log = logging.getLogger(__name__)


class Calibrate(Stepwise):
    def on_train_start(self, trainer: Trainer, module: "ProSparModule") -> None:
        module.description = replace(module.description, finished=False)
        release = module.description.schedule.release
        module.model.admit(Tier.FAR if trainer.global_step > release or not release else Tier.TRAINING)

    def before_step(self, module: "ProSparModule", step: int) -> None:
        if step == module.description.schedule.release and step:
            _judge(module, released=False, weigh=True)
            _release(module)

    def on_train_end(self, trainer: Trainer, module: "ProSparModule") -> None:
        schedule, done = module.description.schedule, trainer.global_step
        # A run that was cut short may have a network without experts, and may not have judged its far rows.
        for name, member in module.model.grounded().items():
            begun = [
                stage
                for stage in schedule.stages
                if _serves(stage, name) and stage.start < min(done, stage.stop)
            ]
            if member.network and (not begun or begun[-1].part == "network"):
                place_experts(module, name, done > schedule.release)
        if schedule.stages or module.model.grounded():
            released = done > schedule.release
            _judge(module, released, weigh=not released or not schedule.release)
        if done > schedule.release:
            module.model.support.learned_sites.fill_(module.model.support.shape.sites)
        module.model.admit(Tier.NEAR)
        module.description = replace(module.description, finished=True)


def _serves(stage: Stage, name: str) -> bool:
    return stage.member == name or (stage.part == "network" and recipe_of(stage.member) == recipe_of(name))


def _release(module: "ProSparModule") -> None:
    model, schedule = module.model, module.description.schedule
    model.admit(Tier.FAR)
    model.support.learned_sites.fill_(model.support.shape.sites)
    kept = model.weights()
    stages = [
        s for s in schedule.stages if s.start < schedule.release or any(_serves(s, name) for name in kept)
    ]
    module.description = replace(module.description, schedule=replace(schedule, stages=stages))


@torch.no_grad()
def _judge(module: "ProSparModule", released: bool, weigh: bool) -> None:
    model, about, all_rows = module.model, module.description, rows_at_hand(module)
    scores = copy.deepcopy(about.scores)
    for component, blend in enumerate(model.blends()):
        found, label = all_rows.component(component), component_label(model.basis, component, about.columns)
        held = {"near": found.near(released), "far": found.far().pick(slice(0 if released else None))}
        if not blend.grounded() or not any(rows.rows for rows in held.values()):
            continue
        judge = Judge(blend, held["near"], held["far"], found.far_groups(about.holdout))
        if module.wishes.calibrate:
            judge.calibrate(holes=bool(about.holdout.patch_radii))
            judge.probe_levels(found.learned(released))
        if weigh and len(blend.weights()) > 1:
            verdict = judge.weigh()
            each = (
                f"{name} {verdict.shares.get(name, 0):.0%} (error {score:.4g})"
                for name, score in verdict.scores.items()
            )
            log.info(
                f"Weights for {label!r}: {', '.join(each)}. Together, the error is {verdict.together:.4g}."
            )
        if module.wishes.calibrate:
            judge.set_width()
        _agree(module.trainer, blend)
        for kind, rows in held.items():
            if rows.rows:
                of_kind = scores.setdefault(kind, {})
                of_kind[label] = component_scores(
                    judge.prediction(rows), rows.y, model.basis, component, about.columns
                )
    module.description = replace(about, scores=scores)


def _agree(trainer: Trainer, blend: Blend) -> None:
    """Rank 0's verdict holds, so that rounding cannot make ranks differ."""
    for part in (blend.shares, blend.mixing):
        part.load_state_dict(
            trainer.strategy.broadcast({key: value.cpu() for key, value in part.state_dict().items()})
        )
