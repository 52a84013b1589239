"""A trained model as a program that needs only torch, or only an ONNX runtime."""

import copy
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor, nn

from prospar_lightning.errors import ProSparError
from prospar_lightning.files import atomic_path
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.torch_module import for_export, predict_in_one_block

COLUMNS_FILE = "columns.json"
ONNX_OPSET = 20
# torch.export changes from version to version; in 2.6 it fixes a least number of rows.
TESTED_TORCH = "2.13"


class _Program(nn.Module):
    """Maps rows (n, d) to the mean and the standard deviation of y, by operators that can be exported."""

    def __init__(self, surrogate: Surrogate, onnx: bool) -> None:
        super().__init__()
        self.posterior = for_export(copy.deepcopy(surrogate.posterior), onnx)
        self.model = self.posterior.model

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return predict_in_one_block(self.posterior, x)


@torch.no_grad()
def _traced(surrogate: Surrogate, onnx: bool) -> torch.export.ExportedProgram:
    example = torch.tensor(surrogate.description.input_min, dtype=torch.float64).repeat(1000, 1)
    program = torch.export.export(
        _Program(surrogate, onnx), (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},), strict=False
    )
    if torch.__version__ < TESTED_TORCH:
        with warnings.catch_warnings(action="ignore"):
            program.module()(example[:1])
    return program


@contextmanager
def _blaming_an_old_torch() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, ProSparError) or torch.__version__ >= TESTED_TORCH:
            raise
        raise ProSparError(
            f"torch {torch.__version__} cannot export this model. Export the checkpoint where torch "
            f"{TESTED_TORCH} or later is installed; that needs no GPU."
        ) from error


def _columns(surrogate: Surrogate) -> str:
    columns = surrogate.description.columns
    more = {
        "targets": columns.targets,
        "levels": columns.levels,
        "dates": columns.dates,
        "likelihood": surrogate.likelihood,
    }
    return json.dumps({"inputs": columns.inputs, "target": columns.target} | more)


@_blaming_an_old_torch()
def export_torch(surrogate: Surrogate, path: str | Path) -> None:
    program = _traced(surrogate, onnx=False)
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # torch's own use of its pytree classes
        torch.export.save(program, temporary, extra_files={COLUMNS_FILE: _columns(surrogate)})


@_blaming_an_old_torch()
def export_onnx(surrogate: Surrogate, path: str | Path) -> None:
    try:
        from prospar_lightning.surrogate.onnx_double import convert
    except ImportError:
        raise ProSparError(
            "ONNX export needs the extra 'onnx': pip install '.[onnx]' in the project's folder."
        ) from None
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = convert(_traced(surrogate, onnx=True), ONNX_OPSET, {COLUMNS_FILE: _columns(surrogate)})
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)
