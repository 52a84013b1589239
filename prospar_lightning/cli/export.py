"""prospar export"""

import logging

from prospar_lightning.cli.parsing import new_parser, require_checkpoint
from prospar_lightning.data.columns import listing
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import refuse_overwriting

log = logging.getLogger(__name__)


def run(arguments: list[str]) -> None:
    parser = new_parser("export", "--ckpt_path MODEL --output FILE.pt2")
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument("--output", type=str, default="model.pt2", help="The file to write.")
    options = parser.parse_args(arguments[1:])
    refuse_overwriting(options.output, require_checkpoint(options.ckpt_path))
    if not options.output.endswith(".pt2"):
        raise ProSparError(f"--output {options.output} must end in .pt2, or torch will not load it.")

    from prospar_lightning.surrogate.export import export
    from prospar_lightning.surrogate.loaded import load

    model = load(options.ckpt_path)
    export(model, options.output)
    log.info(
        f"Wrote {options.output}. With x a float64 tensor whose columns are {listing(model.inputs)}:\n"
        f"  mean, std = torch.export.load({options.output!r}).module()(x)"
    )
