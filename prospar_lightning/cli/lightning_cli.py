"""LightningCLI, with this package's parser, defaults and callbacks."""

from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import Namespace
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.cli.parsing import add_output_options, check_trainer_numbers, refuse_arguments
from prospar_lightning.errors import ProSparError
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.devices import check_device
from prospar_lightning.training.environment import as_list, device_settings
from prospar_lightning.training.saving import CheckpointFiles

TRAINER_DEFAULTS = {
    "max_epochs": -1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_checkpointing": False,
}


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
            parser_kwargs={"prog": f"prospar {command}"},
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None)
        parser.add_argument("--slurm", type=dict | None)  # for prospar submit
        if self.command == "predict":
            add_output_options(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(self.arguments)
        check_trainer_numbers(self.config)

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
