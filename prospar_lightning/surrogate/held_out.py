"""The held-out errors that a checkpoint keeps, for the report and for `Surrogate.held_out_errors`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.blend.outputs import ModelPosterior
from prospar_lightning.auto.stored import Stored
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.outcomes import outcome_of
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.surrogate.arrays import as_user_columns

# The columns that follow the inputs in the table of `held_out_table`.
OWN_COLUMNS = ("target", "observed", "mean", "std", "lower", "upper")


class PredictedRows(NamedTuple):
    """A block of rows, with their targets and their predictions."""

    x: Tensor  # (n, d)
    y: Tensor  # (n,) or (n, t), with NaN where a target has no value
    prediction: Predictive


def held_out_blocks(stored: Stored, posterior: ModelPosterior) -> Iterator[PredictedRows]:
    """Yield the held-out rows that a checkpoint stores, with the predictions that the fit made for them.

    Each target has a block of its own, unless the targets were compressed into principal components.
    """
    if not stored.errors:
        raise ProSparError(
            "This model holds no held-out errors. It was fitted with --model.store_rows false, without "
            "held-out rows, or by an earlier release or an ElboModule. For a report, name test rows with "
            "--data.test."
        )
    targets = stored.description.columns.targets
    transforms = posterior.transforms
    for name, errors in stored.errors.items():
        x, *parts, noise = (torch.tensor(part, dtype=torch.float64) for part in errors)
        if len(targets) > 1 and parts[0].ndim == 1:
            # The other targets get no value, and a prediction that only has to be valid.
            is_own = torch.arange(len(targets)) == targets.index(name)
            fills = (torch.nan, 0.0, 1.0, 1.0)
            parts = [
                torch.where(is_own, part[:, None], fill) for part, fill in zip(parts, fills, strict=True)
            ]
        y, location, scale, usual = parts
        if posterior.likelihood is not None:
            moments = Moments(location, scale.square(), torch.zeros_like(scale), noise)
            yield PredictedRows(x, y, outcome_of(posterior.likelihood, moments, usual))
            continue
        curve = None if posterior.curves is None else posterior.curves.squeeze(0)
        yield PredictedRows(x, y, transforms.predictive(location, scale, transforms.warps, usual, curve))


def held_out_table(stored: Stored, posterior: ModelPosterior) -> dict[str, Any]:
    """Return the held-out rows that a checkpoint stores, with their predictions, as columns by name.

    There is a row for each held-out value of a target. It holds the inputs, the target's name, the observed
    value, the predicted mean and standard deviation, and the ends of the 95% interval.
    """
    columns = stored.description.columns
    inputs = []
    results = []
    for x, y, prediction in held_out_blocks(stored, posterior):
        values = torch.stack([y, prediction.mean, prediction.std, *prediction.interval(0.95)])
        values = values.reshape(len(values), len(x), -1)
        row, target = values[0].isfinite().nonzero().T
        inputs.append(x[row])
        results.append(torch.cat([target[None], values[:, row, target]]))
    target, *numbers = torch.cat(results, dim=1).numpy()
    own = [np.array(columns.targets, object)[target.astype(int)], *numbers]
    written = as_user_columns(torch.cat(inputs).numpy(), columns)
    # An input that has the name of one of the `OWN_COLUMNS` gets a prefix.
    table = {f"input_{name}" if name in OWN_COLUMNS else name: cells for name, cells in written.items()}
    return table | dict(zip(OWN_COLUMNS, own, strict=True))
