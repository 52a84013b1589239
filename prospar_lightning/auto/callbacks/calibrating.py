"""Calibrating and weighing members: on held-out groups before their release, and on rows at the end."""

import copy
import logging
import shlex
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from lightning.pytorch import Trainer

from prospar_lightning.auto.blend.blend import Blend
from prospar_lightning.auto.calibration.validation import (
    ALL_TARGETS,
    Validator,
    component_label,
    component_scores,
    target_scores,
)
from prospar_lightning.auto.callbacks.pacing import restart_late_part, set_limits
from prospar_lightning.auto.callbacks.stepwise import Stepwise, rows_at_hand
from prospar_lightning.auto.fidelities import with_borrowing
from prospar_lightning.auto.holdout.rows import count_held_groups, split_rows
from prospar_lightning.auto.steps import trains
from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.gp.observations import Split
from prospar_lightning.io.meanings import range_text

if TYPE_CHECKING:
    from prospar_lightning.auto.module import ProSparModule

log = logging.getLogger(__name__)

SCORED_CELLS = 2**21
# A range is suggested if this share of so many rows' intervals cross zero, or the top of a share or a
# percentage.
CROSSING_SHARE, PROBED_ROWS, NATURAL_TOPS = 0.02, 300, (1.0, 100.0)


class Calibrate(Stepwise):
    def on_train_start(self, trainer: Trainer, module: "ProSparModule") -> None:
        module.description = replace(module.description, finished=False)
        release = module.description.schedule.release
        module.model.admit(
            Split.HELD_OUT_GROUPS if trainer.global_step > release or not release else Split.TRAINING
        )

    def before_step(self, module: "ProSparModule", step: int) -> None:
        if step == module.description.schedule.release and step:
            _calibrate(module, released=False, weigh=True)
            _release(module)

    def on_train_end(self, trainer: Trainer, module: "ProSparModule") -> None:
        schedule, done = module.description.schedule, trainer.global_step
        # A run that was cut short may have a network without experts, and groups that were never released.
        for name, member in module.model.members.items():
            begun = [
                stage
                for stage in schedule.stages
                if trains(stage, name) and stage.start < min(done, stage.stop)
            ]
            if member.late_part and (not begun or begun[-1].part != member.late_part):
                restart_late_part(module, name, done > schedule.release)
        if not module.model.self_calibrated() or schedule.stages:
            released = done > schedule.release
            _calibrate(module, released, weigh=not released or not schedule.release)
        if done > schedule.release:
            module.model.support.learned_sites.fill_(module.model.support.shape.sites)
        module.model.admit(Split.HELD_OUT_ROWS)
        if module.model.basis.own > 1 and not module.model.basis.compressed and module.options.store_rows:
            found = rows_at_hand(module)
            found = (
                found.pick(found.split < Split.HELD_OUT_ROWS) if module.data.keeps_validation_out() else found
            )
            module.description = with_borrowing(module.model, module.description, found)
        _suggest_range(module)
        module.description = replace(module.description, finished=True)


@torch.no_grad()
def _suggest_range(module: "ProSparModule") -> None:
    """If intervals cross a natural bound that every row respects."""
    data, suggested = module.data.training_data(), []
    columns, first = data.columns, len(data.columns.inputs)
    free = [
        i
        for i, name in enumerate(columns.targets)
        if data.minimum[first + i] >= 0 and name not in columns.ranges
    ]
    if columns.log_target or not free:
        return
    x = torch.tensor(data.sample[:PROBED_ROWS, :first], device=module.device)
    lower, upper = (
        end.reshape(len(x), -1).cpu() for end in module.model.frozen_posterior().predict(x).interval(0.95)
    )
    for i in free:
        top = next((top for top in NATURAL_TOPS if data.maximum[first + i] <= top), torch.inf)
        below, above = (
            (crossing.double().mean() > CROSSING_SHARE) for crossing in (lower[:, i] < 0, upper[:, i] > top)
        )
        if below or above:
            suggested.append(
                f"{columns.targets[i]}=" * bool(columns.more_targets) + range_text(0, top if above else None)
            )
    if suggested:
        option = ",".join(suggested) if len(columns.targets) <= MAX_SEPARATE else "0.."
        log.info(
            "Some intervals cross a bound that all rows respect. If the target cannot cross it, give "
            f"--data.target_range {shlex.quote(option)}"
        )


def _release(module: "ProSparModule") -> None:
    model, schedule = module.model, module.description.schedule
    model.admit(Split.HELD_OUT_GROUPS)
    model.support.learned_sites.fill_(model.support.shape.sites)
    kept = model.weights()
    stages = [
        s for s in schedule.stages if s.start < schedule.release or any(trains(s, name) for name in kept)
    ]
    module.description = replace(module.description, schedule=schedule.keeping(stages))
    set_limits(module.trainer, module)


@torch.no_grad()
def _calibrate(module: "ProSparModule", released: bool, weigh: bool) -> None:
    model, about, all_rows = module.model, module.description, rows_at_hand(module)
    scores = copy.deepcopy(about.scores)
    for component, blend in enumerate(model.blends()[: model.basis.own]):
        found, label = all_rows.component(component), component_label(model.basis, component, about.columns)
        held = found.held_out(released)
        if not held or all(member.self_calibrated for member in blend.members.values()):
            continue
        validator = Validator(blend, held, count_held_groups(found, about.holdout))
        if module.options.calibrate:
            validator.calibrate(holes=about.holdout.holes)
            validator.probe_levels(found.learned(released))
        if weigh and len(blend.weights()) > 1:
            ranking = validator.weigh()
            each = (
                f"{name} {ranking.shares.get(name, 0):.0%} (error {score:.4g})"
                for name, score in ranking.scores.items()
            )
            log.info(
                f"Weights for {label!r}: {', '.join(each)}. Together, the error is {ranking.together:.4g}."
            )
        if module.options.calibrate:
            validator.set_width()
        _agree(module.trainer, blend)
        for kind, rows in held.items() if not model.basis.compressed else []:
            own = component_scores(validator.prediction(kind), rows.y, model, component)
            scores.setdefault(kind, {})[label] = own
    if model.basis.compressed:
        for kind, rows in (
            split_rows(module.data.training_data(), about.holdout, model.transforms)
            .held_out(released)
            .items()
        ):
            rows = rows.pick(slice(SCORED_CELLS // rows.y.shape[1]))
            predicted = model.frozen_posterior().of_features().predict(rows.x.to(module.device)).cpu()
            predicted = predicted._replace(scale=(predicted.scale.square() + rows.known).sqrt())
            scores[kind] = {ALL_TARGETS: target_scores(predicted, rows.y, model.transforms)}
    module.description = replace(about, scores=scores)


def _agree(trainer: Trainer, blend: Blend) -> None:
    """Rank 0's numbers hold, so that rounding cannot make ranks differ."""
    for part in (blend.shares, blend.mixing):
        part.load_state_dict(
            trainer.strategy.broadcast({key: value.cpu() for key, value in part.state_dict().items()})
        )
