"""The conversion of an exported program to ONNX, in float64 throughout. `export_onnx` calls `convert`.

ONNX runtimes lack some operators in float64, so those are rewritten in terms of others. The graph is then
wrapped in a loop over blocks of rows, so that its memory does not grow with the number of query points.
"""

import copy
import math

import onnx
import onnxscript  # noqa: F401 (torch's converter needs it, and its absence should show here)
import torch
from onnx import helper
from torch import Tensor

from prospar_lightning.errors import ProSparError

# The most bytes that the model's tensors may take. An ONNX file is a protocol buffer, which holds under 2 GB.
MAX_BYTES = 2**31 - 2**24
# A block has as many rows as keep its largest intermediate result within this many numbers.
BLOCK_NUMBERS = 2**23
aten = torch.ops.aten


def _expm1(x: Tensor) -> Tensor:
    """Return exp(x) − 1. For x < 1 this is 2 t / (1 − t) with t = tanh(x / 2), which is precise near 0."""
    half = (x.clamp(max=1) / 2).tanh()
    return torch.where(x < 1, 2 * half / (1 - half), x.exp() - 1)


def _solve(matrices: Tensor, right: Tensor, **_: bool) -> tuple[Tensor, ...]:
    """Solve the systems `matrices` (n, k, k) for the right-hand sides `right` (n, k, r).

    This replaces `torch.linalg.solve_ex`, so it returns the solutions (n, k, r) and error codes (n,), which
    are all zero. It uses Gauss-Jordan elimination, which needs no pivoting for covariance matrices.
    """
    rest = torch.cat([matrices, right], dim=2)
    eye = torch.eye(matrices.shape[1], dtype=right.dtype)
    for j, unit in enumerate(eye[:, :, None].unbind()):
        column, rest = rest.split([1, rest.shape[2] - 1], dim=2)
        rest = rest - (column - unit) * (rest[:, j : j + 1] / column[:, j : j + 1])
    return rest, torch.zeros_like(rest[:, 0, 0]).int()


# Replacements for the operators that ONNX runtimes lack in float64, or compute with less precision.
REWRITTEN = {
    aten.linalg_solve_ex.default: _solve,
    aten.cos.default: lambda x: (x + math.pi / 2).sin(),
    aten.expm1.default: _expm1,
    aten.sigmoid.default: lambda x: 0.5 + 0.5 * (x / 2).tanh(),
    aten.silu.default: lambda x: x * (0.5 + 0.5 * (x / 2).tanh()),
}


def convert(program: torch.export.ExportedProgram, opset: int, metadata: dict[str, str]) -> bytes:
    """Convert the `program` to ONNX with the operator set `opset`, and return the contents of the file.

    The model has the input "x" and the outputs "mean" and "std". `metadata` is stored in its properties.
    """
    program = program.run_decompositions(torch.export.default_decompositions() | REWRITTEN)
    converted = torch.onnx.export(
        program,
        opset_version=opset,
        optimize=False,
        verbose=False,
    )
    assert converted is not None
    for node in converted.model.graph:
        # A node's metadata holds stack traces, which would give away the user's file paths.
        node.metadata_props.clear()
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
    model = converted.model_proto
    _work_in_blocks(model.graph, _block_rows(program))
    return model.SerializeToString()


def _block_rows(program: torch.export.ExportedProgram) -> int:
    """Return how many query points the exported ONNX model should predict at a time, to bound its memory.

    With that many, no intermediate result of the `program` holds over `BLOCK_NUMBERS` numbers.
    """
    values = [node.meta.get("val") for node in program.graph.nodes]
    sizes: list[object] = [value.numel() for value in values if isinstance(value, Tensor)]
    # A size that grows with the rows is symbolic, and its hint is that for the traced example.
    (rows,) = (node.meta["val"].shape[0] for node in program.graph.nodes if node.name == "x")
    largest = max(size.node.hint or 0 for size in sizes if isinstance(size, torch.SymInt))
    return max(1, BLOCK_NUMBERS * rows.node.hint // largest)


def _work_in_blocks(graph: onnx.GraphProto, rows: int) -> None:
    """Rewrite the `graph` in place, so that it goes through its input in blocks of at most `rows` rows.

    The old graph becomes the body of a Scan node. The blocks must be of equal size, so the input is padded,
    and the padding is cut from the outputs. An empty input is padded to one row.
    """
    results = [output.name for output in graph.output]
    renamed = {name: f"block_{name}" for name in ("x", *results)}
    for names in (names for node in graph.node for names in (node.input, node.output)):
        names[:] = [renamed.get(name, name) for name in names]
    x, *outputs = map(copy.deepcopy, [*graph.input, *graph.output])
    for value in (x, *outputs):
        value.name = renamed[value.name]
        value.type.tensor_type.shape.dim[0].dim_param = "block"
    body = helper.make_graph(graph.node, "block", [x], outputs)
    node = helper.make_node
    constants = {"zero": 0, "one": 1, "any": -1, "most_rows": rows}
    nodes = [node("Constant", [], [name], value_ints=[value]) for name, value in constants.items()]
    nodes += [
        node("Shape", ["x"], ["rows"], end=1),
        node("Shape", ["x"], ["inputs"], start=1),
        node("Max", ["rows", "one"], ["some_rows"]),
        node("Min", ["some_rows", "most_rows"], ["block_rows"]),
        node("Sub", ["zero", "rows"], ["minus_rows"]),
        node("Mod", ["minus_rows", "block_rows"], ["to_fill"]),
        node("Sub", ["some_rows", "rows"], ["if_empty"]),
        node("Add", ["to_fill", "if_empty"], ["padding"]),
        node("Concat", ["zero", "zero", "padding", "zero"], ["pads"], axis=0),
        node("Pad", ["x", "pads"], ["padded"]),
        node("Concat", ["any", "block_rows", "inputs"], ["shape"], axis=0),
        node("Reshape", ["padded", "shape"], ["blocks"]),
        node("Scan", ["blocks"], [f"{name}_blocks" for name in results], body=body, num_scan_inputs=1),
        node("Shape", [f"{results[0]}_blocks"], ["targets"], start=2),
        node("Concat", ["any", "targets"], ["result_shape"], axis=0),
    ]
    for name in results:
        nodes.append(node("Reshape", [f"{name}_blocks", "result_shape"], [f"{name}_padded"]))
        nodes.append(node("Slice", [f"{name}_padded", "zero", "rows"], [name]))
    del graph.node[:]
    del graph.value_info[:]
    graph.node.extend(nodes)
