"""Sentences about the transforms that a fit chose by itself.

`prepare_table` logs them, and `Surrogate.findings` returns them.
"""

from prospar_lightning.auto.findings.words import length_along
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.gp.warps import LOGARITHM
from prospar_lightning.io.columns import Columns, listing


def transforms_in_words(transforms: Transforms, columns: Columns) -> list[str]:
    """Return a sentence or two for each transform that was chosen, with the option that switches it off."""
    found = []
    logged = [columns.inputs[i] for i in transforms.inputs.logged]
    if logged:
        found.append(f"On a log scale, which fits better: {listing(logged)}.")
    for column, period, trend in transforms.inputs.cycles:
        name = columns.inputs[column]
        length = length_along(columns, column, period, digits=3)
        if period not in columns.periods.get(name, []):
            found.append(
                f"There is a cycle of {length}, so its sine and cosine are further inputs. "
                "--model.cycle_inputs false leaves them out."
            )
        elif trend and name not in columns.dates:
            found.append(f"Beside the cycle of {length}, the target has a trend or a drift.")
    switch = "--model.transform_target false switches that off."
    for target, name in enumerate(columns.targets):
        warp = transforms.warp_of(target)
        if columns.log_target or name in columns.ranges or not warp.bounded or not transforms.is_gaussian:
            continue
        if warp == LOGARITHM:
            found.append(
                f"{name!r} is modelled by its logarithm, which makes its rows much more likely. {switch}"
            )
        else:
            found.append(f"{name!r} is often zero and never negative, so no prediction is negative. {switch}")
    return found
