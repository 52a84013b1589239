"""Names the scores of a model with several targets, for the logs."""

from torch import Tensor

from prospar_lightning.auto.transforms.basis import MAX_SEPARATE


def overall(scores: dict[str, Tensor]) -> dict[str, Tensor]:
    """Over all targets: root mean squares of the errors, and means of the rest."""
    squared = {
        "rmse": scores["rmse"].square().nanmean().sqrt(),
        "rmspe": scores["rmspe"].square().mean().sqrt(),
    }
    return {name: value.nanmean() for name, value in scores.items()} | squared


def by_name(scores: dict[str, Tensor], targets: list[str]) -> dict[str, Tensor]:
    """The overall scores and, for a few targets, each one's as TARGET/SCORE."""
    if len(targets) == 1:
        return scores
    each = {
        f"{target}/{name}": value[i]
        for i, target in enumerate(targets[:MAX_SEPARATE])
        for name, value in scores.items()
    }
    return overall(scores) | (each if len(targets) <= MAX_SEPARATE else {})
