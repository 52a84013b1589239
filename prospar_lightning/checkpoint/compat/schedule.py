"""Converts the training schedule in a checkpoint of format 3 or earlier to format 4.

The older formats laid out all of training beforehand. Format 4 stores only the present round, which is the
span of steps after which the fit decides how to go on. `migrations.py` calls this module.
"""

from typing import Any


def as_round(old: dict[str, Any], step: int, finished: bool) -> dict[str, Any]:
    """Convert the training schedule `old` of format 3 to format 4, for a run that has reached `step`.

    Format 4 stores only the present round (span of training steps), as stages that each train one part of a
    model. The old schedule covers the whole run, and stores under "release" the step at which any held-out
    groups join the training rows. If that step is still to come, the stages after it are dropped, and the fit
    will plan a last round in their place. If it has passed, or the run is `finished`, only those later stages
    are kept.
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
        "stages": [stage | {"rate_share": _rate_share(stage, old["stages"])} for stage in stages],
        "start": start,
        "holds_groups_out": holds_groups_out,
        "is_closing": is_closing,
        "finished": finished,
    }


def _rate_share(stage: dict[str, Any], stages: list[dict[str, Any]]) -> float:
    """Return the stage's learning rate as a share of that of the first stage that trains the same weights.

    Format 4 stores this share, so that a run that resumes with `--model.learning_rate` lowers that rate in
    its later stages as it would have done without the interruption.
    """
    first = next(
        other for other in stages if (other["member"], other["part"]) == (stage["member"], stage["part"])
    )
    return stage["learning_rate"] / first["learning_rate"]
