"""The command `prospar predict`, which writes a model's predictions for a table or a grid of inputs.

One device needs no Trainer, and the command starts seconds sooner without importing Lightning. Any other case
is handed to `trainer_options.py`.
"""

from prospar_lightning.cli import trainer_options
from prospar_lightning.cli.parsing import (
    add_output_options,
    add_read_options,
    new_parser,
    read_options,
    require_checkpoint,
)
from prospar_lightning.distributed.launch import launch
from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import split_names
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.reader import prediction_blocks

# The options that this module handles itself. Any other option needs a Trainer.
_OPTIONS_WITHOUT_TRAINER = {
    "--ckpt_path",
    "--output",
    "--grid",
    "--level",
    "--median",
    "--far",
    "--above",
    "--below",
    "--draws",
    "--seed",
    "--latent",
    "--help",
    "-h",
    "--data.predict",
    "--data.carry",
}
_OPTIONS_WITHOUT_TRAINER |= {f"--data.{name}" for name in ReadOptions.__dataclass_fields__}


def _needs_trainer(arguments: list[str]) -> bool:
    """Return whether `prospar predict` must run through a Lightning Trainer, which is slow to import.

    It must if a launcher such as srun started this process as one of a job's ranks, or if the arguments hold
    an option that only Lightning's parser knows.
    """
    flags = {word.partition("=")[0] for word in arguments if word.startswith("--") or word == "-c"}
    return launch() is not None or not flags <= _OPTIONS_WITHOUT_TRAINER


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar predict`, and write the predictions block by block."""
    if _needs_trainer(arguments):
        trainer_options.run(arguments)
        return
    parser = new_parser(
        "predict",
        "--ckpt_path MODEL --data.predict TABLE --output FILE [options]",
        "It uses a GPU if there is one. To choose the devices, give --config or fit's --trainer options.",
    )
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument(
        "--data.predict",
        type=str | list[str] | None,
        help="A table of inputs, or a list or pattern of them; - for standard input.",
    )
    parser.add_argument(
        "--data.carry", type=str | list[str] | None, help="Columns to copy into the output, as a,b,c."
    )
    add_output_options(parser)
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    path = require_checkpoint(options.ckpt_path)
    if not (options.data.predict or options.grid):
        raise ProSparError("Name a table of inputs with --data.predict, or describe a grid with --grid.")

    from prospar_lightning.gp.accelerators import why_no_cuda
    from prospar_lightning.surrogate.loaded import load
    from prospar_lightning.surrogate.predictions import (
        OutputOptions,
        predict_block,
        prediction_writer,
        query_source,
    )

    model = load(path, "cpu" if why_no_cuda() else "cuda")
    reading = read_options(options)
    source, carry = query_source(
        options, options.data.predict, model, reading, split_names(options.data.carry) or []
    )
    wanted = OutputOptions.of(options)
    with prediction_writer(wanted, model, source, reading, carry) as write:
        for block in prediction_blocks(source, reading, model.description.columns, carry):
            write(block, predict_block(model, block.values, wanted.latent))
