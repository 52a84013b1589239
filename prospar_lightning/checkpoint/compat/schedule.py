"""Converts the schedule of a checkpoint of format 3 or earlier, which was laid out in full beforehand.

Format 4 stores only the present round of training. `migrations.py` calls this module.
"""

from typing import Any


def as_round(old: dict[str, Any], step: int, finished: bool) -> dict[str, Any]:
    """Return the part of the `old` schedule that a run is in at `step`, as a schedule of one round.

    The old schedule stores under "release" the step at which any held-out groups join the training rows. If
    that step is still to come, the stages after it are dropped, and the fit will lay out a closing round in
    their place.
    """
    join_step = old.get("release", 0)
    is_closing = bool(join_step) and (finished or step > join_step)
    holds_groups_out = bool(join_step) and not is_closing
    start = join_step if is_closing else 0
    if holds_groups_out:
        stages = [stage for stage in old["stages"] if stage["start"] < join_step]
    else:
        stages = [stage for stage in old["stages"] if stage["start"] >= join_step]
    return {
        "batch_size": old["batch_size"],
        "stages": stages,
        "start": start,
        "holds_groups_out": holds_groups_out,
        "is_closing": is_closing,
        "finished": finished,
    }
