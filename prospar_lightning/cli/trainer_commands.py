"""prospar fit, validate and test, and predict on several devices."""

import logging
import shlex
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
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
    chosen_source,
    prediction_writer,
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


def run(arguments: list[str], asked_at: float) -> None:
    command = arguments[0]
    with quiet_lightning(), _explaining(None):
        cli = CommandLine(command, arguments[1:])
        if command == "fit":
            fit(cli, asked_at)
        else:
            (predict if command == "predict" else evaluate)(cli)


@contextmanager
def _explaining(resume: Path | None) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if (clearer := failure.explain_error(error, resume)) is error:
            raise
        raise clearer from None


class _Introduce(Callback):
    """Opens the rows, which ranks may have to shard together, and says what they are."""

    def __init__(self, data: ProSparDataModule, folder: Path) -> None:
        self.data = data
        self.folder = folder

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        with ranks_as_team(trainer.world_size) as team:
            summaries.before_fit(self.data.training_data(team=team), self.data.options, self.folder)


class _SaveConfig(Callback):
    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            write_text(self.path, CONFIG_HEADER + self.text, private=has_secret(self.text))


def prepare_fit(cli: CommandLine, claim: Claim | None) -> tuple[CommandLine, Path, str | None]:
    """The full options, the run folder, and the checkpoint to resume from."""
    resume, folder = cli.config.ckpt_path, cli.config.trainer.default_root_dir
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
    elif isinstance(cli.model, ProSparModule) and (earlier := cli.model.warm_start.read()):
        cli.datamodule.continue_from(earlier.description.columns, earlier.description.holdout)
    return cli, choose_folder(folder, cli.datamodule.source("train"), resume, claim), resume


def _adopt_run(cli: CommandLine, checkpoint: dict[str, Any], path: str) -> None:
    """Check that the options describe the run to resume, before any other process is started."""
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
    """Give the module a checkpoint's model, and have the rows read as that model expects."""
    cli.model.adopt(restore(checkpoint, path), path)
    cli.datamodule.use_columns(cli.model.description.columns)
    cli.datamodule.use_holdout(cli.model.description.holdout)


def fit(cli: CommandLine, asked_at: float) -> None:
    with Claim() as claim:
        cli, folder, resume = prepare_fit(cli, claim)
        with _explaining(folder / LAST):
            _fit(cli, folder, resume, claim, asked_at)


def _fit(cli: CommandLine, folder: Path, resume: str | None, claim: Claim, asked_at: float) -> None:
    saver, settings = RunFolder(folder), cli.config.clone()
    settings.ckpt_path, settings.trainer.default_root_dir = None, str(folder)
    use_absolute_paths(settings.data)
    began = time.time()
    callbacks: list[Callback] = [
        _Introduce(cli.datamodule, folder),
        _SaveConfig(folder / CONFIG, cli.parser.dump(settings)),
    ]
    has_bar = any(isinstance(c, ProgressBar) for c in as_list(cli.config_init.trainer.callbacks))
    needs_bar = cli.config.trainer.enable_progress_bar is not False and not has_bar
    if isinstance(cli.model, ElboModule):
        cli.datamodule.use_plain_columns(None, cli.model.gp.num_inputs)
        callbacks += [DivergenceGuard(saver, "Lower the learning rate."), saver, LeaveOnFailure()]
        callbacks += [StepProgress()] if needs_bar else []
    else:
        cli.model.asked_at = asked_at
        callbacks += [DivergenceGuard(saver), TrainingLog(), saver]
        callbacks += [RunProgress()] if needs_bar else []
        callbacks += [ValidateByStep()] if cli.leaves_validation_open else []
    trainer = cli.make_trainer(callbacks, folder)
    devices.log_devices(trainer)
    # Faults of a table should show before anything is written or started. Several ranks read it together.
    cli.datamodule.read_columns()
    try:
        with requeue_if_no_step_comes(folder, folder / LAST, claim.release):
            if trainer.world_size == 1:
                cli.datamodule.training_data(folder)
            trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)
    except Stopped as stop:
        # Other ranks end quietly: a failing one would get rank 0 killed before it requeues.
        if trainer.is_global_zero:
            log.info(f"{stop} Resume with: prospar fit --ckpt_path {shlex.quote(str(folder / LAST))}")
            claim.release()  # a requeued job is killed, and may start again on another node
            if slurm.requeue_after(stop.number, folder):
                log.info("The job is requeued.")
            else:
                sys.exit(128 + signal.Signals(stop.number))
        return
    if trainer.is_global_zero:
        remove_leftovers(folder, began, cli.datamodule.opener.shard_folders)
    seconds = time.monotonic() - asked_at
    if isinstance(cli.model, ElboModule):
        summaries.after_elbo_fit(trainer.global_step, trainer.callback_metrics, folder, seconds)
    else:
        summaries.after_fit(cli.model, cli.datamodule.training_data(), folder, seconds)


def _trained(cli: CommandLine) -> str:
    """Check the checkpoint before any other process is started."""
    path = require_checkpoint(cli.config.ckpt_path)
    _adopt_model(cli, read_checkpoint(path), path)
    return path


def evaluate(cli: CommandLine) -> None:
    path, split = _trained(cli), "val" if cli.command == "validate" else "test"
    if split == "test" or not cli.datamodule.sources["train"]:
        cli.datamodule.source(split)
    trainer = cli.make_trainer([])
    results = getattr(trainer, cli.command)(
        cli.model, datamodule=cli.datamodule, ckpt_path=path, verbose=False, weights_only=True
    )
    if not results:
        raise ProSparError("There are no validation rows. Give them with --data.val FILE.")
    scores = {name.removeprefix(f"{split}/"): value for name, value in results[0].items()}
    summaries.after_evaluation(cli.model, cli.datamodule, split, scores)


class _WritePredictions(Callback):
    """Rank 0 puts the replicas' parts of each block together, so the file keeps the rows' order."""

    def __init__(
        self, model: Surrogate, files: ExitStack, open_writer: Callable[[], AbstractContextManager[Write]]
    ) -> None:
        self.model = model  # a whole copy on the CPU, which judges the distance from the data
        self.files, self.open_writer = files, open_writer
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
        questions, block = batch
        # The partitions of a replica all have the same predictions, so only the first sends them.
        own = None
        if all(part.partition.index == 0 for part in partitioned_in(module)):
            own = BlockResult(outputs.cpu(), self.model.far_rows(questions.inputs.cpu().numpy()))
        parts = [part for part in gather_from_all(own) if part]
        if self.write is not None:
            prediction = Predictive.joined([each for each, _ in parts])
            self.write(block, BlockResult(prediction, np.concatenate([far for _, far in parts])))


def predict(cli: CommandLine) -> None:
    path, options, data = _trained(cli), cli.config, cli.datamodule
    wanted = OutputOptions.of(options)
    model = Surrogate(read_checkpoint(path), path)
    source, data.carry = chosen_source(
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
