"""`ProSparModule`, the LightningModule that runs the automatic fit.

It connects `automatic_fit` in `method.py` to Lightning's hooks. Users pass it to a Trainer, as the commands
and the estimator do. A *member*, here as elsewhere, is one of the models that the fit blends.
"""

import copy
import logging
import math
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from prospar_lightning.auto import filling, limits, loaders, timing
from prospar_lightning.auto.blend.outputs import Model, ModelPosterior
from prospar_lightning.auto.callbacks.running import RunRounds
from prospar_lightning.auto.caveats import caveat
from prospar_lightning.auto.description import Description
from prospar_lightning.auto.fit import Fit
from prospar_lightning.auto.logged_scores import by_name
from prospar_lightning.auto.members.member import BatchSizes, Loss
from prospar_lightning.auto.members.recipe import Sizing
from prospar_lightning.auto.method import automatic_fit
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.plan import Run
from prospar_lightning.auto.schedule import Schedule
from prospar_lightning.auto.steps import StageOptimizer, idle_parameters, parameter_groups
from prospar_lightning.auto.stored import Stored, restore, use_given_settings
from prospar_lightning.auto.warm_start import WarmStart
from prospar_lightning.checkpoint.format import KEY, is_plain
from prospar_lightning.checkpoint.storage import upgraded
from prospar_lightning.checkpoint.tiles import TILES
from prospar_lightning.data.batch import Batch, QueryBatch
from prospar_lightning.distributed.team import ranks_as_team
from prospar_lightning.errors import CheckpointWarning, ProSparError
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outcomes import score_names
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.threads import limit_threads_after_fork
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.team import ALONE, Team
from prospar_lightning.training import internals
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.elbo import check_device
from prospar_lightning.training.exit_on_failure import LeaveOnFailure
from prospar_lightning.training.full_precision import FullPrecision
from prospar_lightning.training.metrics import Scores
from prospar_lightning.training.profiling import drop_idle_profiler

log = logging.getLogger(__name__)

# This entry of a resumable checkpoint holds each member's `training_state`.
TRAINING_STATES = "training_states"


class ProSparModule(internals.QuickHooks):
    """Runs the automatic fit: it chooses, trains, blends and calibrates models.

    It takes a `ProSparDataModule`, or any loaders of `(x, y)`, whose rows it then reads into memory. To train
    a model that you have chosen, use `ElboModule`.

    A limit on the Trainer's steps or epochs sets the length of the run. With `max_epochs=-1` and no
    `max_steps`, training ends when it no longer lowers the held-out error. Within a `max_time`, the whole fit
    is finished. Training logs `train/loss` and, while experts train, `train/elbo`.

    A subclass may override `configure_optimizers`. Its optimiser then sets the learning rates.

    Args:
        num_experts: J, the number of experts.
        num_inducing: m, the inducing points of each.
        **options: The other `--model` options of `prospar fit`, such as `recipe`.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(max_steps=20, accelerator="cpu", logger=False, enable_progress_bar=False)
        >>> trainer.fit(ProSparModule(num_experts=20), datamodule=ProSparDataModule("train.csv"))
        >>> trainer.save_checkpoint("trained.ckpt")
    """

    model: Model

    def __init__(
        self, num_experts: int | None = None, num_inducing: int | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.options = ModelOptions(num_experts=num_experts, num_inducing=num_inducing, **options)
        self.save_hyperparameters(asdict(self.options), logger=False)
        self.warm_start = WarmStart(self.options)
        self.register_module("model", None)
        self._stored: Stored | None = None
        self._data: ProSparDataModule | None = None
        self._posterior: ModelPosterior | None = None  # It is kept for the batches of one evaluation.
        self.predicts_latent = False  # whether `predict_step` leaves the noise out
        # `parameters` yields this placeholder until there is a model. The tuple keeps it unregistered.
        self._placeholder = (nn.Parameter(torch.zeros(())),)
        # While `loaders.serve_from_memory` stands in for the user's data module, this holds that, or None.
        self._user_datamodule: list[Any] = []
        self._sends_model_to_parent = False  # See `state_dict`.
        # The `time.monotonic()` at which the command began, if that was well before the fit.
        self.command_start_time: float | None = None
        self.show_progress: timing.Show | None = None  # `RunProgress` sets it.
        self.scores = Scores()
        self.latest: dict[Stage, Loss] = {}  # the loss of each stage that trained on the last batch

    @property
    def stored(self) -> Stored:
        """The model with its description, training schedule and held-out scores.

        Raises an error if no model has been fitted or loaded.
        """
        if self._stored is None:
            raise ProSparError("There is no trained model. Give one with --ckpt_path, or fit first.")
        return self._stored

    @property
    def description(self) -> Description:
        return self.stored.description

    @property
    def schedule(self) -> Schedule:
        return self.stored.schedule

    @property
    def batch_rows(self) -> int:
        """The batch size, from which `ExpertParallelStrategy` decides how to share work among devices."""
        return self.schedule.batch_size

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict a new observation, as `ElboModule` does. For many calls, use `load(...).as_module()`.

        Args:
            x: The inputs, (n, d). A category is given by its position among the input's categories.

        Returns:
            The mean and the variance in float64, each (n,), or (n, t) for t targets.

        Examples:
            >>> import torch
            >>> mean, variance = trainer.lightning_module(torch.tensor([[5200.0, 0.1]]))
        """
        prediction = self.stored.model.frozen_posterior().predict(x.double())
        return prediction.mean, prediction.std.square()

    # Setting up

    def configure_callbacks(self) -> list[Callback]:
        """Return the callbacks that the fit needs, and remove any that average weights."""
        limits.leave_out_weight_averaging(self.trainer)
        return [RunRounds(), FullPrecision(), LeaveOnFailure()]

    def setup(self, stage: str) -> None:
        """Choose and initialise a new model for a fit, or get the present model ready for the Trainer.

        Lightning does not say here whether it is about to load a checkpoint. If it does load one, that
        replaces the new model. `prospar fit` avoids the wasted work by passing the checkpoint's model to
        `adopt` first.
        """
        self._start_time = self.command_start_time or time.monotonic()
        limit_threads_after_fork()
        drop_idle_profiler(self.trainer)
        check_device(self.trainer)
        data = internals.active_datamodule(self)
        self._data = data if isinstance(data, ProSparDataModule) else None
        if stage == "fit" and self._data is None:
            self._data = loaders.serve_from_memory(self)
            self._user_datamodule = [data]
        if stage == "fit" or self._stored:
            with ranks_as_team(self.trainer.world_size if stage == "fit" else 1) as team:
                self._prepare(team, self.trainer.global_step)

    def _prepare(self, team: Team, done: int) -> None:
        """Get the model and the data module ready for the Trainer to fit, evaluate or predict.

        This creates the metrics and sets the model's precision and, in a fit, starts `automatic_fit`. `team`
        stands for the ranks that share the work of choosing a model, and `done` is the number of optimiser
        steps that a resumed run has already taken.
        """
        fitting = self.trainer.state.fn == "fit"
        if self._data and self._stored:
            self._data.use_columns(self.description.columns)
            self._data.use_holdout(self.description.holdout)
        if fitting:
            self._begin_fit(team, done)
        self.scores = Scores(len(self.description.columns.targets), score_names(self.model.likelihood()))
        for member in self.model.members.values():
            member.use_kernels(self.options.fused, self.description.training_rows)
            member.to(torch.float32 if fitting and self.trainer.precision == "32-true" else torch.float64)
        if not any(member.parameter_groups() for member in self.model.members.values()):
            # Lightning and DDP want something to train.
            next(self.model.parameters()).requires_grad_(fitting)

    def _begin_fit(self, team: Team, done: int) -> None:
        """Run `automatic_fit` until its model is ready to train, and hand it to the callback `RunRounds`.

        That callback drives the rest of the fit. `team` stands for the ranks that share the work of choosing
        a model, and `done` is the number of steps that a resumed run has already taken.
        """
        trainer = self.trainer
        data = self._data
        is_new = self._stored is None
        assert data is not None
        earlier = self.warm_start.read() if is_new else None
        if earlier:
            data.continue_from(earlier.description.columns, earlier.description.holdout)
        dataset = data.training_data(team=team)
        run = self._describe_run(data, team)
        fit = Fit(dataset, self.options, run, earlier, trainer.is_global_zero, trainer.strategy.broadcast)
        if not is_new:
            fit.stored = self.stored
            use_given_settings(self.stored, self.options)
        method = automatic_fit(fit)
        next(method)
        self._set_stored(fit.stored)
        data.use_holdout(self.description.holdout)
        if is_new and trainer.is_global_zero:
            self._warn_if_devices_would_idle(run)
        (runner,) = (each for each in trainer.callbacks if isinstance(each, RunRounds))  # type: ignore[attr-defined]
        runner.take_over(trainer, fit, method, data, self.show_progress, done)

    def _describe_run(self, data: ProSparDataModule, team: Team) -> Run:
        """Gather the limits and settings of the Trainer and the data module into a `Run`."""
        trainer = self.trainer
        rows = len(data.training_data().rows)
        time_limit = internals.take_time_limit(trainer)
        time_limit = math.inf if time_limit is None else time_limit
        return Run(
            seed=data.seed,
            batch_size=data.given_batch_size,
            step_limit=lambda batch_size: limits.expected_step_limit(trainer, rows, batch_size),
            budget=timing.budget_until_training_ends(time_limit, self._start_time, self.show_progress),
            reserved_seconds=timing.reserved_seconds(time_limit),
            team=team,
            partitions=getattr(trainer.strategy, "expert_partitions", None) or 1,
            device=str(trainer.strategy.root_device),
            tiles=data.folder and data.folder / TILES,
            own_validation=bool(data.sources["val"]),
            keep_validation_out=data.keeps_validation_out(),
        )

    def _warn_if_devices_would_idle(self, run: Run) -> None:
        """Warn if a training step has too few rows to keep all devices busy."""
        rows = self.description.training_rows
        options = self.options
        sizing = Sizing(rows, rows, run.partitions, options.given, options.effort)
        device = self.trainer.strategy.root_device.type
        advice = filling.advice(
            list(self.model.members), sizing, run.batch_size, self.trainer.world_size, device
        )
        if advice:
            log.warning(advice)

    def configure_optimizers(self) -> Any:
        return StageOptimizer(self.model, self.options.learning_rate_scale)

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        """Yield the model's parameters or, before there is a model, a placeholder.

        LightningCLI builds the optimiser of a config before the fit begins. `on_fit_start` gives it the real
        parameters.
        """
        return iter(self._placeholder) if self._stored is None else super().parameters(recurse)

    def on_fit_start(self) -> None:
        """Collect the model's parameter groups, and put its parameters into any optimiser built without them.

        LightningCLI builds its optimiser before the model exists, so that optimiser holds only a placeholder.
        """
        self.groups = parameter_groups(self.model)
        # This copy serves members that take their rows on the CPU. The tuple keeps it unregistered.
        self._host_basis = (copy.deepcopy(self.model.basis).cpu(),)
        for group in (group for optimizer in self.trainer.optimizers for group in optimizer.param_groups):
            if group["params"] and group["params"][0] is self._placeholder[0]:
                group["params"][:] = super().parameters()

    def on_fit_end(self) -> None:
        """Give the Trainer back the user's data module, if the fit replaced it with a copy in memory."""
        if self._user_datamodule:
            self.trainer.datamodule = self._user_datamodule.pop()  # type: ignore[attr-defined]

    # Training

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """Return the sum of the losses of the members (the models in the blend) that train at this step.

        The loss of a product of GP experts is minus the ELBO per row. That of a neural network is the β-NLL,
        and that of local kriging (the model `nearest`) is mainly the CRPS.
        """
        assert self._data is not None
        step = self.global_step
        batch_size = self.schedule.batch_size
        replica = self._data.replica()
        rows_by_place: dict[bool, Observations] = {}  # the batch, by whether it is on the host
        self.latest.clear()
        for stage in self.schedule.active(step):
            member = self.model.members[stage.member]
            on_host = member.takes_host_rows and self.device.type != "cpu"
            if on_host not in rows_by_place:
                rows_by_place[on_host] = self._observations(batch, on_host)
            rows = rows_by_place[on_host]
            # A stage takes one row in every `stride`. They are counted from the start of the whole batch, so
            # the choice does not depend on how the replicas share the batch.
            first_row = -replica.share(batch_size).start % stage.stride
            stage_rows = rows.pick(slice(first_row, None, stage.stride))
            rows_per_replica = math.ceil(batch_size / stage.stride) / replica.of
            sizes = BatchSizes(self.description.training_rows, rows_per_replica)
            self.latest[stage] = member.loss(stage, step, stage_rows, sizes)
        losses = [loss.value for loss in self.latest.values()]
        # DDP waits for a gradient of every parameter, so those that do not train get a gradient of zero.
        losses += [0 * parameter.sum() for parameter in self._idle_parameters()]
        total = sum(losses[1:], losses[0])
        if self._is_time_to_log():
            self._log_losses(total)
        return total

    def _observations(self, batch: Batch, on_host: bool) -> Observations:
        """Return a batch with its inputs and targets transformed to the form on which the models train.

        The result is on the CPU if `on_host`, and otherwise on the module's device.
        """
        assert self._data is not None
        (basis,) = self._host_basis if on_host else (self.model.basis,)
        table_rows = self._data.batch_on_host() if on_host else batch
        return basis.encode(self.model.transforms.observed(*table_rows))

    def _is_time_to_log(self) -> bool:
        """Return whether to log the losses of this step.

        Logging takes half as long as a small step, so it is done only every `log_every_n_steps`. It is also
        done whenever a part of the model starts or stops training, so that a callback finds every logged
        value from the start.
        """
        step = self.global_step
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        at_edge = any(step in (stage.start, stage.stop - 1) for stage in self.latest)
        return at_edge or not self.latest or bool(every and (step + 1) % every == 0)

    def _log_losses(self, total: Tensor) -> None:
        """Log the total loss, and the terms of the loss of each model in the blend, such as its ELBO.

        The terms go under train/. If another model has already used one of their names, they go under
        NAME/train/, where NAME is that of their own model.
        """
        logged = {"train/loss": total.detach()}
        for stage, loss in self.latest.items():
            terms = loss.terms()
            prefix = f"{stage.member}/" if any(f"train/{name}" in logged for name in terms) else ""
            logged |= {f"{prefix}train/{name}": value for name, value in terms.items()}
        self.log_dict(logged, batch_size=1)

    def _idle_parameters(self) -> Iterable[Tensor]:
        """Return the parameters that do not train at this step, but need a gradient of zero.

        They need one under DDP, or if nothing trains and so there would be no loss to differentiate.
        """
        needed = self.trainer.world_size > 1 or not self.latest
        return idle_parameters(self.groups, list(self.latest)) if needed else []

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Remove the gradients of the parameters that do not train at this step.

        They were given a gradient of zero for DDP's sake, with which momentum and weight decay would still
        move them.
        """
        for parameter in self._idle_parameters():
            parameter.grad = None

    # Checkpoints

    def adopt(self, stored: Stored, where: str) -> None:
        """Make a model that was restored from a checkpoint this module's own, so that no new one is built.

        Except in a warm start, it is an error if the module's options ask for another architecture. `where`
        names the checkpoint in that message.
        """
        if not self.options.warm_start:
            self.options.check_against(stored.description.members, where)
        self._set_stored(stored)

    def _set_stored(self, stored: Stored) -> None:
        self._stored = stored
        self.model = stored.model

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Build the model that the checkpoint describes, so that Lightning can load its tensors."""
        running = internals.has_trainer(self)
        where = str((running and self.trainer.ckpt_path) or "the checkpoint")
        checkpoint.update(upgraded(checkpoint, where))
        if is_plain(checkpoint) and running and self.trainer.state.fn == "fit":
            raise ProSparError("An ElboModule wrote this checkpoint. Resume it with an ElboModule.")
        self.adopt(restore(checkpoint, where), where)
        if is_plain(checkpoint):
            checkpoint["state_dict"] = self.state_dict()
        for name, state in checkpoint.get(TRAINING_STATES, {}).items():
            self.model.members[name].load_training_state(state)
        if running:
            if self._data and self.trainer.state.fn == "fit":
                self._data.use_seed(checkpoint.get("ProSparDataModule", {}).get("seed", self._data.seed))
            self._prepare(ALONE, checkpoint.get("global_step", 0))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the model's description to the checkpoint, and move its tensors to the CPU.

        A checkpoint that can be resumed also gets the training state of each model in the blend. A checkpoint
        of weights only leaves out the models whose share in the blend is zero.
        """
        if "optimizer_states" in checkpoint:
            checkpoint[KEY] = self.stored.entry()
            members = self.model.members.items()
            checkpoint[TRAINING_STATES] = {name: member.training_state() for name, member in members}
        else:
            checkpoint.update(self.stored.finished_entries(checkpoint["state_dict"]))
        checkpoint.update(move_data_to_device(checkpoint, "cpu"))

    def state_dict(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:  # type: ignore[override]
        """Return the module's tensors and, after a fit under ddp_spawn, the model's description too.

        The model is built in the child process, so the parent needs the description to rebuild it.
        """
        state = super().state_dict(*arguments, **keywords)
        return {**state, KEY: self.stored.entry()} if self._sends_model_to_parent else state

    def load_state_dict(self, state_dict: Mapping[str, Any], *arguments: Any, **keywords: Any) -> Any:
        """Load the tensors, first building the model if `state_dict` also holds a description of it.

        A child process of ddp_spawn adds that description when it sends a trained model to its parent.
        """
        tensors = {key: value for key, value in state_dict.items() if key != KEY}
        if KEY in state_dict:
            self._set_stored(restore({KEY: state_dict[KEY], "state_dict": tensors}, "the trained model"))
        return super().load_state_dict(tensors, *arguments, **keywords)

    # Predicting

    def _predict(self, rows: Batch | QueryBatch, latent: bool = False) -> Predictive:
        """Return the predictive distribution at a batch's inputs, without the noise if `latent`."""
        if self._posterior is None:
            self._posterior = self.model.posterior()
            if self.trainer.state.fn != "fit" and self.trainer.is_global_zero:
                self._warn_if_unfinished()
        return self._posterior.predict(rows.inputs, latent, rows.noise_std)

    def _warn_if_unfinished(self) -> None:
        where = self.trainer.ckpt_path or "This model"
        message = caveat(self.stored, where)
        if message:
            warnings.warn(message, CheckpointWarning, stacklevel=1)

    def _evaluate(self, given: Any) -> Predictive:
        """Predict a validation or test batch, add it to the running scores, and return the prediction."""
        batch = loaders.as_batch(given)
        prediction = self._predict(batch)
        self.scores.update(prediction, batch.targets)
        return prediction

    def _log_scores(self, split: str) -> None:
        """Log the scores of a finished evaluation under `split`, "val" or "test", and reset them."""
        named = by_name(self.scores.compute(), self.description.columns.targets)
        self.log_dict({f"{split}/{name}": value for name, value in named.items()})
        self.scores.reset()
        self._posterior = None

    def validation_step(self, batch: Batch, batch_idx: int) -> Predictive:
        return self._evaluate(batch)

    def test_step(self, batch: Batch, batch_idx: int) -> Predictive:
        return self._evaluate(batch)

    def predict_step(self, batch: Any, batch_idx: int) -> Predictive:
        """Predict a batch of n rows, for `Trainer.predict`.

        Args:
            batch: A batch from `ProSparDataModule`, or the inputs (n, d), alone or followed by targets.
            batch_idx: The number of the batch.

        Returns:
            The target's distribution. Its `mean`, `median` and `std` are tensors (n,), and `interval(level)`
                gives the two ends of an interval with the coverage `level`.

        Examples:
            >>> module, data = trainer.lightning_module, ProSparDataModule(predict="train.csv")
            >>> first, *_ = trainer.predict(module, datamodule=data)
            >>> lower, upper = first.interval(0.9)
        """
        query = batch[0] if isinstance(batch, tuple | list) else batch
        if not isinstance(query, QueryBatch):
            query = QueryBatch(loaders.as_matrix(query), None)
        return self._predict(query, self.predicts_latent)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def teardown(self, stage: str) -> None:
        """Drop the data module and the caches when a call of the Trainer ends. The model stays."""
        self._posterior = None
        self._data = None
        self.latest = {}
        self.show_progress = None
        self._sends_model_to_parent = stage == "fit" and internals.runs_in_child_process(self.trainer)
