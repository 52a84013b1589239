"""Converting a program to ONNX in float64 throughout, with the operators that runtimes have for it."""

import math

import onnxscript  # noqa: F401 (torch's converter needs it, and its absence should show here)
import torch
from torch import Tensor

from prospar_lightning.errors import ProSparError

MAX_BYTES = 2**31 - 2**24  # of a protocol buffer
aten = torch.ops.aten


def _expm1(x: Tensor) -> Tensor:
    half = (x.clamp(max=1) / 2).tanh()
    return torch.where(x < 1, 2 * half / (1 - half), x.exp() - 1)


def _solve(matrices: Tensor, right: Tensor, **_: bool) -> tuple[Tensor, ...]:
    """Gauss-Jordan elimination, which needs no pivoting for covariances."""
    rest, eye = torch.cat([matrices, right], dim=2), torch.eye(matrices.shape[1], dtype=right.dtype)
    for j, unit in enumerate(eye[:, :, None].unbind()):
        column, rest = rest.split([1, rest.shape[2] - 1], dim=2)
        rest = rest - (column - unit) * (rest[:, j : j + 1] / column[:, j : j + 1])
    return rest, torch.zeros_like(rest[:, 0, 0]).int()


# Runtimes lack these in float64, or lose their precision.
REWRITTEN = {
    aten.linalg_solve_ex.default: _solve,
    aten.cos.default: lambda x: (x + math.pi / 2).sin(),
    aten.expm1.default: _expm1,
    aten.sigmoid.default: lambda x: 0.5 + 0.5 * (x / 2).tanh(),
    aten.silu.default: lambda x: x * (0.5 + 0.5 * (x / 2).tanh()),
}


def convert(program: torch.export.ExportedProgram, opset: int, metadata: dict[str, str]) -> bytes:
    program = program.run_decompositions(torch.export.default_decompositions() | REWRITTEN)
    converted = torch.onnx.export(
        program,
        opset_version=opset,
        optimize=False,
        verbose=False,
    )
    assert converted is not None
    for node in converted.model.graph:
        node.metadata_props.clear()  # stack traces, with the paths of this machine
        for value in node.outputs:
            value.name = f"inner_{value.name}"
    for value, name in zip(converted.model.graph.outputs, ("mean", "std"), strict=True):
        value.name = name
    converted.model.metadata_props.update(metadata)
    tensors = [value.const_value for value in converted.model.graph.initializers.values()]
    if sum(tensor.nbytes for tensor in tensors if tensor is not None) > MAX_BYTES:
        raise ProSparError(
            "The model is over ONNX's limit of 2 GB. Export it as .pt2, or fit it with "
            "--model.store_rows false."
        )
    return converted.model_proto.SerializeToString()
