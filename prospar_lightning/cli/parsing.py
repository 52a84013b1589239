"""What all commands' parsers share: short errors, and readable help."""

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
    """Leaves out Python types, and defaults that say nothing."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=34, width=max(120, shutil.get_terminal_size().columns - 2))

    def _expand_help(self, action: argparse.Action) -> str:
        text = (action.help or "").replace("%%", "%")
        text = "" if text.startswith("_EMPTY") else text
        shown = action.default not in (None, argparse.SUPPRESS, [], False) and "Default" not in text
        return f"{text} Default: {action.default}." if shown else text

    def _format_action_invocation(self, action: argparse.Action) -> str:
        names = [name for name in action.option_strings if not name.endswith("+") and ":" not in name]
        takes_value = action.nargs != 0 and "--print_config" not in names
        return ", ".join(names) + " VALUE" * takes_value if names else action.dest


def refuse_arguments(parser: ArgumentParser, message: str, error: Exception | None = None) -> NoReturn:
    """One line in place of a page of usage."""
    while error is not None:
        if isinstance(error, ProSparError):
            raise error
        error = error.__cause__  # type: ignore[assignment]
    wrong_type = re.search(r'key "([\w.]+)".*Given value: ([^\n]*)', message, re.DOTALL)
    if wrong_type and "does not accept" not in message.lower():
        message = f"--{wrong_type[1]} cannot be {wrong_type[2].strip()!r}"
    raise ProSparError(
        f"{' '.join(message.split())[:400].rstrip('.')}. See prospar {parser.prog.split()[-1]} --help."
    )


class Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        refuse_arguments(self, message, ex)


def new_parser(command: str, usage: str, more: str = "") -> Parser:
    description = f"{COMMANDS[command][1]} {more}"
    return Parser(
        prog=f"prospar {command}",
        usage=f"prospar {command} {usage}",
        description=description,
        formatter_class=PlainHelp,
    )


def add_read_options(parser: Parser) -> None:
    parser.add_class_arguments(ReadOptions, "data", instantiate=False)


def read_options(options: Namespace) -> ReadOptions:
    return ReadOptions(**{name: options.data[name] for name in ReadOptions.__dataclass_fields__})


def add_role_options(parser: Parser) -> None:
    columns = {
        "target": "The column to predict, or several. Default: the last.",
        "inputs": "Input columns, as a,b,c. Default: every other column of numbers.",
        "noise_std": "A column with each row's known noise, as a standard deviation.",
        "group": "Columns that name each row's group, such as a run. Shards keep a group on one side "
        "of --test.",
        "categorical": "Input columns of unordered levels.",
        "dates": "Input columns of dates or times.",
        "target_range": "Where the target can lie, as 0.. or 0..1; or each one, as yield=0..100,rain=0..",
        "periodic": "Inputs or targets that come round, as heading=360,time=year.",
        "sphere": "A longitude and a latitude in degrees, as lon,lat; or none.",
    }
    for name, text in columns.items():
        parser.add_argument(f"--{name}", f"--data.{name}", type=str | list[str] | None, help=text)
    parser.add_argument("--weight", "--data.weight", type=str | None, help="A column of rows' weights.")
    flags = {
        "log_target": "Model the logarithm of a positive target.",
        "keep_missing": "Keep rows with empty inputs.",
    }
    for name, text in flags.items():
        parser.add_argument(f"--{name}", f"--data.{name}", type=bool, default=False, help=text)


def chosen_roles(options: Namespace) -> Roles:
    return Roles.from_options(**{field.name: options[field.name] for field in fields(Roles)})


def add_output_options(parser: ArgumentParser) -> None:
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
    parser.add_argument("--level", type=float, default=0.95, help="The probability between lower and upper.")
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
        "--above", type=float | None, help="Add the column probability, of exceeding this limit."
    )
    parser.add_argument(
        "--below", type=float | None, help="The same, of staying under it. With both, of lying between."
    )
    parser.add_argument(
        "--draws", type=int, default=0, help="Add this many joint draws, as draw_0 and so on."
    )
    parser.add_argument("--seed", type=int, default=0, help="For the draws.")
    parser.add_argument(
        "--latent", type=bool, default=False, help="Describe the noise-free target, not a new observation."
    )


def require_checkpoint(path: str | None) -> str:
    if not path:
        raise ProSparError("Name a trained model with --ckpt_path, such as runs/first/model.ckpt.")
    return str(path)


def check_trainer_numbers(options: Namespace) -> None:
    seed, trainer = options.seed_everything, options.trainer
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
