"""Out-of-sample scores in the user's units, which a fit reports and its checkpoint keeps."""

from collections.abc import Mapping

from torch import Tensor

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.transforms.angles import direction, variance_of_direction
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
# A prediction, and the rows that it is for.
OfRows = tuple[Predictive, Observations]


def component_label(model: Model, component: int, columns: Columns) -> str:
    if model.basis.compressed:
        return f"component {component + 1}"
    return model.transforms.modelled_names(columns.targets)[component]


def target_scores(
    prediction: Predictive, y: Tensor, transforms: Transforms, target: int = 0
) -> dict[str, float]:
    """Score a prediction on the warped scale, in the user's units. Several targets count as one."""
    warps = transforms.warps if y.ndim > 1 else [transforms.warp_of(target)]
    warped = transforms.predictive._make(prediction._replace(warps=warps))
    return score_all(warped, by_target(warps, Warp.inverse, y))


def component_scores(prediction: Predictive, y: Tensor, model: Model, component: int) -> dict[str, float]:
    """Score the prediction of a component that is one of the targets, in that target's units."""
    return target_scores(*_unstandardized(prediction, y, model.basis, component), model.transforms, component)


def _unstandardized(
    prediction: Predictive, y: Tensor, basis: Basis, component: int
) -> tuple[Predictive, Tensor]:
    shift = float(basis.shift[component])
    scale = float(basis.scale[component])
    prediction = prediction._replace(
        location=shift + scale * prediction.location, scale=scale * prediction.scale
    )
    return prediction, shift + scale * y


def _angle_scores(of_cosine: OfRows, of_sine: OfRows, model: Model, target: int) -> dict[str, float]:
    """Score an angle, from the predictions of its cosine and its sine for the same rows."""
    warp = model.transforms.warps[target]
    cosine, cosine_y = _unstandardized(of_cosine[0], of_cosine[1].y, model.basis, target)
    sine, sine_y = _unstandardized(of_sine[0], of_sine[1].y, model.basis, model.transforms.sines[target])
    vector = cosine.location, sine.location
    variance = variance_of_direction(warp, *vector, cosine.scale.square() + sine.scale.square())
    prediction = Predictive(direction(warp, *vector), variance.sqrt(), [warp])
    return score_all(prediction, direction(warp, cosine_y, sine_y))


def record_scores(
    scores: HeldOutScores, predictions: Mapping[int, Mapping[str, OfRows]], model: Model, columns: Columns
) -> None:
    """Add to `scores` those of each target whose components are among the `predictions`.

    For each component, those are as `Calibrator.predictions` returns them.
    """
    sines = model.transforms.sines
    for target, name in enumerate(columns.targets):
        for kind, (prediction, rows) in predictions.get(target, {}).items():
            if target not in sines:
                scores.setdefault(kind, {})[name] = component_scores(prediction, rows.y, model, target)
            elif sines[target] in predictions:
                own = _angle_scores((prediction, rows), predictions[sines[target]][kind], model, target)
                scores.setdefault(kind, {})[name] = own
