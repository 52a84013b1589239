"""Out-of-sample scores in the user's units, which a fit reports and its checkpoint keeps.

The automatic fit hands its predictions for held-out rows to a `ScoreKeeper`. The functions here first undo
each target's standardisation, and its warp (a transform such as the logarithm).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.calibration.held_out_errors import HeldOutErrors, HeldOutPrediction
from prospar_lightning.auto.transforms.angles import direction, variance_of_direction
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import score_all
from prospar_lightning.gp.warps import Warp, by_target
from prospar_lightning.io.columns import Columns

# Scores from leave-one-out are recorded as this kind of held-out rows.
LEFT_OUT_ROWS = "rows, left out in turn"
# Scores of compressed targets are recorded together, with this in place of a target's name.
ALL_TARGETS = "all targets"

# The scores, keyed by the kind of held-out rows, then by the target, and then by the score's name.
HeldOutScores = dict[str, dict[str, dict[str, float]]]
# A prediction, and the rows that it is for.
OfRows = tuple[Predictive, Observations]


def component_label(model: Model, component: int, columns: Columns) -> str:
    """Return the name by which messages call the modelled output (component) with the index `component`.

    It is a target's name, or "cos(name)" or "sin(name)" for an angle. If the targets are compressed into
    principal components, it is "component 1", "component 2" and so on.
    """
    if model.basis.compressed:
        return f"component {component + 1}"
    return model.transforms.modelled_names(columns.targets)[component]


def judged(
    prediction: Predictive, rows: Observations, transforms: Transforms, target: int = 0
) -> HeldOutPrediction:
    """Convert a prediction and its true `rows` to the user's units, so that the prediction can be scored.

    Both arrive on the warped scale, which is the target after a transform such as the logarithm. If `rows.y`
    is (n,), `target` is the index of the target that it holds. If it is (n, t), it holds all targets.
    """
    if not transforms.is_gaussian:
        return HeldOutPrediction(prediction, rows.y, rows.x)
    warps = transforms.warps if rows.y.ndim > 1 else [transforms.warp_of(target)]
    warped = transforms.predictive._make(prediction._replace(warps=warps))
    return HeldOutPrediction(warped, by_target(warps, Warp.inverse, rows.y), rows.x)


def component_in_user_units(
    prediction: Predictive, rows: Observations, model: Model, component: int
) -> HeldOutPrediction:
    """Convert the prediction of one standardised target, and its true `rows`, to the user's units.

    `component` is the index of that target among the model's outputs. The model must treat it separately,
    rather than compress it with many others into principal components.
    """
    prediction, y = _unstandardized(prediction, rows.y, model.basis, component)
    return judged(prediction, rows._replace(y=y), model.transforms, component)


def _unstandardized(
    prediction: Predictive, y: Tensor, basis: Basis, component: int
) -> tuple[Predictive, Tensor]:
    """Undo the standardisation of one target, and return its prediction and its true values y (n,).

    `basis` holds the targets' shifts and scales, and `component` is this target's index among them.
    """
    shift = float(basis.shift[component])
    scale = float(basis.scale[component])
    prediction = prediction._replace(
        location=shift + scale * prediction.location, scale=scale * prediction.scale
    )
    return prediction, shift + scale * y


def _judged_angle(of_cosine: OfRows, of_sine: OfRows, model: Model, target: int) -> HeldOutPrediction:
    """Return the held-out prediction of a target that is an angle, in the user's units, for scoring.

    An angle is modelled by its cosine and its sine. `of_cosine` and `of_sine` each hold a standardised
    prediction and the true values, for the same rows. `target` is the angle's index among the targets.
    """
    warp = model.transforms.warps[target]
    cosine, cosine_y = _unstandardized(of_cosine[0], of_cosine[1].y, model.basis, target)
    sine, sine_y = _unstandardized(of_sine[0], of_sine[1].y, model.basis, model.transforms.sines[target])
    vector = cosine.location, sine.location
    variance = variance_of_direction(warp, *vector, cosine.scale.square() + sine.scale.square())
    prediction = Predictive(direction(warp, *vector), variance.sqrt(), [warp])
    return HeldOutPrediction(prediction, direction(warp, cosine_y, sine_y), of_cosine[1].x)


@dataclass(frozen=True)
class ScoreKeeper:
    """Records a model's held-out scores and, if `store_rows`, a sample of its held-out predictions.

    The sample comes from the held-out rows that are scattered among the training rows. The dicts `scores` and
    `errors` are changed in place. They belong to the run's state, `Stored`, and so are saved in its
    checkpoint.
    """

    model: Model
    data: Dataset
    store_rows: bool
    scores: HeldOutScores = field(default_factory=dict)
    errors: dict[str, HeldOutErrors] = field(default_factory=dict)

    def record(self, kind: str, target: str, found: HeldOutPrediction) -> None:
        """Score the held-out predictions `found`, and store the result in `self.scores[kind][target]`.

        `kind` says how the rows were held out, such as "rows" (scattered) or "groups". `target` is the name
        of a target, or `ALL_TARGETS`. For scattered rows, a sample of the predictions is kept too, if
        `store_rows`.
        """
        self.scores.setdefault(kind, {})[target] = score_all(found.prediction, found.y)
        if self.store_rows and kind.startswith("rows"):
            self.errors[target] = HeldOutErrors.sample_of(found, self.data, self.model.transforms.inputs)

    def record_targets(self, predictions: Mapping[int, Mapping[str, OfRows]]) -> None:
        """Score each target's held-out predictions in the user's units, and store the scores.

        `predictions` is keyed by the index of a modelled output, and then by how the rows were held out. Each
        value is a standardised prediction with its true rows. An angle has two outputs, its cosine and its
        sine, and any other target has one. A target is skipped unless all of its outputs are present.
        """
        sines = self.model.transforms.sines
        for target, name in enumerate(self.data.columns.targets):
            for kind, own in predictions.get(target, {}).items():
                if target not in sines:
                    self.record(kind, name, component_in_user_units(*own, self.model, target))
                elif sines[target] in predictions:
                    of_sine = predictions[sines[target]][kind]
                    self.record(kind, name, _judged_angle(own, of_sine, self.model, target))
