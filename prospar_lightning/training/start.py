"""A good starting model from a sample of the rows: race the recipes, or extend an earlier model."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.gp.holes import patches_like_holes
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.pilot import input_relevance
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.training.checkpoint import Schedule
from prospar_lightning.training.optimization import (
    awake_experts,
    loss_per_row,
    make_optimizer,
    set_learning_rate,
    typical_error,
)
from prospar_lightning.training.recipes import DEFAULT_RECIPE, RECIPES, Recipe

log = logging.getLogger(__name__)

RACE_ROWS = 60_000
RACE_STEPS = 500
MIN_RACE_STEPS = 100
MIN_RACE_ROWS = 300
PRECISE = 0.1  # of the target's standard deviation
# A recipe's error in the race is multiplied by its effort to this power. Under noise, less is safer.
PRECISE_EFFORT_POWER, NOISY_EFFORT_POWER = -0.12, 0.01


@dataclass
class Starter:
    """x, y and known_variance are a sample, in random order, of `rows` training rows."""

    x: Tensor
    y: Tensor
    known_variance: Tensor | None
    rows: int
    given: dict[str, Any]  # the settings that the user chose
    seed: int
    fused: bool
    device: torch.device

    @cached_property
    def scaling(self) -> Scaling:
        scaling = Scaling(self.x.shape[1])
        scaling.fit(self.x, self.y)
        return scaling

    @cached_property
    def relevance(self) -> Tensor:
        return input_relevance(self.scaling.inputs(self.x), self.scaling.targets(self.y))

    def build(self, recipe: Recipe, rows: Tensor | slice = slice(None)) -> ProSparGP:
        model = ProSparGP(self.x.shape[1], **recipe.architecture(), fused=self.fused)
        relevance = self.relevance if recipe.pilot and self.x.shape[1] > 1 else None
        model.initialize(self.x[rows], self.y[rows], seed=self.seed, reach=recipe.reach, relevance=relevance)
        return model

    def start(self, name: str | None, steps_for: Callable[[Recipe], int]) -> tuple[Recipe, ProSparGP]:
        """The named recipe's model or, if the run is long enough to afford a race, the winner's."""
        winner = None
        if name is None:
            name = DEFAULT_RECIPE if self.rows >= MIN_RACE_ROWS else "simple"
            steps = min(RACE_STEPS, steps_for(RECIPES[name].sized(self.rows, self.given)) // 4)
            if steps >= MIN_RACE_STEPS and len(self.x) >= MIN_RACE_ROWS:
                name, winner = self._race(steps)
        recipe = RECIPES[name].sized(self.rows, self.given)
        # The winner carries on if it has the right size and saw nearly all the rows.
        if (
            winner is not None
            and self.rows <= min(RACE_ROWS, len(self.x))
            and winner.num_experts == recipe.num_experts
        ):
            return recipe, winner
        return recipe, self.build(recipe)

    def _race(self, steps: int) -> tuple[str, ProSparGP]:
        rows = min(len(self.x), RACE_ROWS)
        held = patches_like_holes(self.scaling.inputs(self.x[:rows]), rows // 10)
        held[-min(rows // 5, 4000) :] = True
        trained, judged = torch.arange(rows)[~held], torch.arange(rows)[held]
        log.info(f"Trying {len(RECIPES)} recipes for {steps} steps each (--model.recipe skips this).")
        errors, models = {}, {}
        for name, recipe in RECIPES.items():
            entry = recipe.sized(rows, self.given)
            entry = replace(entry, num_experts=min(entry.num_experts, recipe.sized(rows, {}).num_experts))
            models[name] = model = self.build(entry, trained).to(self.device)
            self._train(
                model,
                Schedule(steps, min(len(trained), 1024), entry.learning_rate, entry.expert_dropout),
                trained,
            )
            with torch.no_grad():
                errors[name] = typical_error(model(self.x[judged].to(self.device))[0].cpu() - self.y[judged])
            log.info(f"  {name:<8} typical error {errors[name]:.4g}")
        # Where errors are small, optimisation is the limit, and the recipes that train long will pull ahead.
        precise = min(errors.values()) < PRECISE * float(self.scaling.y_scale)
        power = PRECISE_EFFORT_POWER if precise else NOISY_EFFORT_POWER
        best = min(errors, key=lambda name: errors[name] * RECIPES[name].effort ** power)
        log.info(f"Using the recipe {best!r}.")
        return best, models[best].cpu()

    def _train(self, model: ProSparGP, schedule: Schedule, chosen: Tensor) -> None:
        rows = len(chosen)
        optimizer, generator = make_optimizer(model, schedule), torch.Generator().manual_seed(self.seed)
        x, y = self.x[chosen].to(self.device), self.y[chosen].to(self.device)
        known = torch.zeros_like(y) if self.known_variance is None else self.known_variance[chosen].to(y)
        batches: list[Tensor] = []
        for step in range(schedule.steps):
            if not batches:
                order = torch.randperm(rows, generator=generator).to(self.device)
                batches = list(order.split(schedule.batch_size)[: rows // schedule.batch_size])
            batch = batches.pop()
            objective = model.objective(
                x[batch], y[batch], known[batch], awake_experts(model, schedule, step)
            )
            set_learning_rate(optimizer, schedule, step)
            loss_per_row(objective, len(batch), rows).backward()
            optimizer.step()
            optimizer.zero_grad()

    @torch.no_grad()
    def extend(self, model: ProSparGP, outside: Tensor) -> None:
        """Add experts on the rows that the model does not explain, or that lie `outside` its old range."""
        mean, variance = model(self.x)
        variance = variance + (0 if self.known_variance is None else self.known_variance)
        novel = (
            outside
            | ((self.y - mean).square() > 16 * variance)
            | (variance > 100 * variance.quantile(0.1).clamp(min=1e-3 * self.y.var()))
        )
        share = float(novel.double().mean())
        if share < 0.02:
            return
        count = min(
            math.ceil(model.num_experts * min(3, share / max(1 - share, 1e-9))),
            math.ceil(int(novel.sum()) / 10),
        )
        added = model.new_experts(count).to(model.log_noise.dtype)
        added.place(model.scaling.inputs(self.x[novel]), 1.0, torch.Generator().manual_seed(self.seed))
        # They have learned nothing yet, so they start as noisy as a new model does.
        if added.log_noise is not None:
            added.log_noise.fill_(max(0.0, math.log(0.01) - float(model.log_noise)))
        model.num_experts += count
        model.experts.select(torch.arange(model.num_experts), added)
        log.info(f"{share:.0%} of the rows are new to the model; adding {count} experts for them.")
