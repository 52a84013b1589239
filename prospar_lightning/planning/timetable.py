"""Laying the members' training out in steps."""

import math
from typing import NamedTuple

from prospar_lightning.gp.ensemble.outputs import recipe_of
from prospar_lightning.gp.recipe import Recipe
from prospar_lightning.optim.schedules import Schedule, Stage

# With groups or patches held out, this share of each member's steps comes after they have joined.
AFTER_RELEASE = 0.35
MAX_BATCH_SIZE = 16_384
SHORTEST_RUN = 300  # steps, by default


class Entry(NamedTuple):
    """A member to train."""

    recipe: Recipe
    effort: float = 1.0  # the share of its full run that it gets
    fresh: bool = True


def preferred_batch_size(recipe: Recipe, rows: int) -> int:
    return min(rows, recipe.batch_size(rows), MAX_BATCH_SIZE)


def default_steps(recipe: Recipe, rows: int, batch_size: int, effort: float) -> int:
    steps = 100 * round(effort * recipe.effort * min(200, 0.27 * math.sqrt(rows)))
    return max(SHORTEST_RUN, steps, recipe.passes * rows // batch_size)


def timetable(
    entries: dict[str, Entry], rows: int, batch_size: int | None, holds_out_groups: bool, distinct: int
) -> Schedule:
    """For `rows` training rows, of which `distinct` are no copies."""
    if not entries:
        # Lightning needs one step, though there is nothing to learn in it.
        return Schedule(1, min(rows, batch_size or rows), [])
    preferred = {name: preferred_batch_size(entry.recipe, rows) for name, entry in entries.items()}
    needed = [size for name, size in preferred.items() if not entries[name].recipe.takes_any_batch]
    size = min(rows, batch_size or max(needed or preferred.values()))
    together: dict[str, list[str]] = {}
    for name, entry in entries.items():
        together.setdefault(recipe_of(name) if entry.recipe.shared else name, []).append(name)
    laid: list[Stage] = []
    start = 0
    for share in [1 - AFTER_RELEASE, AFTER_RELEASE] if holds_out_groups else [1.0]:
        release = start
        for names in together.values():
            recipe, effort, fresh = max((entries[name] for name in names), key=lambda entry: entry.effort)
            stride = max(1, size // preferred[names[0]]) if recipe.shared else 1
            more = max(1, preferred[names[0]] / size) if recipe.takes_any_batch else 1
            steps = round(share * more * default_steps(recipe, distinct, size // stride, effort))
            laid += recipe.stages(names, release, steps, stride, fresh and not release)
        start = max(stage.stop for stage in laid)
    return Schedule(start, size, laid, release)
