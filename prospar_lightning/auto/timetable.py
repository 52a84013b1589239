"""Laying the members' training out in steps."""

import math
from typing import NamedTuple

from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.members.recipe import Recipe
from prospar_lightning.optim.schedules import Schedule, Stage

# With groups or patches held out, this share of each member's steps comes after they have joined.
AFTER_RELEASE = 0.35
# Steps, by default. A low effort cuts them to this share.
SHORTEST_RUN, LEAST_SHARE = 300, 0.2
# The time of a step goes with this power of its batch.
BATCH_COST = 0.65


class Entry(NamedTuple):
    """A member to train."""

    recipe: Recipe
    share: float = 1.0  # of its full run
    fresh: bool = True


def preferred_batch_size(recipe: Recipe, rows: int) -> int:
    return min(rows, recipe.batch_size(rows))


def default_steps(recipe: Recipe, rows: int, batch_size: int, share: float) -> int:
    steps, at_least = share * recipe.steps(rows), max(SHORTEST_RUN, recipe.passes * rows // batch_size)
    at_least = math.ceil(at_least * min(1, max(recipe.growth, LEAST_SHARE)))
    return max(int(round(steps, -2 if steps > SHORTEST_RUN else -1)), at_least)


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
    for phase in [1 - AFTER_RELEASE, AFTER_RELEASE] if holds_out_groups else [1.0]:
        release = start
        for names in together.values():
            recipe, share, fresh = max((entries[name] for name in names), key=lambda entry: entry.share)
            # With another's batch, these take the same time: in more small steps, or in fewer large ones.
            same_time = (preferred[names[0]] / size) ** BATCH_COST
            more = max(1, same_time) if recipe.takes_any_batch else 1
            share *= same_time if recipe.shared and not batch_size else 1
            steps = round(phase * more * default_steps(recipe, distinct, size, share))
            laid += recipe.stages(names, release, steps, fresh and not release)
        start = max(stage.stop for stage in laid)
    return Schedule(start, size, laid, release)
