"""The command `prospar generate`, which writes a table of inputs and noisy values of a test function."""

import logging

from prospar_lightning.cli.parsing import new_parser
from prospar_lightning.data.synthetic import FUNCTIONS, generate
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.io.tables.base import MAX_COLUMNS
from prospar_lightning.io.tables.writer import table_writer

log = logging.getLogger(__name__)


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar generate`, and write the table."""
    parser = new_parser("generate", "FUNCTION --output FILE [options]")
    parser.add_argument("function", choices=list(FUNCTIONS), help=" or ".join(FUNCTIONS))
    parser.add_argument(
        "--output", type=str, required=True, help="The file to write: .csv, .csv.gz, .tsv or .parquet."
    )
    parser.add_argument("--dim", type=int, default=5, help="The number of inputs.")
    parser.add_argument("--rows", type=int, default=50_000, help="The number of rows.")
    parser.add_argument("--seed", type=int, default=0, help="The random seed. Use another for test rows.")
    parser.add_argument(
        "--noise_std", type=float, default=1e-4, help="The standard deviation of the added noise."
    )
    options = parser.parse_args(arguments[1:])
    for name, least in {"dim": 1, "rows": 1, "seed": 0, "noise_std": 0}.items():
        require_at_least(f"--{name}", options[name], least)
    if options.dim >= MAX_COLUMNS:
        raise ProSparError(f"--dim is {options.dim}; a table holds at most {MAX_COLUMNS:,} columns.")
    names = [f"x{i + 1}" for i in range(options.dim)] + ["y"]
    with table_writer(options.output) as append:
        for block in generate(options.function, options.dim, options.rows, options.seed, options.noise_std):
            append(dict(zip(names, block.T, strict=True)))
    log.info(f"Wrote {options.rows:,} rows to {options.output}.")
