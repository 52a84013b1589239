"""`RunRounds`, the callback that runs the training of `automatic_fit` on a Lightning Trainer.

Training comes in rounds, each one rise and fall of the learning rates, between which the models are judged.
`ProSparModule` adds the callback to the Trainer, and hands it the fit once the first round is scheduled.
"""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from prospar_lightning.auto import limits
from prospar_lightning.auto.finishing import restart_late_part
from prospar_lightning.auto.fit import Fit
from prospar_lightning.auto.steps import StageOptimizer
from prospar_lightning.auto.timing import Show, Timekeeper
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.observations import Split
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.internals import set_max_steps
from prospar_lightning.training.intervals import LOOK_EVERY_STEPS


class RunRounds(Callback):
    """A callback that drives the automatic fit, which trains in rounds and judges its models between them.

    It sets each step's learning rates, and resumes the generator `automatic_fit` when a round has ended.

    A limit on the Trainer's steps or epochs is the length of the run. Without one, `max_steps` is set to the
    most that the run can take, so that `estimated_stepping_batches` is finite, and the run may end sooner.
    """

    fit: Fit
    method: Iterator[None]  # the running generator `automatic_fit`
    data: ProSparDataModule
    show: Show | None

    def __init__(self) -> None:
        self.has_set_max_steps = False  # whether `max_steps` was set here, since the user gave no limit
        self.length: int | None = None  # the step at which the run must end, if that is fixed
        self.accumulation = 1  # the batches in a step, when `length` was last worked out
        self.prepared_step: int | None = None  # the last step whose learning rates were set
        self.rounds_are_over = False
        self.earlier_weights: dict[str, Any] = {}  # `Fit.earlier_weights`, as a checkpoint held them

    def take_over(
        self,
        trainer: Trainer,
        fit: Fit,
        method: Iterator[None],
        data: ProSparDataModule,
        show: Show | None,
        done: int,
    ) -> None:
        """Take charge of an automatic fit that is ready to train, and settle its batch size and length.

        Args:
            trainer: The Trainer that is to run the rounds.
            fit: The state of the fit.
            method: The generator `automatic_fit`, paused at its first `yield`.
            data: The data module that serves the batches.
            show: The function that displays progress, if there is one.
            done: The number of steps that a resumed run has already taken.
        """
        self.fit = fit
        self.method = method
        self.data = data
        self.show = show
        schedule = fit.schedule
        data.planned_batch_size = schedule.batch_size
        schedule.batch_size = data.global_batch_size()
        rows = len(fit.data.rows)
        limit = (
            None if self.has_set_max_steps else limits.expected_step_limit(trainer, rows, schedule.batch_size)
        )
        if limit is None:
            fewest = limits.fewest_steps(trainer, rows // schedule.batch_size)
            # An unfinished run needs one more step, in which to be finished.
            earliest_end = done if schedule.finished else done + 1
            set_max_steps(trainer, max(schedule.most_steps, fewest, earliest_end))
            self.has_set_max_steps = True
        elif limit <= done and not schedule.finished and limit < schedule.most_steps:
            raise ProSparError(
                f"The run was saved at step {done:,}, so it cannot end at step {limit:,}. Raise "
                f"--trainer.max_steps to {done + 1:,} or more, or leave it out."
            )

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Work out how many steps the run may take, and start its schedule or resume it from a checkpoint."""
        fit = self.fit
        schedule = fit.schedule
        fit.step = trainer.global_step
        fit.earlier_weights = self.earlier_weights
        fit.model.admit(Split.TRAINING if schedule.holds_groups_out else Split.HELD_OUT_GROUPS)
        # A user's optimiser follows a schedule of its own, and counts on the whole length of the run.
        own_optimizer = not all(isinstance(optimizer, StageOptimizer) for optimizer in trainer.optimizers)
        fit.must_go_on = (
            not self.has_set_max_steps or own_optimizer or bool(trainer.min_steps or trainer.min_epochs)
        )
        self.length = int(trainer.estimated_stepping_batches)
        self.accumulation = trainer.accumulate_grad_batches
        self.timekeeper = Timekeeper(fit.run.budget, self.show, fit.options.effort, module.device)
        was_finished = schedule.finished
        schedule.finished = False
        if fit.step >= schedule.stop and not was_finished:
            self._advance(trainer)  # The checkpoint was saved as the round ended.
        else:
            self._begin_round()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Recompute the run's length if a `GradientAccumulationScheduler` has changed a step's size."""
        if trainer.accumulate_grad_batches != self.accumulation and limits.has_epoch_limit(trainer):
            self.accumulation = trainer.accumulate_grad_batches
            epochs_left = (trainer.max_epochs or 0) - trainer.current_epoch
            length = trainer.global_step + limits.steps_in(trainer, epochs_left, trainer.num_training_batches)
            self.length = length if trainer.max_steps < 0 else min(length, trainer.max_steps)
            self._begin_round()

    def _begin_round(self) -> None:
        """Get ready for a round of training, which is one rise and fall of the learning rates.

        The round is resized to suit the Trainer's limit on the steps. The data module is told whether to
        leave out the held-out groups of rows, and the timekeeper notes the round's length.
        """
        fit = self.fit
        schedule = fit.schedule
        if self.length is not None and (fit.must_go_on or schedule.most_steps > self.length):
            schedule.end_run_at(self.length, fit.step)
        self.data.holds_groups_out = schedule.holds_groups_out
        self.timekeeper.begin_round(schedule)

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        """Set this step's learning rates, after shortening the schedule if the time limit requires that.

        This also initialises any part of a model that starts to train at this step and depends on the model's
        other parts, as GP experts depend on the neural network whose features they take.
        """
        step = trainer.global_step
        schedule = self.fit.schedule
        if step == self.prepared_step:
            return  # This batch adds to the gradients of the same step.
        self.prepared_step = step
        # The first steps load the compiled kernels, and say nothing of the pace.
        if step and step % LOOK_EVERY_STEPS == 0 and step < schedule.stop:
            self.timekeeper.look(schedule, step)
        active = schedule.active(step)
        for stage in active:
            if stage.start == step and stage.part == self.fit.model.members[stage.member].late_part:
                restart_late_part(self.fit, stage.member)
        for optimizer in trainer.optimizers:
            if isinstance(optimizer, StageOptimizer):
                optimizer.set_learning_rates(active, step)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self.fit.step = trainer.global_step
        if self.fit.step >= self.fit.schedule.stop and not self.rounds_are_over:
            self._advance(trainer)

    def _advance(self, trainer: Trainer) -> None:
        """Resume the generator `automatic_fit` after a round of training, and begin the next round or stop.

        The generator judges the models, and schedules more steps if they are worth training further.
        """
        fit = self.fit
        fit.steps_in_time = self.timekeeper.steps_in_time
        fit.is_stopped = self.length is not None and fit.step >= self.length
        next(self.method)
        if fit.step < fit.schedule.stop:
            self._begin_round()
        else:
            self.rounds_are_over = True
            # At the user's own limit the Trainer stops by itself, and validates only if that is due.
            trainer.should_stop |= self.has_set_max_steps or not fit.is_stopped

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Finish the model, even if something else has stopped the Trainer in the middle of a round."""
        self.timekeeper.say_what_was_cut(trainer.global_step)
        self.fit.is_stopped = True
        for _ in self.method:
            pass

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """Leave the Trainer as the user set it up, so that it can be used again."""
        if self.has_set_max_steps:
            set_max_steps(trainer, -1)
        if self.rounds_are_over:
            trainer.should_stop = False
        vars(self).clear()
        RunRounds.__init__(self)

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, module, "fit")

    def state_dict(self) -> dict[str, Any]:
        """Return the models' parameters from before the present round of training, for a checkpoint.

        With them, a resumed run can still undo the round if it raises the held-out error.
        """
        return self.fit.earlier_weights if hasattr(self, "fit") else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.earlier_weights = state_dict
