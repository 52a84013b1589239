"""LightningCLI, with this package's parser, defaults and callbacks."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import Namespace
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from prospar_lightning.cli.main import COMMANDS
from prospar_lightning.cli.parsing import PlainHelp, add_output_options, refuse_arguments
from prospar_lightning.data.datamodule import ProSparDataModule
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.training.devices import check_device
from prospar_lightning.training.environment import as_list, device_settings
from prospar_lightning.training.module import ProSparModule
from prospar_lightning.training.saving import CheckpointFiles

TRAINER_DEFAULTS = {
    "max_epochs": -1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_checkpointing": False,
}
# --help shows only these of the Trainer's options; --print_config lists them all.
_DEVICE_HELP = {
    "trainer.accelerator": "cpu or cuda. Default: cuda if there is a GPU.",
    "trainer.devices": "GPUs, or CPU processes, on each node. Default: all GPUs, or one process.",
    "trainer.num_nodes": "The number of nodes.",
    "trainer.strategy": (
        "ExpertParallelStrategy or ddp. Default: the first, whose layout "
        "--trainer.strategy.expert_partitions sets."
    ),
}
_FIT_HELP = {
    "ckpt_path": "Resume from this checkpoints/last.ckpt. 'last' resumes the run folder's, if it has one.",
    "trainer.default_root_dir": "The run folder. Default: a new one under runs/.",
    "trainer.max_steps": "Optimiser steps. Default: from the data.",
    "trainer.max_epochs": "Passes over the rows. Default: no limit.",
    "trainer.precision": "32-true or 64-true. Default: 32-true.",
    "trainer.gradient_clip_val": "The largest gradient norm.",
    "trainer.accumulate_grad_batches": "Batches in each optimiser step.",
    "seed_everything": "The seed of the start, the order of the rows and the held-out set.",
}
_FIT_ONLY = (
    "train target inputs noise_std log_target group categorical dates batch_size holdout num_workers "
    "max_memory_mb"
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        refuse_arguments(self, message, ex)


class CommandLine(LightningCLI):
    """Parses one command, with --config and --print_config. The caller decides what to run."""

    def __init__(self, command: str, arguments: list[str]) -> None:
        self.command, self.arguments = command, arguments
        super().__init__(
            ProSparModule,
            ProSparDataModule,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={
                "prog": f"prospar {command}",
                "usage": f"prospar {command} [--config FILE.yaml] [options]",
                "description": (
                    f"{COMMANDS[command][1]} --print_config lists every option, all of Lightning's among "
                    "them."
                ),
                "formatter_class": PlainHelp,
            },
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
        parser.add_argument("--slurm", type=dict | None, help=argparse.SUPPRESS)  # for prospar submit
        if self.command == "predict":
            add_output_options(parser)
        shown = _DEVICE_HELP | (_FIT_HELP if self.command == "fit" else {})
        own = {"fit": "val", "validate": "val"}.get(self.command, self.command)
        hidden = {
            "test",
            "val",
            "predict",
            "carry",
            *(_FIT_ONLY.split() if self.command != "fit" else []),
        } - {own}
        for action in parser._actions:
            group, _, name = action.dest.partition(".")
            if action.dest in shown:
                action.help = shown[action.dest]
            elif (
                group in ("trainer", "seed_everything")
                or action.dest in ("model", "data")
                or group == "data"
                and name in hidden
                or group == "model"
                and self.command != "fit"
            ):
                action.help = argparse.SUPPRESS
        for section in parser._action_groups:
            if any(action.dest == "trainer.devices" for action in section._group_actions):
                section.title = "Trainer"
            section.description = None

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(self.arguments)
        seed = self.config.seed_everything
        if not 0 <= seed < 2**32:
            raise ProSparError(f"--seed_everything is {seed}; it must lie between 0 and {2**32 - 1}.")
        for name in ("max_steps", "max_epochs"):
            if self.config.trainer[name] not in (None, -1):
                require_at_least(f"--trainer.{name}", self.config.trainer[name], 1)
        require_at_least("--trainer.accumulate_grad_batches", self.config.trainer.accumulate_grad_batches, 1)
        require_at_least("--trainer.gradient_clip_val", self.config.trainer.gradient_clip_val, 0)

    def instantiate_classes(self) -> None:
        """The Trainer is left for `make_trainer`, once the run folder is known."""
        try:
            self.config_init = self.parser.instantiate(self.config)
        except (ValueError, TypeError) as error:
            refuse_arguments(self.parser, str(error), error)
        self.model, self.datamodule = self.config_init.model, self.config_init.data

    def make_trainer(self, callbacks: list[Callback], folder: Path | None = None) -> Trainer:
        """With a folder, logs go there. Without, nothing is written."""
        given = self.config_init.trainer
        settings: dict[str, Any] = dict(vars(given)) if isinstance(given, Namespace) else dict(given)
        settings |= device_settings(settings) | {"callbacks": [*callbacks, *as_list(settings["callbacks"])]}
        settings["plugins"] = [*settings["plugins"], CheckpointFiles()]
        if settings["logger"] in (None, True):
            settings["logger"] = folder is not None and TensorBoardLogger(
                folder, name="", version="", default_hp_metric=False
            )
        if folder is None:
            settings["enable_progress_bar"] = False
        else:
            settings["default_root_dir"] = str(folder)
        try:
            trainer = Trainer(**settings)
        except ProSparError:
            raise
        except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
            raise ProSparError(
                f"The --trainer options cannot work: {' '.join(str(error).split())[:400]}"
            ) from None
        check_device(trainer)
        return trainer
