"""A trained model as a torch.export program, which needs only torch to run."""

import json
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from prospar_lightning.files import atomic_path
from prospar_lightning.surrogate.loaded import Surrogate

COLUMNS_FILE = "columns.json"


class _Program(nn.Module):
    """Rows (n, d) to the mean and standard deviation of y. The model's tensors become its constants."""

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__()
        self.posterior, self.logarithmic = surrogate.posterior, surrogate.description.columns.log_target
        self.blend = surrogate.posterior.blend

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        prediction = self.posterior.predictive(self.posterior.block_forecast(x), self.logarithmic)
        return prediction.mean, prediction.std


def export(surrogate: Surrogate, path: str | Path) -> None:
    example = torch.tensor(surrogate.description.input_min, dtype=torch.float64).repeat(1000, 1)
    program = torch.export.export(
        _Program(surrogate), (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
    )
    columns = json.dumps({"inputs": surrogate.inputs, "target": surrogate.target})
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # torch's own use of its pytree classes
        torch.export.save(program, temporary, extra_files={COLUMNS_FILE: columns})
