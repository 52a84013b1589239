"""What the validation rows decide: which weights to keep, and how wide the error bars are."""

import copy
import logging

import numpy as np
import torch
from torch import Tensor, nn

from prospar_lightning.data.columns import Columns
from prospar_lightning.gp.calibration import calibrate
from prospar_lightning.gp.factors import Factors
from prospar_lightning.gp.holes import hole_depths
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.training.metrics import score_all
from prospar_lightning.training.optimization import split_batch

log = logging.getLogger(__name__)

MAX_ROWS = 20_000
# Earlier weights replace the final ones only if enough rows show them to be clearly better.
MIN_ROWS_TO_CHOOSE, CLEARLY_BETTER = 50, 0.99


def predictive(model: ProSparGP, factors: Factors, batch: Tensor, columns: Columns) -> Predictive:
    """The distribution of the target, for rows laid out as in training."""
    noise_std = batch[:, model.num_inputs + 1] if columns.noise_std else None
    return model.predict(batch[:, : model.num_inputs], factors).predictive(
        columns.log_target, noise_std=noise_std
    )


def _frozen_copy(model: ProSparGP) -> ProSparGP:
    return copy.deepcopy(model, {id(model.partition): model.partition}).requires_grad_(False)


def _as_deployed(model: ProSparGP) -> ProSparGP:
    """Predictions are made in float64, where a very close fit has smaller errors than in float32."""
    return _frozen_copy(model).double()


@torch.no_grad()
def validation_error(model: ProSparGP, rows: Tensor, columns: Columns) -> float:
    """What weights are compared by: between the RMSE, which few rows decide, and the mean error."""
    x, y, _ = split_batch(rows, model.num_inputs, columns.log_target)
    errors = model(x)[0] - y
    return float((errors.square().mean().sqrt() * errors.abs().mean()).sqrt().nan_to_num(torch.inf))


@torch.no_grad()
def fit_calibration(model: ProSparGP, rows: Tensor, columns: Columns, sample: np.ndarray) -> Tensor:
    """From the validation `rows`, and a `sample` of the training rows."""
    inputs = model.scaling.inputs(rows.new_tensor(sample[:, : model.num_inputs])).cpu()
    holes = len(hole_depths(inputs)) > 0
    x, y, known_variance = split_batch(rows, model.num_inputs, columns.log_target)
    model = _as_deployed(model)
    moments = model.predict(x, model.factors())
    known = torch.zeros_like(y) if known_variance is None else known_variance
    calibration = calibrate(Moments(*(part.cpu() for part in moments)), y.cpu(), known.cpu(), holes)
    calibration[3:5] /= float(model.scaling.y_scale) ** 2
    return calibration


def final_scores(model: ProSparGP, rows: Tensor, columns: Columns) -> dict[str, float]:
    model = _as_deployed(model)
    prediction = predictive(model, model.factors(), rows, columns)
    on_host = prediction._replace(location=prediction.location.cpu(), scale=prediction.scale.cpu())
    return score_all(on_host, rows[:, model.num_inputs].cpu())


class Best(nn.Module):
    """The best weights so far. As part of the module, they are saved and partitioned with it."""

    error: Tensor
    step: Tensor

    def __init__(self, model: ProSparGP) -> None:
        super().__init__()
        self.gp = _frozen_copy(model)
        self.register_buffer("error", torch.tensor(torch.inf, dtype=torch.float64))
        self.register_buffer("step", torch.tensor(0))

    def blank_entries(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """What a checkpoint without best weights lacks, given its whole model's `state`."""
        return {
            f"best.{key}": value for key, value in (state | dict(self.named_buffers(recurse=False))).items()
        }

    def offer(self, model: ProSparGP, error: float, step: int) -> None:
        if error < float(self.error):
            self.gp.load_state_dict(model.state_dict())
            self.error.fill_(error)
            self.step.fill_(step)

    def restore_if_better(self, model: ProSparGP, error: float) -> None:
        if float(self.error) < CLEARLY_BETTER * error:
            model.load_state_dict(self.gp.state_dict())
            log.info(
                f"Keeping the weights of step {int(self.step):,}, which did best on the validation rows."
            )
