"""The names under which `ProSparModule` logs its validation and test scores, for one target or several."""

from torch import Tensor

from prospar_lightning.auto.transforms.basis import MAX_SEPARATE


def overall(scores: dict[str, Tensor]) -> dict[str, Tensor]:
    """Reduce each score (t,) of t targets to one number.

    The RMSE and the RMSPE are combined as root mean squares, and the other scores as means.
    """
    squared = {
        "rmse": scores["rmse"].square().nanmean().sqrt(),
        "rmspe": scores["rmspe"].square().mean().sqrt(),
    }
    return {name: value.nanmean() for name, value in scores.items()} | squared


def by_name(scores: dict[str, Tensor], targets: list[str]) -> dict[str, Tensor]:
    """Return the metrics to log, by name, given `scores` with one value for each of the named `targets`.

    With several targets, each score is averaged over them. If there are at most `MAX_SEPARATE`, each target's
    own scores are returned too, under the names TARGET/SCORE.
    """
    if len(targets) == 1:
        return scores
    each = {
        f"{target}/{name}": value[i]
        for i, target in enumerate(targets[:MAX_SEPARATE])
        for name, value in scores.items()
    }
    return overall(scores) | (each if len(targets) <= MAX_SEPARATE else {})
