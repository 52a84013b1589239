"""The command `prospar suggest`, which writes the inputs at which to run an experiment or simulator next.

`surrogate/design/` chooses them.
"""

import logging
import re
import shlex
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from jsonargparse import Namespace

from prospar_lightning.cli.parsing import add_read_options, new_parser, read_options, require_checkpoint
from prospar_lightning.errors import ProSparError, require_at_least, require_one_of
from prospar_lightning.files import refuse_overwriting
from prospar_lightning.io.columns import split_names
from prospar_lightning.io.tables.opening import expand
from prospar_lightning.io.tables.reader import Block, prediction_blocks
from prospar_lightning.io.tables.writer import table_writer

if TYPE_CHECKING:
    from prospar_lightning.surrogate.loaded import Surrogate

log = logging.getLogger(__name__)

# The options that name tables of inputs, each with its help.
TABLES = {
    "candidates": "Tables of inputs to choose from, in place of bounds.",
    "pending": "Tables of runs that are under way. Suggestions treat them as already made.",
    "failed": "Tables of runs that gave no result. Suggestions keep away from them.",
}


def parse_bounds(text: str | None) -> dict[str, list[str]] | None:
    """Parse --bounds into a list of words for each input, or return None if the option was not given.

    In "speed=100..200,width=16..128:16,angle=5,alloy=steel|brass", speed gets its two ends, width its ends
    and a step, angle one fixed value, and alloy its categories.
    """
    if text is None:
        return None
    parts = [part.partition("=") for part in text.split(",")]
    if not all(name.strip() and values.strip() for name, _, values in parts):
        raise ProSparError(
            f"--bounds is {text!r}. Write it as speed=100..200,width=16..128:16,angle=5,alloy=steel|brass."
        )
    return {name.strip(): [value.strip() for value in _split_bound(values)] for name, _, values in parts}


def _split_bound(text: str) -> list[str]:
    """Split one input's bounds into [low, high], [low, high, step], a single value, or categories.

    A range of times of day cannot have a step, because the times themselves contain colons.
    """
    stepped = re.fullmatch(r"([^:|]+?)\.\.([^:|]+):([^:|]+)", text)
    return list(stepped.groups()) if stepped else text.split("|" if "|" in text else "..")


def run(arguments: list[str]) -> None:
    """Parse and check the arguments of `prospar suggest`, and write the suggested runs."""
    parser = new_parser("suggest", "--ckpt_path MODEL --count N --output FILE [options]")
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument("--count", type=int, default=10, help="How many runs to suggest.")
    parser.add_argument(
        "--goal",
        type=str,
        default="accuracy",
        help="accuracy reduces the model's error most; minimize and maximize weigh the prediction "
        "against its uncertainty. For several targets, give one goal for all, or one for each, as "
        "minimize,maximize.",
    )
    parser.add_argument(
        "--target", type=str | None, help="Which of several targets count, as a,b. Default for accuracy: all."
    )
    parser.add_argument(
        "--bounds",
        type=str | None,
        help="Such as 'speed=100..200,width=16..128:16,angle=5,alloy=tin|zinc'. Default: the training range.",
    )
    parser.add_argument(
        "--constraints", type=str | None, help="On inputs or targets, such as 'a + 2*b <= 1; stress <= 4'."
    )
    for name, text in TABLES.items():
        parser.add_argument(f"--{name}", type=str | list[str] | None, help=text)
    parser.add_argument(
        "--data.carry", type=str | list[str] | None, help="Columns of the candidates to copy, as a,b,c."
    )
    parser.add_argument(
        "--output", type=str, default="next.csv", help="The file to write: .csv, .csv.gz, .tsv or .parquet."
    )
    parser.add_argument("--seed", type=int, default=0, help="The seed of the random search.")
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    path = require_checkpoint(options.ckpt_path)
    bounds = parse_bounds(options.bounds)
    require_at_least("--count", options.count, 1)
    require_at_least("--seed", options.seed, 0)
    for goal in split_names(options.goal) or []:
        require_one_of("--goal", goal, ["accuracy", "minimize", "maximize"])
    refuse_overwriting(
        options.output, path, *(file for name in TABLES for file in expand(options[name] or []))
    )
    if options.candidates and bounds:
        raise ProSparError("Give --bounds or --candidates, not both.")
    if options.data.carry and not options.candidates:
        raise ProSparError("--data.carry copies columns of a table. Name one with --candidates.")

    from prospar_lightning.surrogate.loaded import load

    with table_writer(options.output) as write:
        model = load(path)
        model.refuse_classes_and_counts("prospar suggest")
        write(_next_runs(model, options, bounds))
    log.info(
        f"Wrote {options.count:,} run(s) to {options.output}, best first. Make them, add them to your "
        "table, and then:\n"
        f"  prospar fit --model.warm_start {shlex.quote(path)} --data.train ALL_RUNS.csv"
    )


def _next_runs(model: "Surrogate", options: Namespace, bounds: dict[str, list[str]] | None) -> dict[str, Any]:
    """Choose the inputs at which to run the user's experiment or simulator next, for `prospar suggest`.

    They lie within `bounds`, the parsed --bounds, or are rows of the tables in --candidates. Returns the
    table to write, as columns by name.
    """
    from prospar_lightning.surrogate.arrays import as_user_columns
    from prospar_lightning.surrogate.design import search
    from prospar_lightning.surrogate.design.request import Request

    columns = model.description.columns
    rng = np.random.default_rng(options.seed)

    def blocks(name: str, carry: list[str]) -> Iterator[Block]:
        """Read the inputs, in blocks, from the tables that the option `name` gives, such as --pending.

        `carry` names further columns, whose cells are passed on unchanged.
        """
        return prediction_blocks(
            options[name] or [], read_options(options), replace(columns, noise_std=None), carry
        )

    def all_inputs(name: str) -> np.ndarray:
        """Return all rows of inputs (n, d) in the tables that the option `name` gives, such as --pending."""
        return np.vstack([np.empty((0, len(columns.inputs))), *(block.values for block in blocks(name, []))])

    pending = all_inputs("pending")
    failed = all_inputs("failed")
    request = Request.of(
        columns, options.count, options.goal, options.target, options.constraints, pending, failed
    )
    if not options.candidates:
        return as_user_columns(
            search.within_bounds(model.posterior, model.description, request, bounds, rng), columns
        )
    # Categories and dates are copied as the table has them.
    carry = list(dict.fromkeys([*(split_names(options.data.carry) or []), *columns.levels, *columns.dates]))
    carried: list[dict[str, pa.Array]] = []

    def values(block: Block) -> np.ndarray:
        """Return a block's inputs (n, d), and keep the cells of its columns that are copied to the output."""
        carried.append(block.carried)
        return block.values

    x, positions = search.among_candidates(
        model.posterior, model.description, request, map(values, blocks("candidates", carry)), rng
    )
    copied = {
        name: pa.concat_arrays([each[name].cast(carried[-1][name].type) for each in carried]).take(positions)
        for name in carry
    }
    numbers = dict(zip(columns.inputs, x.T, strict=True))
    # The columns that are not inputs come first. Copied cells then replace the numbers of the same input.
    others = {name: cells for name, cells in copied.items() if name not in numbers}
    return others | numbers | copied
