"""LightningCLI, with this package's parser, defaults and callbacks.

Without a `model.class_path`, the options are those of the automatic fit, `ProSparModule`. With one, they
follow LightningCLI's usual form for any `ElboModule`. Either may name an `optimizer` and an `lr_scheduler`.
`trainer_commands.py` and `submit.py` use `CommandLine` to parse the options and to build the objects.
"""

import warnings
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import Namespace
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.cli.given import given_options, leaves_inputs_open, names_class
from prospar_lightning.cli.parsing import add_output_options, check_trainer_numbers, refuse_arguments
from prospar_lightning.errors import ProSparError
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.elbo import ElboModule, check_device
from prospar_lightning.training.environment import as_list, device_settings
from prospar_lightning.training.saving import CheckpointFiles

# The Trainer's options whose defaults differ from Lightning's, for every kind of model.
TRAINER_DEFAULTS = {"num_sanity_val_steps": 0, "enable_model_summary": False, "enable_checkpointing": False}
# With these, the automatic fit chooses the length of the run, and when to validate.
AUTOMATIC_FIT_DEFAULTS = {"max_epochs": -1, "check_val_every_n_epoch": None}
# An ElboModule takes this many steps if no limit is given. Lightning would run a thousand epochs.
DEFAULT_ELBO_STEPS = 1500
# The place in the config of the number of inputs of an ElboModule's model.
_NUM_INPUTS = "model.init_args.gp.init_args.num_inputs"


class _Parser(LightningArgumentParser):
    """Lightning's argument parser, changed to report a mistake as a one-line `ProSparError`."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        refuse_arguments(self, message, ex)


class CommandLine(LightningCLI):
    """The parsed options of one command, with the `model` and the `datamodule` that they describe.

    It accepts --config and --print_config. Unlike a plain `LightningCLI`, it runs nothing: the caller builds
    a Trainer with `make_trainer` and decides what to run.
    """

    def __init__(self, command: str, arguments: list[str]) -> None:
        self.command = command
        self.arguments = arguments
        given = given_options(arguments)
        # Whether the user chose an ElboModule in place of the automatic fit.
        self.names_model = names_class(given, "model")
        # Whether that module's number of inputs has to be taken from the training table.
        self.counts_inputs = self.names_model and leaves_inputs_open(given)
        super().__init__(
            ElboModule if self.names_model else ProSparModule,
            ProSparDataModule,
            subclass_mode_model=self.names_model,
            subclass_mode_data=names_class(given, "data"),
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS | ({} if self.names_model else AUTOMATIC_FIT_DEFAULTS),
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": f"prospar {command}"},
            run=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """Add --ckpt_path, the config's section slurm and, for `predict`, the options of its output."""
        parser.add_argument("--ckpt_path", type=str | None)
        parser.add_argument("--slurm", type=dict | None)  # Only `prospar submit` reads this section.
        if self.command == "predict":
            add_output_options(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Parse and check the command's arguments, and store the options in `self.config`.

        Lightning's `args` is ignored in favour of `self.arguments`. If the user chose a model by its
        class_path and set no limit on training, it is limited to `DEFAULT_ELBO_STEPS` steps.
        """
        arguments = list(self.arguments)
        if self.counts_inputs:
            # This stands in until the table is open, and its inputs can be counted.
            arguments.append("--model.gp.num_inputs=1")
        self.config = parser.parse_args(arguments)
        check_trainer_numbers(self.config)
        limits = self.config.trainer
        if self.names_model and limits.max_steps == -1 and limits.max_epochs is None and not limits.max_time:
            limits.max_steps = DEFAULT_ELBO_STEPS

    @property
    def leaves_validation_open(self) -> bool:
        """Whether the user gave the Trainer neither val_check_interval nor check_val_every_n_epoch."""
        settings = self.config.trainer
        return settings.check_val_every_n_epoch is None and settings.val_check_interval is None

    def instantiate_classes(self) -> None:
        """Build the module and the data module. The Trainer has to wait until the run folder is known."""
        self._instantiate()
        if self.command != "fit" and self.names_model:
            # A trained model of either kind is scored and used as the automatic fit's is.
            self.model = ProSparModule()
            return
        if self.counts_inputs and self.datamodule.sources["train"]:
            self.config[_NUM_INPUTS] = len(self.datamodule.read_columns().inputs)
            opened = self.datamodule
            self._instantiate()
            self.datamodule = opened
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*configure_optimizers` will be overridden")
            self._add_configure_optimizers_method_to_model(None)
        if self.config.get("lr_scheduler") and not self.config.get("optimizer"):
            raise ProSparError(
                "lr_scheduler needs an optimizer beside it, such as torch.optim.Adam. Give both."
            )

    def _instantiate(self) -> None:
        """Build the module, the data module and any other objects that the config describes."""
        try:
            self.config_init = self.parser.instantiate(self.config)
        except (ValueError, TypeError) as error:
            refuse_arguments(self.parser, str(error), error)
        self.model = self.config_init.model
        self.datamodule = self.config_init.data

    def make_trainer(self, callbacks: list[Callback], folder: Path | None = None) -> Trainer:
        """Build the Trainer, with these callbacks before the user's. With no `folder`, it logs nothing."""
        given = self.config_init.trainer
        settings: dict[str, Any] = dict(vars(given)) if isinstance(given, Namespace) else dict(given)
        all_callbacks = [*callbacks, *as_list(settings["callbacks"])]
        settings |= device_settings(settings) | {"callbacks": all_callbacks}
        settings["plugins"] = [*settings["plugins"], CheckpointFiles()]
        if any(isinstance(callback, Checkpoint) for callback in settings["callbacks"]):
            settings["enable_checkpointing"] = True
        if self.leaves_validation_open:
            settings["val_check_interval"] = 1
        elif isinstance(settings["val_check_interval"], float):
            # Lightning reads a float as a fraction of an epoch, so validation has to count epochs.
            settings["check_val_every_n_epoch"] = settings["check_val_every_n_epoch"] or 1
        if settings["logger"] in (None, True):
            if folder is None:
                settings["logger"] = False
            else:
                settings["logger"] = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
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
