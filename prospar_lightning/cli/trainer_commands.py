"""The commands that run a Lightning Trainer: `prospar fit`, `validate`, `test` and sometimes `predict`.

`trainer_options.py` calls `run` once it has checked the options. `predict` comes here only if it runs on
several processes, or is given a config or options of the Trainer.
"""

import logging
import shlex
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar

from prospar_lightning.auto.callbacks.monitoring import TrainingLog
from prospar_lightning.auto.callbacks.progress import RunProgress
from prospar_lightning.auto.callbacks.validating import ValidateByStep
from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.auto.stored import restore
from prospar_lightning.checkpoint.format import is_plain
from prospar_lightning.checkpoint.storage import read_checkpoint
from prospar_lightning.cli import summaries
from prospar_lightning.cli.claim import Claim
from prospar_lightning.cli.lightning_cli import CommandLine
from prospar_lightning.cli.parsing import require_checkpoint
from prospar_lightning.cli.run_folder import (
    CONFIG_HEADER,
    choose_folder,
    folder_of,
    remove_leftovers,
    use_absolute_paths,
)
from prospar_lightning.data.batch import QueryBatch
from prospar_lightning.distributed import failure, slurm
from prospar_lightning.distributed.collectives import gather_from_all
from prospar_lightning.distributed.team import ranks_as_team
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import write_text
from prospar_lightning.gp.partition import partitioned_in
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.io.tables.reader import Block
from prospar_lightning.redaction import has_secret
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.predictions import (
    BlockResult,
    OutputOptions,
    Write,
    prediction_writer,
    query_source,
)
from prospar_lightning.training import devices
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.elbo import ElboModule
from prospar_lightning.training.elbo_checkpoint import check_against
from prospar_lightning.training.environment import as_list, quiet_lightning
from prospar_lightning.training.exit_on_failure import LeaveOnFailure
from prospar_lightning.training.progress import StepProgress
from prospar_lightning.training.saving import CONFIG, LAST, DivergenceGuard, RunFolder, Stopped
from prospar_lightning.training.time_limit import requeue_if_no_step_comes

log = logging.getLogger(__name__)

# Some callbacks, such as Lightning's `Timer`, have an enum as the default of an option that is typed as text.
# YAML must be told to write its value, or the run's config cannot be saved.
yaml.SafeDumper.add_multi_representer(Enum, lambda dumper, member: dumper.represent_data(member.value))


def run(arguments: list[str], command_start_time: float) -> None:
    """Run `prospar fit`, `validate`, `test` or `predict`, as `arguments[0]` says, with a Lightning Trainer.

    `command_start_time` is the value of `time.monotonic()` when the command began.
    """
    command = arguments[0]
    with quiet_lightning(), _explaining_errors(None):
        cli = CommandLine(command, arguments[1:])
        if command == "fit":
            fit(cli, command_start_time)
        elif command == "predict":
            predict(cli)
        else:
            evaluate(cli)


@contextmanager
def _explaining_errors(resume: Path | None) -> Iterator[None]:
    """Replace a known kind of `RuntimeError` raised in this context with an error that says what to do.

    `failure.explain_error` recognises the kinds, and any other error passes unchanged. `resume` is the
    checkpoint from which the message may tell the user to resume.
    """
    try:
        yield
    except RuntimeError as error:
        clearer = failure.explain_error(error, resume)
        if clearer is error:
            raise
        raise clearer from None


class _DescribeData(Callback):
    """A callback that opens the training data, and logs its columns and its number of rows.

    This happens in `setup`, when all ranks are running, because they may have to shard a large table
    together.
    """

    def __init__(self, data: ProSparDataModule, folder: Path) -> None:
        self.data = data
        self.folder = folder

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        with ranks_as_team(trainer.world_size) as team:
            summaries.before_fit(self.data.training_data(team=team), self.data.options, self.folder)


class _SaveConfig(Callback):
    """A callback that writes the run's options, given as YAML `text`, to `path` when training starts."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.text = text

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            write_text(self.path, CONFIG_HEADER + self.text, private=has_secret(self.text))


def prepare_fit(cli: CommandLine, claim: Claim | None) -> tuple[CommandLine, Path, str | None]:
    """Load any checkpoint that a fit resumes or starts from, and choose the fit's folder.

    Returns the parsed command line, the run folder, and the checkpoint to resume from or None. If a run is
    resumed without --data.train, the command line is a new one that includes the run's saved config. If a
    `claim` is given, it reserves the folder so that no other fit writes there. `prospar submit` also calls
    this function, to check a job before it is queued.
    """
    resume = cli.config.ckpt_path
    folder = cli.config.trainer.default_root_dir
    if resume == "last":
        if folder is None:
            raise ProSparError("--ckpt_path last needs --trainer.default_root_dir, the run to continue.")
        resume = str(Path(folder) / LAST) if (Path(folder) / LAST).exists() else None
    if resume is not None:
        checkpoint = read_checkpoint(resume)
        if "optimizer_states" not in checkpoint:
            raise ProSparError(
                f"{resume} is a finished model. Resume from {LAST}, or train it further with "
                "--model.warm_start."
            )
        saved = folder_of(resume) / CONFIG
        if not cli.datamodule.sources["train"] and saved.exists():
            cli = CommandLine("fit", ["--config", str(saved), *cli.arguments])
        folder = folder or folder_of(resume)
        _adopt_run(cli, checkpoint, resume)
        cli.datamodule.use_seed(checkpoint.get("ProSparDataModule", {}).get("seed", cli.datamodule.seed))
    elif isinstance(cli.model, ProSparModule):
        earlier = cli.model.warm_start.read()
        if earlier:
            cli.datamodule.continue_from(earlier.description.columns, earlier.description.holdout)
    run_folder = choose_folder(folder, cli.datamodule.source("train"), resume, claim)
    return cli, run_folder, resume


def _adopt_run(cli: CommandLine, checkpoint: dict[str, Any], path: str) -> None:
    """Check that the options describe the run in `checkpoint`, and prepare the module and data to resume it.

    This is done before any other process is started. `path` names the checkpoint in messages.
    """
    if is_plain(checkpoint) != isinstance(cli.model, ElboModule):
        writer = "an ElboModule" if is_plain(checkpoint) else "the automatic fit"
        raise ProSparError(
            f"{path} was written by {writer}, but the options describe another kind of model. Resume with "
            f"the run's own options, which are in {folder_of(path) / CONFIG}."
        )
    if isinstance(cli.model, ElboModule):
        cli.datamodule.use_plain_columns(
            check_against(checkpoint, cli.model.gp)["columns"], cli.model.gp.num_inputs
        )
    else:
        _adopt_model(cli, checkpoint, path)


def _adopt_model(cli: CommandLine, checkpoint: dict[str, Any], path: str) -> None:
    """Load the trained model in `checkpoint` into the command's module, and set up its data module to match.

    The data module then reads the model's columns, and holds out rows by the model's rule. `path` names the
    checkpoint in messages.
    """
    cli.model.adopt(restore(checkpoint, path), path)
    cli.datamodule.use_columns(cli.model.description.columns)
    cli.datamodule.use_holdout(cli.model.description.holdout)


def fit(cli: CommandLine, command_start_time: float) -> None:
    """Run `prospar fit`, and keep other runs out of its folder until it ends."""
    with Claim() as claim:
        cli, folder, resume = prepare_fit(cli, claim)
        with _explaining_errors(folder / LAST):
            _fit(cli, folder, resume, claim, command_start_time)


def _fit(cli: CommandLine, folder: Path, resume: str | None, claim: Claim, command_start_time: float) -> None:
    """Build the Trainer and its callbacks, train in `folder`, and print a summary.

    `resume` is the checkpoint to resume from, if any. If a signal stops the fit, rank 0 says how to resume,
    releases `claim` (this run's reservation of the folder), and then either requeues the SLURM job or exits
    with the signal's code.
    """
    saver = RunFolder(folder)
    # The saved config must repeat the run from its start, in any working directory.
    settings = cli.config.clone()
    settings.ckpt_path = None
    settings.trainer.default_root_dir = str(folder)
    use_absolute_paths(settings.data)
    began = time.time()
    callbacks: list[Callback] = [
        _DescribeData(cli.datamodule, folder),
        _SaveConfig(folder / CONFIG, cli.parser.dump(settings)),
    ]
    has_bar = any(isinstance(c, ProgressBar) for c in as_list(cli.config_init.trainer.callbacks))
    needs_bar = cli.config.trainer.enable_progress_bar is not False and not has_bar
    if isinstance(cli.model, ElboModule):
        cli.datamodule.use_plain_columns(None, cli.model.gp.num_inputs)
        callbacks += [DivergenceGuard(saver, "Lower the learning rate."), saver, LeaveOnFailure()]
        if needs_bar:
            callbacks.append(StepProgress())
    else:
        cli.model.command_start_time = command_start_time
        callbacks += [DivergenceGuard(saver), TrainingLog(), saver]
        if needs_bar:
            callbacks.append(RunProgress())
        if cli.leaves_validation_open:
            callbacks.append(ValidateByStep())
    trainer = cli.make_trainer(callbacks, folder)
    devices.log_devices(trainer)
    # Mistakes in a table should show before anything is written or started. So a single process reads all
    # rows before the fit. Several ranks read them together, in `_DescribeData`.
    cli.datamodule.read_columns()
    try:
        with requeue_if_no_step_comes(folder, folder / LAST, claim.release):
            if trainer.world_size == 1:
                cli.datamodule.training_data(folder)
            trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)
    except Stopped as stop:
        # The other ranks exit with code 0. If one failed, rank 0 would be killed before it requeues the job.
        if trainer.is_global_zero:
            log.info(f"{stop} Resume with: prospar fit --ckpt_path {shlex.quote(str(folder / LAST))}")
            claim.release()  # A requeued job is killed, and may start again on another node.
            if slurm.requeue_after(stop.number, folder):
                log.info("The job is requeued.")
            else:
                sys.exit(128 + signal.Signals(stop.number))
        return
    if trainer.is_global_zero:
        remove_leftovers(folder, began, cli.datamodule.opener.shard_folders)
    seconds = time.monotonic() - command_start_time
    if isinstance(cli.model, ElboModule):
        summaries.after_elbo_fit(trainer.global_step, trainer.callback_metrics, folder, seconds)
    else:
        summaries.after_fit(cli.model, cli.datamodule.training_data(), folder, seconds)


def _load_trained_model(cli: CommandLine) -> str:
    """Load the model of --ckpt_path into the module, and return that path.

    A bad checkpoint is thus refused before any other process is started.
    """
    path = require_checkpoint(cli.config.ckpt_path)
    _adopt_model(cli, read_checkpoint(path), path)
    return path


def evaluate(cli: CommandLine) -> None:
    """Run `prospar validate` or `prospar test`, and print the scores."""
    path = _load_trained_model(cli)
    split = "val" if cli.command == "validate" else "test"
    if split == "test" or not cli.datamodule.sources["train"]:
        cli.datamodule.source(split)  # This raises an error if the user gave no such rows.
    trainer = cli.make_trainer([])
    results = getattr(trainer, cli.command)(
        cli.model, datamodule=cli.datamodule, ckpt_path=path, verbose=False, weights_only=True
    )
    if not results:
        raise ProSparError("There are no validation rows. Give them with --data.val FILE.")
    scores = {name.removeprefix(f"{split}/"): value for name, value in results[0].items()}
    summaries.after_evaluation(cli.model, cli.datamodule, split, scores)


class _WritePredictions(Callback):
    """A callback that writes each block of predictions to the output file.

    Every replica (a set of ranks that holds one whole model) predicts a part of each block. Rank 0 puts the
    parts together, so the file keeps the order of the rows. It opens the file by calling `open_writer`, and
    leaves it to the exit stack `files` to close it.
    """

    def __init__(
        self, model: Surrogate, files: ExitStack, open_writer: Callable[[], AbstractContextManager[Write]]
    ) -> None:
        self.model = model  # a whole copy on the CPU, which finds the rows that are far from the data
        self.files = files
        self.open_writer = open_writer
        self.write: Write | None = None

    def on_predict_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            self.write = self.files.enter_context(self.open_writer())

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        outputs: Predictive,
        batch: tuple[QueryBatch, Block],
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Gather this block's predictions from all ranks, and write them on rank 0."""
        queries, block = batch
        # The partitions of a replica all have the same predictions, so only the first sends them.
        own = None
        if all(part.partition.index == 0 for part in partitioned_in(module)):
            own = BlockResult(outputs.cpu(), self.model.far_rows(queries.inputs.cpu().numpy()))
        parts = [part for part in gather_from_all(own) if part]
        if self.write is not None:
            prediction = Predictive.joined([each for each, _ in parts])
            self.write(block, BlockResult(prediction, np.concatenate([far for _, far in parts])))


def predict(cli: CommandLine) -> None:
    """Run `prospar predict` through a Trainer, which can share the rows and the experts among devices."""
    path = _load_trained_model(cli)
    options = cli.config
    data = cli.datamodule
    wanted = OutputOptions.of(options)
    model = Surrogate(read_checkpoint(path), path)
    source, data.carry = query_source(
        options, data.sources["predict"], model, data.opener.options, data.carry
    )
    data.sources["predict"] = source
    cli.model.predicts_latent = wanted.latent
    with ExitStack() as files:
        writer = _WritePredictions(
            model,
            files,
            lambda: prediction_writer(wanted, model, source, data.opener.options, data.carry),
        )
        cli.make_trainer([writer]).predict(
            cli.model, datamodule=cli.datamodule, ckpt_path=path, return_predictions=False, weights_only=True
        )
