"""Letting the held-out rows judge the model: far rows before they join the training, near rows at the end."""

import logging
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Trainer

from prospar_lightning.gp.blend import Blend, Tier
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.scores import score_all
from prospar_lightning.planning.judging import Judge
from prospar_lightning.training.pacing import place_experts
from prospar_lightning.training.stepwise import Stepwise, rows_at_hand

log = logging.getLogger(__name__)


class Calibrate(Stepwise):
    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        module.description = replace(module.description, finished=False)
        release = module.description.schedule.release
        module.model.admit(Tier.FAR if trainer.global_step > release or not release else Tier.TRAINING)

    def before_step(self, module: Any, step: int) -> None:
        if step == module.description.schedule.release and step:
            _judge(module, released=False, weigh=True)
            _release(module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        schedule, done = module.description.schedule, trainer.global_step
        # A run that was cut short may have a network without experts, and may not have judged its far rows.
        for name, member in module.model.grounded().items():
            begun = [
                stage.part
                for stage in schedule.stages
                if stage.member == name and stage.start < min(done, stage.stop)
            ]
            if member.network and begun[-1:] != ["experts"]:
                place_experts(module, name, done > schedule.release)
        if schedule.stages or module.model.grounded():
            released = done > schedule.release
            _judge(module, released, weigh=not released or not schedule.release)
        if done > schedule.release:
            module.model.support.learned_sites.fill_(module.model.support.shape.sites)
        module.model.admit(Tier.NEAR)
        module.description = replace(module.description, finished=True)


def _release(module: Any) -> None:
    model, about = module.model, module.description
    model.admit(Tier.FAR)
    model.support.learned_sites.fill_(model.support.shape.sites)
    stages = [
        stage
        for stage in about.schedule.stages
        if stage.member in model.weights() or stage.start < about.schedule.release
    ]
    module.description = replace(about, schedule=replace(about.schedule, stages=stages))


@torch.no_grad()
def _judge(module: Any, released: bool, weigh: bool) -> None:
    model, about, found = module.model, module.description, rows_at_hand(module)
    near, far = found.near(released), found.far().pick(slice(0 if released else None))
    if not near.rows and not far.rows:
        return
    judge = Judge(model, near, far, found.far_groups(about.holdout))
    if module.wishes.calibrate:
        judge.calibrate(holes=bool(about.holdout.patch_radii))
        judge.probe_levels(found.learned(released))
    if weigh and len(model.weights()) > 1:
        verdict = judge.weigh()
        each = (
            f"{name} {verdict.shares.get(name, 0):.0%} (error {score:.4g})"
            for name, score in verdict.scores.items()
        )
        log.info(f"Weights: {', '.join(each)}. Together, the error is {verdict.together:.4g}.")
    if module.wishes.calibrate:
        judge.set_width()
    _agree(module.trainer, model)
    kinds = {"near": near, "far": far}
    scores = {
        kind: _scores(judge, rows, about.columns.log_target) for kind, rows in kinds.items() if rows.rows
    }
    module.description = replace(about, scores=about.scores | scores)


def _agree(trainer: Trainer, model: Blend) -> None:
    """Rank 0's verdict holds, so that rounding cannot make ranks differ."""
    for part in (model.shares, model.mixing):
        part.load_state_dict(
            trainer.strategy.broadcast({key: value.cpu() for key, value in part.state_dict().items()})
        )


def _scores(judge: Judge, rows: Observations, logarithmic: bool) -> dict[str, float]:
    posterior = judge.posterior()
    prediction = posterior.predictive(posterior.forecast(rows.x.to(judge.device)), logarithmic).cpu()
    prediction = prediction._replace(scale=(prediction.scale.square() + rows.known).sqrt())
    return score_all(prediction, rows.y.exp() if logarithmic else rows.y)
