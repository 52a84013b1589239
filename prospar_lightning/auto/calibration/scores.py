"""Out-of-sample scores in the user's units, which a fit reports and its checkpoint keeps."""

from collections.abc import Mapping

from torch import Tensor

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import score_all
from prospar_lightning.gp.warps import Warp, by_target
from prospar_lightning.io.columns import Columns

LEFT_OUT_ROWS, ALL_TARGETS = "rows, left out in turn", "all targets"

# By the kind of held-out rows, the target, and the score's name.
HeldOutScores = dict[str, dict[str, dict[str, float]]]


def component_label(basis: Basis, component: int, columns: Columns) -> str:
    return f"component {component + 1}" if basis.compressed else columns.targets[component]


def target_scores(
    prediction: Predictive, y: Tensor, transforms: Transforms, target: int = 0
) -> dict[str, float]:
    """Score a prediction on the warped scale, in the user's units. Several targets count as one."""
    warps = transforms.warps if y.ndim > 1 else [transforms.warps[target % len(transforms.warps)]]
    warped = transforms.predictive._make(prediction._replace(warps=warps))
    return score_all(warped, by_target(warps, Warp.inverse, y))


def component_scores(prediction: Predictive, y: Tensor, model: Model, component: int) -> dict[str, float]:
    """Score the prediction of a component that is one of the targets, in that target's units."""
    shift, scale = float(model.basis.shift[component]), float(model.basis.scale[component])
    prediction = prediction._replace(
        location=shift + scale * prediction.location, scale=scale * prediction.scale
    )
    return target_scores(prediction, shift + scale * y, model.transforms, component)


def record_scores(
    scores: HeldOutScores,
    predictions: Mapping[str, tuple[Predictive, Observations]],
    model: Model,
    component: int,
    columns: Columns,
) -> None:
    """Add to `scores` those of one target's `predictions`, as `Calibrator.predictions` returns them."""
    for kind, (prediction, rows) in predictions.items():
        own = component_scores(prediction, rows.y, model, component)
        scores.setdefault(kind, {})[columns.targets[component]] = own
