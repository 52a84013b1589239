"""The help, and a quick check of the options, for the commands that run a Lightning Trainer.

`main.py` calls `run` for `fit`, `validate` and `test`, and `predict.py` does when it needs a Trainer.
Importing torch and Lightning takes seconds, so a light parser prints the help and catches the common mistakes
without them. `trainer_commands.py` then parses the options in full and runs the command.
"""

import difflib
import itertools
import re
import time
from dataclasses import fields
from typing import Any

from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.cli.given import given_options, names_class
from prospar_lightning.cli.parsing import (
    Parser,
    add_output_options,
    check_trainer_numbers,
    new_parser,
)
from prospar_lightning.data.options import FIT_ONLY, DataOptions
from prospar_lightning.errors import ProSparError

# The Trainer's options that every command's --help shows. --print_config lists all of them.
_DEVICE_OPTIONS = {
    "trainer.accelerator": "cpu or cuda. Default: cuda if there is a GPU.",
    "trainer.devices": "GPUs, or CPU processes, on each node. Default: all GPUs, or one process.",
    "trainer.num_nodes": "The number of nodes.",
    "trainer.strategy": (
        "ddp or ExpertParallelStrategy, which --trainer.strategy.expert_partitions lays out. "
        "Default: ExpertParallelStrategy."
    ),
}
# The further options of Lightning that the --help of `fit` shows.
_FIT_OPTIONS = {
    "trainer.default_root_dir": "The run folder. Default: a new one under runs/.",
    "trainer.max_time": "Finish within this time, as DD:HH:MM:SS. Model selection and training shorten.",
    "trainer.max_steps": "Optimiser steps. Default: from the data.",
    "trainer.max_epochs": "Passes over the rows. Default: no limit.",
    "trainer.precision": "32-true or 64-true. Default: 32-true.",
    "trainer.gradient_clip_val": "The largest gradient norm.",
    "trainer.accumulate_grad_batches": "Batches in each optimiser step.",
    "seed_everything": "The seed of the initial parameters, the order of the rows and the held-out rows.",
}
# The types of the numeric options above, which the light parser needs in order to check their values.
_NUMERIC_TYPES: dict[str, Any] = {
    f"trainer.{name}": int | None
    for name in ("num_nodes", "max_steps", "max_epochs", "accumulate_grad_batches")
}
_NUMERIC_TYPES |= {"trainer.gradient_clip_val": float | None, "seed_everything": bool | int | None}
# The end of the description in the --help of `fit`.
_ABOUT_ELBO_MODULE = (
    " The --model options below are those of the automatic fit. To train a model of your own choice instead, "
    "give a config whose model has the class_path prospar_lightning.ElboModule, as configs/paper_elbo.yaml "
    "does."
)
# The arguments of Lightning's Trainer. They are listed here because Lightning takes seconds to import.
TRAINER_OPTIONS = """
    accelerator strategy devices num_nodes precision logger callbacks fast_dev_run max_epochs min_epochs
    max_steps min_steps max_time limit_train_batches limit_val_batches limit_test_batches
    limit_predict_batches overfit_batches val_check_interval check_val_every_n_epoch num_sanity_val_steps
    log_every_n_steps enable_checkpointing enable_progress_bar enable_model_summary accumulate_grad_batches
    gradient_clip_val gradient_clip_algorithm deterministic benchmark inference_mode use_distributed_sampler
    profiler detect_anomaly barebones plugins sync_batchnorm reload_dataloaders_every_n_epochs
    default_root_dir enable_autolog_hparams model_registry
"""
# Options whose values only the full parser can judge.
_LEFT_TO_LIGHTNING = (
    "optimizer",
    "lr_scheduler",
    "config",
    "print_config",
    "slurm",
    "model",
    "data",
    "trainer",
)


def light_parser(command: str, everything: bool) -> Parser:
    """Return a parser that prints a command's help and checks its options without importing torch.

    `command` is "fit", "validate", "test" or "predict". With `everything`, the parser also has the options
    that the command accepts but does not use, such as those of `fit` in `test`. The help is printed without
    them.
    """
    description = "--print_config lists every option, all of Lightning's among them."
    if command == "fit":
        description += _ABOUT_ELBO_MODULE
    parser = new_parser(command, "[--config FILE.yaml] [options]", description)
    fitting = command == "fit" or everything
    parser.add_argument(
        "-c", "--config", metavar="FILE", help="A YAML file of options. Later options override it."
    )
    resume = "Resume from this checkpoints/last.ckpt. 'last' resumes the run folder's, if it has one."
    parser.add_argument(
        "--ckpt_path", type=str | None, help=resume if command == "fit" else "The trained model."
    )
    if command == "predict":
        add_output_options(parser)
    own_split = {"fit": "val", "validate": "val"}.get(command, command)
    fit_only = (
        set() if fitting else {field.name for field in fields(DataOptions) if field.metadata == FIT_ONLY}
    )
    hidden = {"test", "val", "predict", "carry", *fit_only} - {own_split}
    plain: dict[str, Any] = {"instantiate": False, "as_group": False}
    parser.add_class_arguments(DataOptions, "data", skip=set() if everything else set(hidden), **plain)
    if fitting:
        parser.add_class_arguments(ModelOptions, "model", **plain)
    for name, text in (_DEVICE_OPTIONS | (_FIT_OPTIONS if fitting else {})).items():
        parser.add_argument(f"--{name}", help=text, type=_NUMERIC_TYPES.get(name))
    return parser


def _checkable(arguments: list[str], known: list[str], command: str) -> list[str]:
    """Pick out the `arguments` that can be checked before Lightning is imported, each as `--name=value`.

    Those are the options whose names are in `known`. The others are left for Lightning's parser. An option
    that it would not accept either raises an error, which suggests a similar name.
    """
    others = [
        *_LEFT_TO_LIGHTNING,
        *(f"trainer.{name}" for name in TRAINER_OPTIONS.split()),
    ]
    kept = []
    for word, following in itertools.pairwise([*arguments, "--"]):
        flag = re.fullmatch(r"--([\w.+-]+)(=.*)?", word, re.DOTALL)
        if not flag:
            continue
        name, attached_value = flag.groups()
        if name.startswith(("optimizer.", "lr_scheduler.")):
            continue  # These are the arguments of whichever class is named.
        # argparse accepts the start of an option's name, so only the start has to match.
        stem = ".".join(name.rstrip("+").split(".")[:2])
        if name in known and (attached_value or not following.startswith("--")):
            kept.append(word if attached_value else f"{word}={following}")
        elif not any(other.startswith(stem) for other in known + others):
            close = difflib.get_close_matches(name, known + others, 1)
            hint = f"Did you mean --{close[0]}?" if close else f"See prospar {command} --help."
            raise ProSparError(f"There is no option --{name}. {hint}")
    return kept


def run(arguments: list[str]) -> None:
    """Print the help of the command `arguments[0]`, or else check its options quickly and run it."""
    command_start_time = time.monotonic()
    command, *words = arguments
    if {"-h", "--help"} & set(words):
        light_parser(command, everything=False).parse_args(["--help"])
    given = given_options(words)
    if names_class(given, "model") or names_class(given, "data"):
        # Only Lightning's parser can check the options of a class that the user names.
        _run_with_lightning(arguments, command_start_time)
        return
    parser = light_parser(command, everything=True)
    known = [name for name in parser.get_defaults().keys() if name != "config"]  # noqa: SIM118 (a Namespace)
    options = parser.parse_args(_checkable(words, known, command))
    check_trainer_numbers(options)
    # These two classes check their values when they are built.
    DataOptions(**options.data.as_dict())
    ModelOptions(**options.model.as_dict())
    _run_with_lightning(arguments, command_start_time)


def _run_with_lightning(arguments: list[str], command_start_time: float) -> None:
    from prospar_lightning.cli import trainer_commands

    trainer_commands.run(arguments, command_start_time)
