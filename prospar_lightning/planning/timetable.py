"""Laying the members' training out in steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from prospar_lightning.checkpoint.schedule import Schedule, Stage
from prospar_lightning.gp.outputs import recipe_of
from prospar_lightning.planning.recipes import Recipe

NETWORK_RATE = 0.02
# Experts on a network have little left to learn: this share of the network's steps, or at least so many.
EXPERTS_AFTER_NETWORK, FEWEST_AFTER_NETWORK = 0.15, 60
# With groups or patches held out, this share of each member's steps comes after they have joined.
AFTER_RELEASE = 0.35
# Trained weights go on at this share of the learning rate.
CONTINUED_RATE = 0.5
MAX_BATCH_SIZE = 16_384
SHORTEST_RUN = 300  # steps, by default


class Entry(NamedTuple):
    """A member to train."""

    recipe: Recipe
    effort: float = 1.0  # the share of its full run that it gets
    fresh: bool = True


def preferred_batch_size(recipe: Recipe, rows: int) -> int:
    if recipe.network:
        # A network learns most from many small steps, but must get through all the rows.
        size = 256 * 2 ** int(math.log2(max(1, rows / 20_000)) / 3)
    else:
        # Each expert must see enough rows a step to pay for its factorisation.
        size = 1024 * 2 ** int(math.log2(max(1, recipe.num_experts * recipe.num_inducing / 7000)))
    return min(rows, size, MAX_BATCH_SIZE)


def default_steps(rows: int, batch_size: int, effort: float) -> int:
    """At least one pass over the rows."""
    return max(SHORTEST_RUN, 100 * round(effort * min(200, 0.27 * math.sqrt(rows))), rows // batch_size)


def stages(
    names: list[str], recipe: Recipe, start: int, steps: int, stride: int, fresh: bool
) -> Iterator[Stage]:
    """One go at a recipe's members: `steps` for their shared network or, without one, their experts."""
    scale = 1.0 if fresh else CONTINUED_RATE
    if recipe.network:
        yield Stage(
            names[0], "network", start, start + steps, scale * NETWORK_RATE, stride=stride, fresh=fresh
        )
        after = max(FEWEST_AFTER_NETWORK, EXPERTS_AFTER_NETWORK * steps) / math.sqrt(len(names))
        start, steps, scale, fresh = start + steps, round(after), 1.0, True
    for name in names:
        yield Stage(
            name,
            "experts",
            start,
            start + steps,
            scale * recipe.learning_rate,
            recipe.expert_dropout,
            fresh=fresh,
        )


def timetable(
    entries: dict[str, Entry], rows: int, batch_size: int | None, has_far: bool, distinct: int
) -> Schedule:
    """For `rows` training rows, of which `distinct` are no copies."""
    if not entries:
        # Lightning needs one step, though an exact GP has nothing to learn in it.
        return Schedule(1, min(rows, batch_size or rows), [])
    preferred = {name: preferred_batch_size(entry.recipe, rows) for name, entry in entries.items()}
    size = min(rows, batch_size or max(preferred.values()))
    together: dict[str, list[str]] = {}
    for name, entry in entries.items():
        together.setdefault(recipe_of(name) if entry.recipe.network else name, []).append(name)
    laid: list[Stage] = []
    start = 0
    for share in [1 - AFTER_RELEASE, AFTER_RELEASE] if has_far else [1.0]:
        release = start
        for names in together.values():
            recipe, effort, fresh = max((entries[name] for name in names), key=lambda entry: entry.effort)
            stride = max(1, size // preferred[names[0]]) if recipe.network else 1
            steps = round(share * default_steps(distinct, size // stride, effort * recipe.effort))
            laid += stages(names, recipe, release, steps, stride, fresh and not release)
        start = max(stage.stop for stage in laid)
    return Schedule(start, size, laid, release)
