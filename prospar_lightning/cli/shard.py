"""The command `prospar shard`, which shuffles tables of any size into shards that a fit can stream.

`data/shards/writer.py` does the writing.
"""

import logging
import shlex
from pathlib import Path

from prospar_lightning.cli.parsing import (
    add_read_options,
    add_role_options,
    chosen_roles,
    new_parser,
    read_options,
)
from prospar_lightning.data.opener import Opener
from prospar_lightning.data.shards.writer import SHARD_BYTES, write_shards
from prospar_lightning.errors import require_at_least
from prospar_lightning.io.columns import listing
from prospar_lightning.io.tables.reader import read_blocks
from prospar_lightning.io.tables.roles import choose_columns

log = logging.getLogger(__name__)


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar shard`, choose the tables' columns, and write the shards."""
    parser = new_parser("shard", "TABLE [TABLE ...] --output FOLDER [options]")
    parser.add_argument(
        "tables", type=str, nargs="+", help="Tables with the same columns, in any order and format."
    )
    parser.add_argument("--output", type=str, required=True, help="A new or empty folder.")
    add_role_options(parser)
    parser.add_argument(
        "--val", type=float, default=0, help="Rows to split off for validation: a count or a fraction."
    )
    parser.add_argument(
        "--test", type=float, default=0, help="Rows to split off for testing: a count or a fraction."
    )
    parser.add_argument("--seed", type=int, default=0, help="The seed of the shuffle.")
    parser.add_argument("--shard_mb", type=float, default=SHARD_BYTES / 2**20, help="A shard's size in MiB.")
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    for name in ("val", "test", "seed", "shard_mb"):
        require_at_least(f"--{name}", options[name], 0)

    roles = chosen_roles(options)
    tables = Opener(read_options(options), roles).tables(options.tables)
    columns = choose_columns(tables, roles)
    log.info(f"Target: {columns.quoted_targets()}. Inputs: {listing(columns.inputs)}.")
    manifest = write_shards(
        [(block.values for table in tables for block in read_blocks(table, columns, with_group=True))],
        columns,
        Path(options.output),
        val=options.val,
        test=options.test,
        seed=options.seed,
        shard_bytes=int(options.shard_mb * 2**20),
        progress=True,
    )
    counts = ", ".join(
        f"{manifest.rows(split):,} {split} rows in {len(shards)} shard(s)"
        for split, shards in manifest.splits.items()
    )
    log.info(f"Wrote {counts}.\nNext: prospar fit --data.train {shlex.quote(options.output)}")
