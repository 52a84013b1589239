"""Choosing a recipe: train each briefly on a sample, and see which best predicts the rest of it."""

import logging
import statistics
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from prospar_lightning.gp.calibration import calibrate, calibrated
from prospar_lightning.gp.holes import patches_like_holes
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.predictive import normal_crps
from prospar_lightning.training import optimization
from prospar_lightning.training.checkpoint import Schedule
from prospar_lightning.training.recipes import RECIPES, Recipe
from prospar_lightning.training.start import Starter

log = logging.getLogger(__name__)

MAX_ROWS = 60_000
MIN_STEPS, MAX_STEPS, FINAL_STEPS = 100, 500, 1000
CLOSE, LONG_EFFORT = 1.25, 0.7
# Small tables cannot feed many experts, and are cross-validated, since one split would be a toss-up.
SMALL_ROWS, SMALL_RECIPES, FOLDS = 400, ("single", "simple"), 3
MIN_ROWS = 60
PRECISE = 0.085  # of the target's standard deviation
# Under noise a near tie goes to the recipe that trains least: scores count times effort to this power.
EFFORT_POWER = 0.01


def choose(starter: Starter, steps_for: Callable[[Recipe], int], partitions: int) -> tuple[Recipe, ProSparGP]:
    """The race's winner or, if the run is too short to afford a race, the first recipe that fits."""
    small = starter.rows < SMALL_ROWS
    sized = {
        name: RECIPES[name].sized(starter.rows, starter.given)
        for name in (SMALL_RECIPES if small else RECIPES)
    }
    if "num_experts" in starter.given:
        del sized["single"]
    names = [name for name, recipe in sized.items() if recipe.num_experts >= partitions] or list(sized)
    name, winner = names[0], None
    affordable = steps_for(sized[name]) // (FOLDS if small else 4)
    if len(names) > 1 and affordable >= MIN_STEPS and len(starter.x) >= MIN_ROWS:
        splits = _held_out(starter.scaling.inputs(starter.x[:MAX_ROWS]))
        close, winner = _race(starter, splits, names, min(MAX_STEPS, affordable))
        finalists = [name for name in close if RECIPES[name].effort >= LONG_EFFORT]
        # Among slow starters, none of which has found the structure yet, a narrow lead means little.
        if winner is None and close[0] in finalists and len(finalists) > 1 and affordable >= FINAL_STEPS:
            close, winner = _race(starter, splits, finalists, FINAL_STEPS)
        name = close[0]
        log.info(f"Using the recipe {name!r}.")
    # The winner carries on if it has the right size and saw most of the rows.
    saw_most = not small and starter.rows <= min(MAX_ROWS, len(starter.x))
    if winner is not None and saw_most and winner.num_experts == sized[name].num_experts:
        return sized[name], winner
    return sized[name], starter.build(sized[name])


def _race(
    starter: Starter, splits: list[tuple[Tensor, Tensor]], names: list[str], steps: int
) -> tuple[list[str], ProSparGP | None]:
    """The best recipe and those close behind it, and the best one's model if it fits precisely."""
    rows = min(len(starter.x), MAX_ROWS)
    every = torch.arange(rows)
    log.info(f"Trying {len(names)} recipes for {steps} steps each (--model.recipe skips this).")
    scores, models = {}, {}
    for name in names:
        entry = RECIPES[name].sized(rows, starter.given)
        entry = replace(entry, num_experts=min(entry.num_experts, RECIPES[name].sized(rows, {}).num_experts))
        by_split = []
        for scattered, patches in splits:
            models[name] = _train(starter, entry, steps, every[~(scattered | patches)])
            by_split.append(_score(starter, models[name], every[scattered], every[patches]))
        scores[name] = statistics.mean(by_split)
        log.info(f"  {name:<8} typical error {scores[name]:.4g}")
    precise = min(scores.values()) < PRECISE * float(starter.scaling.y_scale)
    for name in names:
        scores[name] *= RECIPES[name].handicap if precise else RECIPES[name].effort ** EFFORT_POWER
    ranked = sorted(names, key=scores.__getitem__)
    close = [name for name in ranked if scores[name] <= CLOSE * scores[ranked[0]]]
    # Under noise, a head start only leads to overfitting sooner.
    return close, models[close[0]].cpu() if precise else None


def _held_out(x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each split of rows in random order, masks of scattered rows and of whole patches."""
    rows, every = len(x), torch.arange(len(x))
    if rows < SMALL_ROWS:
        return [(every % FOLDS == fold, every < 0) for fold in range(FOLDS)]
    patches, count = patches_like_holes(x, rows // 10), min(rows // 5, 4000)
    return [((every < (count // 2 if patches.any() else count)).flip(0) & ~patches, patches)]


def _rows(starter: Starter, chosen: Tensor, device: torch.device | str) -> list[Tensor]:
    known = torch.zeros_like(starter.y) if starter.known_variance is None else starter.known_variance
    return [column[chosen].to(device) for column in (starter.x, starter.y, known)]


def _train(starter: Starter, recipe: Recipe, steps: int, chosen: Tensor) -> ProSparGP:
    model, rows = starter.build(recipe, chosen).to(starter.device), len(chosen)
    schedule = Schedule(steps, min(rows, 1024), recipe.learning_rate, recipe.expert_dropout)
    optimizer = optimization.make_optimizer(model, schedule)
    generator = torch.Generator().manual_seed(starter.seed)
    x, y, known = _rows(starter, chosen, starter.device)
    batches: list[Tensor] = []
    for step in range(steps):
        if not batches:
            order = torch.randperm(rows, generator=generator).to(starter.device)
            batches = list(order.split(schedule.batch_size)[: rows // schedule.batch_size])
        batch, awake = batches.pop(), optimization.awake_experts(model, schedule, step)
        objective = model.objective(x[batch], y[batch], known[batch], awake)
        optimization.set_learning_rate(optimizer, schedule, step)
        optimization.loss_per_row(objective, len(batch), rows).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model


@torch.no_grad()
def _score(starter: Starter, model: ProSparGP, scattered: Tensor, patches: Tensor) -> float:
    """Between the RMSE, which few rows decide, and the CRPS, which also rewards fitting error bars."""
    x, y, known = _rows(starter, torch.cat([scattered, patches]), "cpu")
    moments = Moments(*(part.cpu() for part in model.predict(x.to(starter.device), model.factors())))
    # The finished model is calibrated on scattered rows alone, so a recipe must be honest in gaps by itself.
    first = slice(len(scattered))
    found = calibrate(Moments(*(part[first] for part in moments)), y[first], known[first])
    errors, variance = y - moments.mean, calibrated(moments, found).variance + known
    score = errors.square().mean().sqrt() * normal_crps(errors, variance.sqrt()).mean()
    return float(score.sqrt().nan_to_num(torch.inf))
