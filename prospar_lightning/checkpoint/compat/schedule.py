"""Converts the schedule of a checkpoint of format 3 or earlier, which was laid out in full beforehand."""

from typing import Any


def as_round(old: dict[str, Any], step: int, finished: bool) -> dict[str, Any]:
    """Return the part of the schedule that a run is in at `step`, as its only round.

    Any held-out groups joined the training rows at the step `release`. If that is still to come, the stages
    after it give way to today's closing round.
    """
    release = old.get("release", 0)
    is_closing = bool(release) and (finished or step > release)
    start = release if is_closing else 0
    stages = [stage for stage in old["stages"] if (stage["start"] >= release) == (is_closing or not release)]
    return {
        "batch_size": old["batch_size"],
        "stages": stages,
        "start": start,
        "holds_groups_out": bool(release) and not is_closing,
        "is_closing": is_closing,
        "finished": finished,
    }
