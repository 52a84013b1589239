"""Advice for a fit whose training step has too few rows to keep all its devices busy.

`ProSparModule` gives the advice as a fit begins, and `prospar submit` before it submits a job.
"""

import math
from collections.abc import Iterable

from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.recipe import Sizing

# The rows that each device needs in a step, by its type. With fewer, the step's fixed cost outweighs the work
# on the rows. The figure for a GPU is an estimate, from the kernel launches that docs/cluster.md counts.
ROWS_TO_FILL = {"cpu": 512, "cuda": 4096}


def default_batch_size(members: Iterable[str], sizing: Sizing) -> int | None:
    """Return the batch size that a fit uses by default, or None if no model in it trains on batches.

    `members` names the models to be blended, and `sizing` gives the table's size and the training effort.
    Each model has a preferred batch size, and the largest of those is taken.
    """
    recipes = kinds.recipes()
    sized = [recipes[name].sized(sizing) for name in map(recipe_of, members) if name in recipes]
    return max((recipe.batch_size(sizing.rows) for recipe in sized if recipe.trained), default=None)


def advice(members: list[str], sizing: Sizing, batch_size: int | None, ranks: int, device: str) -> str | None:
    """Return a warning if a training step is too small to keep the devices busy, and otherwise None.

    Args:
        members: The names of the models in the blend, or of their recipes.
        sizing: The size of the table, and the effort.
        batch_size: The batch size that the user gave, if any.
        ranks: The number of devices.
        device: Their type, such as "cpu" or "cuda".
    """
    needed = ranks * ROWS_TO_FILL.get(device, ROWS_TO_FILL["cuda"])

    def default_at(effort: float) -> int:
        return default_batch_size(members, sizing._replace(effort=effort)) or needed

    size = min(sizing.rows, batch_size or default_at(sizing.effort))
    if ranks == 1 or size >= needed:
        return None
    problem = f"A step of {size:,} rows is too small to fill {ranks} devices, which takes about {needed:,}."
    if needed > sizing.rows:
        return f"{problem} This table is quicker on fewer devices."
    if default_at(sizing.effort) >= needed:
        return f"{problem} Leave out --data.batch_size, or use fewer devices."
    effort = 2 ** math.floor(math.log2(sizing.effort))
    while default_at(effort) < needed:
        effort *= 2
    without = ", without --data.batch_size," if batch_size else ""
    remedy = f"--model.effort {effort:g}{without} would fill them, for a lower error. Or use fewer devices."
    return f"{problem} {remedy}"
