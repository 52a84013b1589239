"""The interface of a member, which is one model in the blend, and the data from which a member starts.

Model selection, training, calibration and checkpoints know the members by this interface alone. A member
models one *component*: a target, or a principal component of many targets (see `transforms/basis.py`).
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from prospar_lightning.auto.calibration.gaps import level_variances, unseen_variances
from prospar_lightning.auto.calibration.held_out import OutOfSample
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.gp.bulk import Store
from prospar_lightning.gp.likelihoods import Likelihood
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations, Split, SplitRows
from prospar_lightning.io.columns import Columns
from prospar_lightning.optim.budget import Budget
from prospar_lightning.optim.schedules import Stage


@dataclass(frozen=True, kw_only=True)
class Task:
    """The data and the settings from which the models of a blend are created. `auto/plan.py` builds it."""

    rows: SplitRows  # with a column of y for each component
    support: Support  # where the training inputs lie
    categories: list[int]  # each input's number of categories, or 0 if it is numeric
    box: Tensor  # (2, d), the range of all training inputs
    variance_shares: list[float]  # each component's share of the targets that it is part of
    likelihood: str = "gaussian"
    seed: int = 0
    effort: float = 1.0  # the user's factor on the work of training
    fused: bool = True  # whether compiled CPU kernels are allowed
    device: str = "cpu"  # the type of the Trainer's device. It has no index, since any rank may get the task
    holes: bool = False  # whether the inputs have large regions without rows
    # Whether the user set the validation rows aside, in which case no member may store them.
    keep_validation_out: bool = False
    # Whether members will be compared on the held-out rows, in which case no parameter may be fitted to them.
    is_compared: bool = True
    # If `rows` is only a sample, these functions read the whole table, one block each.
    stream: Sequence[Callable[[], SplitRows]] = ()
    streamed_rows: int = 0  # about how many rows the `stream` holds
    store: Callable[[], AbstractContextManager[Store]] = Store  # for arrays as large as the table
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)  # for work that members have in common

    @cached_property
    def sample(self) -> Observations:
        """The training rows that are held in memory, in random order and without any held-out rows."""
        return self.rows.learned(groups_joined=False)

    @property
    def total_rows(self) -> int:
        """The number of rows in the whole table, of which only a sample may be held in memory."""
        return self.streamed_rows if self.stream else self.rows.rows.rows

    def on_sample(self, share: float = 1.0) -> "Task":
        """Return a smaller task, whose whole table is a fraction `share` of the rows held in memory.

        The result does not read the rest of the table from disk, so a model is quick to build on it.
        """
        if share == 1 and not self.stream:
            return self
        rows = self.rows.pick(torch.arange(self.rows.rows.rows) % round(1 / share) == 0)
        return replace(self, rows=rows, stream=(), store=Store)

    def storable_blocks(self) -> Sequence[Callable[[], SplitRows]]:
        """Return functions that each read one block of the table, for a model that keeps its training rows.

        The blocks leave out the validation rows if the user set those aside.
        """
        blocks = self.stream or [lambda: self.rows]
        return [partial(_without_validation, read) for read in blocks] if self.keep_validation_out else blocks

    def storable(self, component: int) -> SplitRows:
        """Return the rows in memory that a model may keep and condition on, with y cut down to one column.

        `component` is the number of that column: a target, or a principal component of the targets. The
        validation rows are left out if the user set those aside.
        """
        (read,) = self.on_sample().storable_blocks()
        return read().component(component)


def _without_validation(read: Callable[[], SplitRows]) -> SplitRows:
    rows = read()
    return rows.pick(rows.split < Split.HELD_OUT_ROWS)


class BatchSizes(NamedTuple):
    """The sizes of the training set and of a batch, with which a batch's loss is scaled to the table."""

    training_rows: int
    batch_rows: float  # on each replica, on average


class Loss(NamedTuple):
    """The loss of one model in the blend on one batch, and a function that returns its terms for the log."""

    value: Tensor  # per training row
    terms: Callable[[], dict[str, Tensor]] = dict  # for the log, worked out only when asked for


class ParameterGroup(NamedTuple):
    """Parameters of one model in the blend that have the same learning rate and train at the same steps."""

    part: str  # the group is trained in the stages whose `Stage.part` has this name
    parameters: list[nn.Parameter]
    rate: float = 1.0  # a factor on the stage's learning rate
    shared: bool = False  # whether the members of one recipe, one for each component, share the parameters
    matrices: bool = False  # whether they are stacks of matrices, which the SOAP optimiser preconditions
    clipped: bool = False  # whether the optimiser scales down unusually large gradients of those matrices


class Member(nn.Module, ABC):
    """One model in the blend, which is the weighted average of GPs that the automatic fit predicts with.

    A member is a Gaussian process for one *component*: a target, or a principal component of many targets.
    Its `sibling` is the member with the same settings for an earlier component, with which it may share parts
    such as a network. To have its experts (local models) divided among devices, a member holds them in a
    `Partitioned` module.
    """

    output = 0  # the component that the member models
    # The name of a part that depends on the member's other parts, as experts do on their network.
    # `state_with_new_late_part` initialises that part anew whenever one of its training stages begins.
    late_part: str | None = None
    # Whether `loss` takes its rows on the host, wherever the member's parameters are.
    takes_host_rows = False

    @property
    def has_offsets(self) -> bool:
        """Whether this model has found a random offset for each group of rows, which it counts as noise."""
        return False

    @property
    def likelihood(self) -> Likelihood | None:
        """The likelihood, or None if it is Gaussian.

        Under any other likelihood, the model's predicted means and variances are those of the latent
        function.
        """
        return None

    # Start

    @classmethod
    @abstractmethod
    def start(cls, recipe: Any, task: Task, component: int, sibling: Any, tried: Any, budget: Budget) -> Self:
        """Create a model for the blend, ready to train or, if it takes no training steps, fully fitted.

        Args:
            recipe: The model's settings, in the subclass of `Recipe` for this kind of GP.
            task: The data.
            component: The column of y to model: a target, or a principal component of many targets.
            sibling: The model with the same settings for an earlier column, with which parts may be shared,
                or None.
            tried: The model from these settings' latest short run in model selection, or None. It may be
                returned, or changed, if that saves work.
            budget: The time that the start may take.
        """

    def warm_started(self, task: Task, component: int, old_box: Tensor, budget: Budget) -> Self:
        """Prepare this fitted model for further training on the larger table in `task`.

        `component` is the column of y that it models, and `old_box` (2, d) is the range of the earlier
        table's inputs. Returns `self`, changed in place, or a newly fitted model.
        """
        return self

    # Storage

    @abstractmethod
    def architecture(self) -> dict[str, Any]:
        """Return the plain values from which a checkpoint rebuilds this model before loading its weights.

        They are the name of its kind of GP, under "kind", and the sizes that `empty` takes.
        """

    @classmethod
    def empty(cls, categories: list[int], sibling: Any, **sizes: Any) -> Self:
        """Create an unfitted model with the `sizes` that a checkpoint holds, ready to load a `state_dict`.

        `categories` has each input's number of categories, or 0 if it is numeric. `sibling` is the model with
        the same settings for an earlier target, with which a subclass may share parts, or None.
        """
        return cls(categories, **sizes)

    @abstractmethod
    def summary(self) -> str:
        """Describe this model's type and size in a few words, for the log and the report."""

    def findings(self, transform: InputTransform, columns: Columns) -> list[str]:
        """Return sentences for the user about any structure that this model found, such as a cycle.

        `transform` and `columns` serve to put them in the names and units of the user's table.
        """
        return []

    # Training

    def use_kernels(self, allowed: bool, rows: int) -> None:
        """Tell this model whether it may use compiled (Numba) code on the CPU in place of plain torch.

        `rows` is the number of training rows, by which the model judges whether compiling is worth its time.
        """

    def parameter_groups(self) -> list[ParameterGroup]:
        """Return the parameters for the optimiser, in groups. A model that does not train has none."""
        return []

    def loss(self, stage: Stage, step: int, rows: Observations, sizes: BatchSizes) -> Loss:
        """Return an unbiased estimate of the loss per training row, from one batch.

        `stage` says which part of the model trains at this `step`. The `rows` are this data-parallel
        replica's part of the batch. Their y has a column for every modelled target, so the model picks its
        own.
        """
        raise NotImplementedError

    def training_state(self) -> dict[str, Any]:
        """Return whatever the next training step depends on, apart from the `state_dict`.

        A checkpoint that can be resumed keeps it, so it may hold only tensors and plain values.
        """
        return {}

    def load_training_state(self, state: dict[str, Any]) -> None:
        """Take over what `training_state` returned before a run was interrupted."""

    def state_with_new_late_part(self, sample: Observations, seed: int) -> dict[str, Tensor]:
        """Return a whole `state_dict` in which the part that trains last is initialised anew.

        That part, named by `late_part`, depends on the rest of the model, as GP experts depend on the
        features of a network. It is initialised from the training rows in `sample` whenever it is about to
        train.
        """
        raise NotImplementedError

    def diagnostics(self, stage: Stage, inputs: list[str]) -> dict[str, Tensor]:
        """Return scalars and values for histograms that describe the last training step, for the logger.

        `inputs` names the model's inputs. If the model is divided among ranks, all of them must call this
        method.
        """
        return {}

    def admit(self, split: Split) -> None:
        """Let a model that stores rows use held-out ones in its predictions, up to and including `split`.

        The splits are in this order: training rows, held-out groups, and validation rows. Held-out rows are
        admitted once their errors have been measured.
        """

    def stores(self, split: Split) -> bool:
        """Return whether the model stores any rows of a `split`: training, held-out groups or validation."""
        return False

    # Calibration

    def predictor(self) -> Callable[[Tensor], Moments]:
        """Return a function from inputs (n, d) to this model's present predictive mean and variances.

        The predictions are in float64, and are not calibrated.
        """
        return self.frozen().posterior().all_moments

    def out_of_sample(self, on_held_out_rows: OutOfSample) -> OutOfSample:
        """Return the out-of-sample predictions to which this model's error bars are fitted.

        By default they are `on_held_out_rows`, its predictions at the held-out rows. A subclass may have
        better ones, such as those of its own cross-validation. The result has one field for scattered rows
        and one for whole groups. If a field is None, the calibration for such rows stays as it is.
        """
        return on_held_out_rows

    def gap_variances(self, x: Tensor, support: Support, target_variance: Tensor) -> Tensor | None:
        """Return the variances by which to widen the error bars at inputs that no training row can test.

        There is one value for each stepped input (a number with only a few distinct values), which applies
        halfway between two of its values. Then there is one for each way in which a query point can have an
        unseen category or a missing input. These are the columns of `Novelty.levels`. A result of None leaves
        the present values as they are.

        The values come from the model's predictions at altered copies of some training inputs x (n, d).
        `support` records where the training inputs lie.
        """
        predict = self.predictor()

        def moments_at(probes: Tensor) -> Moments:
            return predict(probes.to(support.box.device)).cpu()

        between_levels = level_variances(moments_at, x, support)
        return torch.cat([between_levels, unseen_variances(moments_at, x, support, target_variance)])

    # Prediction

    @abstractmethod
    def posterior(self) -> Posterior:
        """Return the object that predicts with the member's present parameters."""

    def frozen(self) -> Self:
        """Return a copy of this model for prediction, without gradients and in float64.

        A very close fit has smaller errors in float64 than in float32.
        """
        return copy.deepcopy(self).requires_grad_(False).double()
