"""The argument parser that the commands use, and the options that several of them share.

The parser reports a mistake in one line, and prints its help without Python's types.
"""

import argparse
import re
import shutil
from dataclasses import fields
from typing import NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from prospar_lightning.cli.main import COMMANDS
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.roles import Roles


class PlainHelp(DefaultHelpFormatter):
    """A help formatter that leaves out Python types, and defaults that are None, empty or false."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=34, width=max(120, shutil.get_terminal_size().columns - 2))

    def _expand_help(self, action: argparse.Action) -> str:
        """Return an option's help text, followed by its default if that is worth showing."""
        text = (action.help or "").replace("%%", "%")
        text = "" if text.startswith("_EMPTY") else text
        shown = action.default not in (None, argparse.SUPPRESS, [], False) and "Default" not in text
        return f"{text} Default: {action.default}." if shown else text

    def _format_action_invocation(self, action: argparse.Action) -> str:
        """Return an option's names as the help lists them, such as "-c, --config VALUE"."""
        names = [name for name in action.option_strings if not name.endswith("+") and ":" not in name]
        if not names:
            return action.dest
        takes_value = action.nargs != 0 and "--print_config" not in names
        return ", ".join(names) + (" VALUE" if takes_value else "")


def refuse_arguments(parser: ArgumentParser, message: str, error: Exception | None = None) -> NoReturn:
    """Raise a parser's error `message` as a one-line `ProSparError`, in place of a page of usage.

    If `error` is a `ProSparError`, or was caused by one, that error is raised unchanged.
    """
    while error is not None:
        if isinstance(error, ProSparError):
            raise error
        error = error.__cause__  # type: ignore[assignment]
    wrong_type = re.search(r'key "([\w.]+)".*Given value: ([^\n]*)', message, re.DOTALL)
    if wrong_type and "does not accept" not in message.lower():
        message = f"--{wrong_type[1]} cannot be {wrong_type[2].strip()!r}"
    one_line = " ".join(message.split())[:400].rstrip(".")
    command = parser.prog.split()[-1]
    raise ProSparError(f"{one_line}. See prospar {command} --help.")


class Parser(ArgumentParser):
    """An argument parser that raises a one-line `ProSparError` instead of printing its usage and exiting."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        refuse_arguments(self, message, ex)


def new_parser(command: str, usage: str, more: str = "") -> Parser:
    """Return an argument parser for `prospar COMMAND`, to which the caller adds the command's options.

    Its help shows `usage` after the command's name, and the text `more` after the command's summary.
    """
    description = f"{COMMANDS[command][1]} {more}"
    return Parser(
        prog=f"prospar {command}",
        usage=f"prospar {command} {usage}",
        description=description,
        formatter_class=PlainHelp,
    )


def add_read_options(parser: Parser) -> None:
    """Add the options that say how a table is parsed, such as --data.delimiter."""
    parser.add_class_arguments(ReadOptions, "data", instantiate=False)


def read_options(options: Namespace) -> ReadOptions:
    """Collect the parsed options that say how to read a table, such as --data.delimiter."""
    return ReadOptions(**{name: options.data[name] for name in ReadOptions.__dataclass_fields__})


def add_role_options(parser: Parser) -> None:
    """Add the options that say what each column is for, such as --target, --inputs and --weight.

    Each also has a second name that begins with "data.", as in --data.target.
    """
    columns = {
        "target": "The column to predict, or several. Default: the last.",
        "inputs": "Input columns, as a,b,c. Default: every other column of numbers.",
        "noise_std": "A column with each row's known noise, as a standard deviation.",
        "group": "Columns that name each row's group, such as a run. Shards keep a group on one side "
        "of --test.",
        "categorical": "Input columns that hold unordered categories.",
        "dates": "Input columns of dates or times.",
        "target_range": "Where the target can lie, as 0.. or 0..1; or each one, as yield=0..100,rain=0..",
        "periodic": "Periodic inputs or targets with their periods, as heading=360,time=year.",
        "sphere": "A longitude and a latitude in degrees, as lon,lat; or none.",
    }
    for name, text in columns.items():
        parser.add_argument(f"--{name}", f"--data.{name}", type=str | list[str] | None, help=text)
    parser.add_argument("--weight", "--data.weight", type=str | None, help="A column with each row's weight.")
    flags = {
        "log_target": "Model the logarithm of a positive target.",
        "keep_missing": "Keep rows with empty inputs.",
    }
    for name, text in flags.items():
        parser.add_argument(f"--{name}", f"--data.{name}", type=bool, default=False, help=text)


def chosen_roles(options: Namespace) -> Roles:
    """Collect the parsed options that say what each column is for, such as --target and --inputs."""
    return Roles.from_options(**{field.name: options[field.name] for field in fields(Roles)})


def add_output_options(parser: ArgumentParser) -> None:
    """Add the options of `prospar predict` that say where to predict, and which columns to write."""
    parser.add_argument(
        "--output",
        type=str,
        default="predictions.csv",
        help="The file to write: .csv, .csv.gz, .tsv, .parquet, .nc, .tif, or - for CSV on standard output.",
    )
    parser.add_argument(
        "--grid",
        type=str | None,
        help="Predict on a grid, as 'x=0..5000:25,y=0..3000:25', or on a raster's cells, as dem.tif. "
        "Add a fixed value for each other input, as in 'dem.tif,depth=10'.",
    )
    parser.add_argument(
        "--level", type=float, default=0.95, help="The coverage of the interval from lower to upper."
    )
    parser.add_argument(
        "--median",
        type=bool,
        default=False,
        help="Add a column with the median, for a log target or one with a range.",
    )
    parser.add_argument(
        "--far",
        type=bool,
        default=False,
        help="Add the column far, which is 1 for rows that are far from the training data and 0 for others.",
    )
    parser.add_argument(
        "--above", type=float | None, help="Add the column probability: the chance of exceeding this limit."
    )
    parser.add_argument(
        "--below",
        type=float | None,
        help="Like --above, for staying under this limit. With both, for lying between them.",
    )
    parser.add_argument(
        "--draws", type=int, default=0, help="Add this many joint draws, as draw_0 and so on."
    )
    parser.add_argument("--seed", type=int, default=0, help="The seed of the draws.")
    parser.add_argument(
        "--latent", type=bool, default=False, help="Describe the noise-free target, not a new observation."
    )


def require_checkpoint(path: str | None) -> str:
    """Return the path given as --ckpt_path, or raise an error if there is none."""
    if not path:
        raise ProSparError("Name a trained model with --ckpt_path, such as runs/first/model.ckpt.")
    return str(path)


def check_trainer_numbers(options: Namespace) -> None:
    """Raise an error if the seed, or one of the Trainer's numeric options or its time limit, is not valid."""
    seed = options.seed_everything
    trainer = options.trainer
    if not 0 <= (seed or 0) < 2**32:
        raise ProSparError(f"--seed_everything is {seed}; it must lie between 0 and {2**32 - 1}.")
    for name in ("max_steps", "max_epochs"):
        if trainer[name] != -1:
            require_at_least(f"--trainer.{name}", trainer[name], 1)
    require_at_least("--trainer.accumulate_grad_batches", trainer.accumulate_grad_batches, 1)
    require_at_least("--trainer.gradient_clip_val", trainer.gradient_clip_val, 0)
    if isinstance(trainer.max_time, str) and not re.fullmatch(
        r"\s*(\d+:){3}\d+\s*|null|\{.*", trainer.max_time
    ):
        raise ProSparError(
            f"--trainer.max_time is {trainer.max_time!r}; write it as DD:HH:MM:SS, such as 00:00:10:00."
        )
