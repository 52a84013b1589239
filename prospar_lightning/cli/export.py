"""The command `prospar export`, which writes a trained model as an ONNX or `torch.export` file."""

import logging

from prospar_lightning.cli.parsing import new_parser, require_checkpoint
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import refuse_overwriting
from prospar_lightning.io.columns import listing

log = logging.getLogger(__name__)


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar export`, write the file, and say how to call the exported model."""
    parser = new_parser("export", "--ckpt_path MODEL --output FILE.onnx|FILE.pt2")
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument("--output", type=str, default="model.pt2", help="The file to write.")
    options = parser.parse_args(arguments[1:])
    refuse_overwriting(options.output, require_checkpoint(options.ckpt_path))
    if not options.output.endswith((".pt2", ".onnx")):
        raise ProSparError(f"--output {options.output} must end in .onnx, or in .pt2 for torch.")

    from prospar_lightning.surrogate.export import export_onnx, export_torch
    from prospar_lightning.surrogate.loaded import load

    model = load(options.ckpt_path)
    output = options.output
    if output.endswith(".onnx"):
        export_onnx(model, output)
        use = f"onnxruntime.InferenceSession({output!r}).run(None, {{'x': x}})"
    else:
        export_torch(model, output)
        use = f"torch.export.load({output!r}).module()(x)"
    log.info(
        f"Wrote {output}. With x a float64 matrix whose columns are {listing(model.inputs)}:\n  mean, "
        f"std = {use}"
    )
    if model.description.columns.levels or model.description.columns.dates:
        log.info(
            "Give a category as its position in the file's columns.json, from 0, and a date as seconds "
            "since 1970."
        )
