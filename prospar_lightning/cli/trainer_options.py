"""The help of the commands that run a Trainer, and the mistakes in their options that show without one."""

import difflib
import itertools
import re
import time
from typing import Any

from jsonargparse import Namespace

from prospar_lightning.cli.parsing import (
    Parser,
    add_output_options,
    add_read_options,
    new_parser,
    read_options,
)
from prospar_lightning.cli.signatures import option_names, stand_in
from prospar_lightning.data.limits import check_amounts
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.planning.request import Wishes

# --help shows only these of the Trainer's options; --print_config lists them all.
_DEVICE_OPTIONS = {
    "trainer.accelerator": "cpu or cuda. Default: cuda if there is a GPU.",
    "trainer.devices": "GPUs, or CPU processes, on each node. Default: all GPUs, or one process.",
    "trainer.num_nodes": "The number of nodes.",
    "trainer.strategy": (
        "ExpertParallelStrategy or ddp. Default: the first, whose layout "
        "--trainer.strategy.expert_partitions sets."
    ),
}
_FIT_OPTIONS = {
    "trainer.default_root_dir": "The run folder. Default: a new one under runs/.",
    "trainer.max_time": "Finish within this time, as DD:HH:MM:SS. Race and training shrink to fit it.",
    "trainer.max_steps": "Optimiser steps. Default: from the data.",
    "trainer.max_epochs": "Passes over the rows. Default: no limit.",
    "trainer.precision": "32-true or 64-true. Default: 32-true.",
    "trainer.gradient_clip_val": "The largest gradient norm.",
    "trainer.accumulate_grad_batches": "Batches in each optimiser step.",
    "seed_everything": "The seed of the start, the order of the rows and the held-out set.",
}
_NUMBERS: dict[str, Any] = {
    f"trainer.{name}": int | None
    for name in ("num_nodes", "max_steps", "max_epochs", "accumulate_grad_batches")
}
_NUMBERS |= {"trainer.gradient_clip_val": float | None, "seed_everything": bool | int | None}
_FIT_ONLY = (
    "train target inputs noise_std log_target group categorical dates batch_size holdout num_workers "
    "max_memory_mb"
)
# Options whose values only the full parser can judge.
_LEFT_TO_LIGHTNING = ("config", "print_config", "slurm", "model", "data", "trainer")


def light_parser(command: str, everything: bool) -> Parser:
    """With `everything`, it has the options that the command accepts but has no use for."""
    parser = new_parser(
        command,
        "[--config FILE.yaml] [options]",
        "--print_config lists every option, all of Lightning's among them.",
    )
    fitting = command == "fit" or everything
    parser.add_argument(
        "-c", "--config", metavar="FILE", help="A YAML file of options. Later ones override it."
    )
    resume = "Resume from this checkpoints/last.ckpt. 'last' resumes the run folder's, if it has one."
    parser.add_argument(
        "--ckpt_path", type=str | None, help=resume if command == "fit" else "The trained model."
    )
    if command == "predict":
        add_output_options(parser)
    own = {"fit": "val", "validate": "val"}.get(command, command)
    hidden = {"test", "val", "predict", "carry", *_FIT_ONLY.split() * (not fitting)} - {own}
    data = stand_in("prospar_lightning.data.datamodule", "ProSparDataModule")
    plain = {"instantiate": False, "as_group": False}
    parser.add_class_arguments(data, "data", skip=set() if everything else hidden, **plain)  # type: ignore[arg-type]
    add_read_options(parser, as_group=False)
    if fitting:
        parser.add_class_arguments(
            stand_in("prospar_lightning.training.module", "ProSparModule"), "model", **plain
        )  # type: ignore[arg-type]
    for name, text in (_DEVICE_OPTIONS | (_FIT_OPTIONS if fitting else {})).items():
        parser.add_argument(f"--{name}", help=text, type=_NUMBERS.get(name))
    return parser


def _checkable(arguments: list[str], known: list[str], command: str) -> list[str]:
    """The options of `known` name, with their values. One that no parser would know is refused."""
    others = [
        *_LEFT_TO_LIGHTNING,
        *(f"trainer.{name}" for name in option_names("lightning.pytorch.trainer.trainer", "Trainer")),
    ]
    kept = []
    for word, following in itertools.pairwise([*arguments, "--"]):
        if not (flag := re.fullmatch(r"--([\w.+-]+)(=.*)?", word, re.DOTALL)):
            continue
        name, stem = flag[1], ".".join(flag[1].rstrip("+").split(".")[:2])
        if name in known and (flag[2] or not following.startswith("--")):
            kept.append(word if flag[2] else f"{word}={following}")
        elif not any(
            other.startswith(stem) for other in known + others
        ):  # argparse takes the start of a name
            close = difflib.get_close_matches(name, known + others, 1)
            hint = f"Did you mean --{close[0]}?" if close else f"See prospar {command} --help."
            raise ProSparError(f"There is no option --{name}. {hint}")
    return kept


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


def run(arguments: list[str]) -> None:
    (command, *words), asked_at = arguments, time.monotonic()
    if {"-h", "--help"} & set(words):
        light_parser(command, everything=False).parse_args(["--help"])
    parser = light_parser(command, everything=True)
    known = [name for name in parser.get_defaults().keys() if name != "config"]  # noqa: SIM118 (a Namespace)
    options = parser.parse_args(_checkable(words, known, command))
    check_trainer_numbers(options)
    check_amounts(
        **{name: options.data[name] for name in ("batch_size", "holdout", "num_workers", "max_memory_mb")}
    )
    read_options(options)
    Wishes.from_options(options.model.as_dict())

    from prospar_lightning.cli import trainer_commands

    trainer_commands.run(arguments, asked_at)
