"""The export of a trained model as a program that needs only torch, or only an ONNX runtime.

`prospar export` calls `export_torch` or `export_onnx`.
"""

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

# The name under which an exported file holds the description of its inputs and targets.
COLUMNS_FILE = "columns.json"
# The version of ONNX's operator set that exported models use.
ONNX_OPSET = 20
# The version of torch with which export is tested. torch.export changes from version to version; in 2.6, the
# exported program demands a minimum number of rows.
TESTED_TORCH = "2.13"


class _Program(nn.Module):
    """The module to export. It maps rows (n, d) to the mean and the standard deviation of an observation."""

    def __init__(self, surrogate: Surrogate, onnx: bool) -> None:
        super().__init__()
        self.posterior = for_export(copy.deepcopy(surrogate.posterior), onnx)
        self.model = self.posterior.model

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return predict_in_one_block(self.posterior, x)


@torch.no_grad()
def _traced(surrogate: Surrogate, onnx: bool) -> torch.export.ExportedProgram:
    """Trace the model with `torch.export`, for any number of rows. Set `onnx` if ONNX is the goal."""
    example = torch.tensor(surrogate.description.input_min, dtype=torch.float64).repeat(1000, 1)
    program = torch.export.export(
        _Program(surrogate, onnx), (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},), strict=False
    )
    for node in program.graph.nodes:
        # Stack traces would give away the user's file paths.
        node.meta.pop("stack_trace", None)
    if torch.__version__ < TESTED_TORCH:
        # An older torch may give a program that refuses a single row, and this call brings that to light.
        with warnings.catch_warnings(action="ignore"):
            program.module()(example[:1])
    return program


@contextmanager
def _blaming_an_old_torch() -> Iterator[None]:
    """Turn an unexpected error into advice to upgrade, if torch is older than `TESTED_TORCH`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ProSparError) or torch.__version__ >= TESTED_TORCH:
            raise
        raise ProSparError(
            f"torch {torch.__version__} cannot export this model. Export the checkpoint where torch "
            f"{TESTED_TORCH} or later is installed; that needs no GPU."
        ) from error


def _columns_json(surrogate: Surrogate) -> str:
    """Return the JSON text that tells the user of an exported model what its inputs and targets are."""
    columns = surrogate.description.columns
    return json.dumps(
        {
            "inputs": columns.inputs,
            "target": columns.target,
            "targets": columns.targets,
            "levels": columns.levels,
            "dates": columns.dates,
            "likelihood": surrogate.likelihood,
        }
    )


@_blaming_an_old_torch()
def export_torch(surrogate: Surrogate, path: str | Path) -> None:
    """Write the model to `path` as a program that `torch.export.load` opens without this package."""
    program = _traced(surrogate, onnx=False)
    with atomic_path(path) as temporary, warnings.catch_warnings():
        # torch warns about its own use of its pytree classes.
        warnings.simplefilter("ignore", FutureWarning)
        # It also warns about tensors that are slices of larger ones, which matters only on a GPU.
        warnings.filterwarnings("ignore", "No complete tensor found")
        torch.export.save(program, temporary, extra_files={COLUMNS_FILE: _columns_json(surrogate)})


@_blaming_an_old_torch()
def export_onnx(surrogate: Surrogate, path: str | Path) -> None:
    """Write the model to `path` in the ONNX format, in float64, with the converter's logs silenced."""
    try:
        from prospar_lightning.surrogate.onnx_double import convert
    except ImportError:
        raise ProSparError(
            "ONNX export needs the extra 'onnx'. Run pip install '.[onnx]' in the project's folder."
        ) from None
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = convert(
                _traced(surrogate, onnx=True), ONNX_OPSET, {COLUMNS_FILE: _columns_json(surrogate)}
            )
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)
