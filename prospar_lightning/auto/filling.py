"""Whether a step is large enough to keep several devices busy."""

import math
from collections.abc import Iterable

from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.recipe import Sizing

# With fewer rows than this, a step's fixed cost outweighs them. For a GPU that is an estimate, from the
# launches that docs/cluster.md counts.
ROWS_TO_FILL = {"cpu": 512, "cuda": 4096}


def default_batch_size(members: Iterable[str], sizing: Sizing) -> int | None:
    """None if none of them trains."""
    recipes = kinds.recipes()
    sized = [recipes[name].sized(sizing) for name in map(recipe_of, members) if name in recipes]
    return max((recipe.batch_size(sizing.rows) for recipe in sized if recipe.trained), default=None)


def advice(members: list[str], sizing: Sizing, batch_size: int | None, ranks: int, device: str) -> str | None:
    """For a fit whose step is too small. `batch_size` is the user's."""
    needed = ranks * ROWS_TO_FILL.get(device, ROWS_TO_FILL["cuda"])

    def default_at(effort: float) -> int:
        return default_batch_size(members, sizing._replace(effort=effort)) or needed

    size = min(sizing.rows, batch_size or default_at(sizing.effort))
    if ranks == 1 or size >= needed:
        return None
    said = f"A step of {size:,} rows is too small to fill {ranks} devices, which takes about {needed:,}."
    if needed > sizing.rows:
        return f"{said} This table is quicker on fewer."
    if default_at(sizing.effort) >= needed:
        return f"{said} Leave out --data.batch_size, or use fewer."
    effort = 2 ** math.floor(math.log2(sizing.effort))
    while default_at(effort) < needed:
        effort *= 2
    without = ", without --data.batch_size," * bool(batch_size)
    return f"{said} --model.effort {effort:g}{without} would fill them, for a lower error. Or use fewer."
