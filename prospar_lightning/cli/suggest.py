"""prospar suggest"""

import logging
import shlex
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from prospar_lightning.cli.parsing import add_read_options, new_parser, read_options, require_checkpoint
from prospar_lightning.data.columns import split_names
from prospar_lightning.data.tables.opening import expand
from prospar_lightning.data.tables.reader import prediction_blocks
from prospar_lightning.data.tables.writer import table_writer
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.files import refuse_overwriting

if TYPE_CHECKING:
    from prospar_lightning.surrogate.loaded import Surrogate

log = logging.getLogger(__name__)


def parse_bounds(text: str | None) -> dict[str, list[str]] | None:
    """speed=100..200,angle=5,alloy=steel|brass"""
    if text is None:
        return None
    parts = [part.partition("=") for part in text.split(",")]
    if not all(name.strip() and values.strip() for name, _, values in parts):
        raise ProSparError(f"--bounds is {text!r}. Write it as speed=100..200,angle=5,alloy=steel|brass.")
    return {
        name.strip(): [value.strip() for value in values.split("|" if "|" in values else "..")]
        for name, _, values in parts
    }


def run(arguments: list[str]) -> None:
    parser = new_parser("suggest", "--ckpt_path MODEL --count N --output FILE [options]")
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument("--count", type=int, default=10, help="How many runs.")
    parser.add_argument(
        "--goal",
        choices=["accuracy", "minimize", "maximize"],
        default="accuracy",
        help="accuracy reduces the model's error most; minimize and maximize balance promise against doubt.",
    )
    parser.add_argument(
        "--target", type=str | None, help="Which of several targets counts. Default for accuracy: all."
    )
    parser.add_argument(
        "--bounds",
        type=str | None,
        help="Such as 'speed=100..200,angle=5,alloy=steel|brass'. Default: the training range.",
    )
    parser.add_argument(
        "--candidates", type=str | list[str] | None, help="Tables of inputs to choose from instead."
    )
    parser.add_argument(
        "--data.carry", type=str | list[str] | None, help="Columns of the candidates to copy, as a,b,c."
    )
    parser.add_argument(
        "--output", type=str, default="next.csv", help="The file to write: .csv, .csv.gz, .tsv or .parquet."
    )
    parser.add_argument("--seed", type=int, default=0, help="For the places that are considered.")
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    path, bounds = require_checkpoint(options.ckpt_path), parse_bounds(options.bounds)
    require_at_least("--count", options.count, 1)
    require_at_least("--seed", options.seed, 0)
    refuse_overwriting(options.output, path, *expand(options.candidates or []))
    if options.candidates and bounds:
        raise ProSparError("Give --bounds or --candidates, not both.")
    if options.data.carry and not options.candidates:
        raise ProSparError("--data.carry copies columns of a table. Name one with --candidates.")

    from prospar_lightning.surrogate.loaded import load

    with table_writer(options.output) as write:
        write(_next_runs(load(path), options, bounds))
    log.info(
        f"Wrote {options.count:,} run(s) to {options.output}, best first. Make them, add them to your "
        "table, and then:\n"
        f"  prospar fit --model.warm_start {shlex.quote(path)} --data.train ALL_RUNS.csv"
    )


def _next_runs(model: "Surrogate", options: Namespace, bounds: dict[str, list[str]] | None) -> dict[str, Any]:
    import numpy as np
    import pyarrow as pa

    from prospar_lightning.surrogate import design
    from prospar_lightning.surrogate.arrays import as_written

    request, rng = design.Request(options.count, options.goal), np.random.default_rng(options.seed)
    posterior, columns = model.for_goal(request.goal, options.target).posterior, model.description.columns
    if not options.candidates:
        pool = design.pool_in(model.space(bounds), posterior, request, rng)
        return as_written(pool[design.choose(posterior, request, pool)], columns)
    # Levels and dates are copied as the table has them. A long table is narrowed down as it is read.
    carry = list(dict.fromkeys([*(split_names(options.data.carry) or []), *columns.levels, *columns.dates]))
    pool = np.empty((0, len(columns.inputs)))
    carried: dict[str, pa.Array] = {}
    for block in prediction_blocks(options.candidates, read_options(options), columns, carry):
        pool, kept = design.narrowed(
            np.vstack([pool, block.values[:, : pool.shape[1]]]), posterior, request, rng
        )
        carried = {
            name: pa.concat_arrays([*([carried[name].cast(cells.type)] if carried else []), cells]).take(kept)
            for name, cells in block.carried.items()
        }
    chosen = design.choose(posterior, request, pool)
    copied = {name: cells.take(chosen) for name, cells in carried.items()}
    numbers = dict(zip(columns.inputs, pool[chosen].T, strict=True))
    return {name: cells for name, cells in copied.items() if name not in numbers} | numbers | copied
