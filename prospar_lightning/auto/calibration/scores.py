"""Out-of-sample scores in the user's units, which a fit reports and its checkpoint keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.calibration.held_out_errors import HeldOutErrors, Judged
from prospar_lightning.auto.transforms.angles import direction, variance_of_direction
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.datasets import Dataset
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


def judged(prediction: Predictive, rows: Observations, transforms: Transforms, target: int = 0) -> Judged:
    """Put a prediction and its rows, which are on the warped scale, into the user's units."""
    if not transforms.is_gaussian:
        return Judged(prediction, rows.y, rows.x)
    warps = transforms.warps if rows.y.ndim > 1 else [transforms.warp_of(target)]
    warped = transforms.predictive._make(prediction._replace(warps=warps))
    return Judged(warped, by_target(warps, Warp.inverse, rows.y), rows.x)


def judged_component(prediction: Predictive, rows: Observations, model: Model, component: int) -> Judged:
    """Do what `judged` does, for a standardised component that is one of the targets."""
    prediction, y = _unstandardized(prediction, rows.y, model.basis, component)
    return judged(prediction, rows._replace(y=y), model.transforms, component)


def _unstandardized(
    prediction: Predictive, y: Tensor, basis: Basis, component: int
) -> tuple[Predictive, Tensor]:
    shift = float(basis.shift[component])
    scale = float(basis.scale[component])
    prediction = prediction._replace(
        location=shift + scale * prediction.location, scale=scale * prediction.scale
    )
    return prediction, shift + scale * y


def _judged_angle(of_cosine: OfRows, of_sine: OfRows, model: Model, target: int) -> Judged:
    """Return the prediction of an angle, from those of its cosine and its sine for the same rows."""
    warp = model.transforms.warps[target]
    cosine, cosine_y = _unstandardized(of_cosine[0], of_cosine[1].y, model.basis, target)
    sine, sine_y = _unstandardized(of_sine[0], of_sine[1].y, model.basis, model.transforms.sines[target])
    vector = cosine.location, sine.location
    variance = variance_of_direction(warp, *vector, cosine.scale.square() + sine.scale.square())
    prediction = Predictive(direction(warp, *vector), variance.sqrt(), [warp])
    return Judged(prediction, direction(warp, cosine_y, sine_y), of_cosine[1].x)


@dataclass(frozen=True)
class ScoreKeeper:
    """Records a model's scores and, if it may store rows, a sample of its errors among the data.

    `scores` and `errors` are changed in place. They are the fields of a `Stored` with those names.
    """

    model: Model
    data: Dataset
    store_rows: bool
    scores: HeldOutScores = field(default_factory=dict)
    errors: dict[str, HeldOutErrors] = field(default_factory=dict)

    def record(self, kind: str, target: str, found: Judged) -> None:
        """Record the predictions for one kind of held-out rows of a target, or of `ALL_TARGETS`."""
        self.scores.setdefault(kind, {})[target] = score_all(found.prediction, found.y)
        if self.store_rows and kind.startswith("rows"):
            self.errors[target] = HeldOutErrors.sample_of(found, self.data, self.model.transforms.inputs)

    def record_targets(self, predictions: Mapping[int, Mapping[str, OfRows]]) -> None:
        """Record each target whose components are among the `predictions`.

        For each component, those are as `Calibrator.predictions` returns them.
        """
        sines = self.model.transforms.sines
        for target, name in enumerate(self.data.columns.targets):
            for kind, own in predictions.get(target, {}).items():
                if target not in sines:
                    self.record(kind, name, judged_component(*own, self.model, target))
                elif sines[target] in predictions:
                    self.record(
                        kind, name, _judged_angle(own, predictions[sines[target]][kind], self.model, target)
                    )
