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
    """The data and the settings from which members are created. `auto/plan.py` builds it."""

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
        """The training rows among `rows`, in random order and without any held-out ones."""
        return self.rows.learned(groups_joined=False)

    @property
    def total_rows(self) -> int:
        """The number of rows in the whole table, which may be more than the sample holds."""
        return self.streamed_rows if self.stream else self.rows.rows.rows

    def on_sample(self, share: float = 1.0) -> "Task":
        """Return the task as it would be if this `share` of the sample were the whole table."""
        if share == 1 and not self.stream:
            return self
        rows = self.rows.pick(torch.arange(self.rows.rows.rows) % round(1 / share) == 0)
        return replace(self, rows=rows, stream=(), store=Store)

    def storable_blocks(self) -> Sequence[Callable[[], SplitRows]]:
        """Return functions that each read one block of the rows that a member may store."""
        blocks = self.stream or [lambda: self.rows]
        return [partial(_without_validation, read) for read in blocks] if self.keep_validation_out else blocks

    def storable(self, component: int) -> SplitRows:
        """Return the rows of the sample that a member may store, with one component as their target."""
        (read,) = self.on_sample().storable_blocks()
        return read().component(component)


def _without_validation(read: Callable[[], SplitRows]) -> SplitRows:
    rows = read()
    return rows.pick(rows.split < Split.HELD_OUT_ROWS)


class BatchSizes(NamedTuple):
    """The numbers of rows by which a member scales a batch's loss to the whole table."""

    training_rows: int
    batch_rows: float  # on each replica, on average


class Loss(NamedTuple):
    """A member's loss on one batch, and a function that returns its parts by name."""

    value: Tensor  # per training row
    terms: Callable[[], dict[str, Tensor]] = dict  # for the log, worked out only when asked for


class ParameterGroup(NamedTuple):
    """Parameters of one member that the optimiser treats alike."""

    part: str  # the group is trained in the stages whose `Stage.part` has this name
    parameters: list[nn.Parameter]
    rate: float = 1.0  # a factor on the stage's learning rate
    shared: bool = False  # whether the members of one recipe, one for each component, share the parameters
    matrices: bool = False  # whether they are stacks of matrices, which the SOAP optimiser preconditions


class Member(nn.Module, ABC):
    """One model in the blend: a Gaussian process for one component of the targets.

    A `sibling` is the member of the same recipe for an earlier component, with which a member may share
    parts. To have its experts shared out among devices, a member holds them in a `Partitioned` module.
    """

    output = 0  # the component that the member models
    # The name of a part that depends on the member's other parts, as experts do on their network.
    # `state_with_new_late_part` initialises that part anew whenever one of its training stages begins.
    late_part: str | None = None
    # Whether `loss` takes its rows on the host, wherever the member's parameters are.
    takes_host_rows = False

    @property
    def has_offsets(self) -> bool:
        """Whether the member has found that each group of rows has an offset, which it counts as noise."""
        return False

    @property
    def likelihood(self) -> Likelihood | None:
        """The likelihood, or None if it is Gaussian. Under any other, moments are of the latent function."""
        return None

    # Start

    @classmethod
    @abstractmethod
    def start(cls, recipe: Any, task: Task, component: int, sibling: Any, tried: Any, budget: Budget) -> Self:
        """Return a member that is ready to train or, if its recipe does not train, a fitted one.

        Args:
            recipe: The member's settings, as this kind's subclass of `Recipe`.
            task: The data.
            component: The component of the targets to model.
            sibling: The member of the same recipe for an earlier component, or None.
            tried: The member from this recipe's latest short run in model selection, or None. It may be
                returned, or changed, if that saves work.
            budget: The time that the start may take.
        """

    def warm_started(self, task: Task, component: int, old_box: Tensor, budget: Budget) -> Self:
        """Prepare this member for further training on a larger table.

        `old_box` (2, d) is the range of the earlier table's inputs. Returns `self`, changed in place, or a
        newly fitted member.
        """
        return self

    # Storage

    @abstractmethod
    def architecture(self) -> dict[str, Any]:
        """Return the member's `kind` and the arguments of `empty`, as plain values for a checkpoint."""

    @classmethod
    def empty(cls, categories: list[int], sibling: Any, **sizes: Any) -> Self:
        """Create a member with the `sizes` from `architecture`, ready to load a `state_dict`."""
        return cls(categories, **sizes)

    @abstractmethod
    def summary(self) -> str:
        """Describe the member in a few words, for the log and the report."""

    def findings(self, transform: InputTransform, columns: Columns) -> list[str]:
        """Return plain sentences about any structure that the member found, in the user's names and units."""
        return []

    # Training

    def use_kernels(self, allowed: bool, rows: int) -> None:
        """Tell the member whether compiled CPU kernels are allowed, and how many training rows there are."""

    def parameter_groups(self) -> list[ParameterGroup]:
        """Return the parameters for the optimiser. A member that does not train has none."""
        return []

    def loss(self, stage: Stage, step: int, rows: Observations, sizes: BatchSizes) -> Loss:
        """Return an unbiased estimate of the loss per training row, from this replica's share of a batch.

        The `rows` have a column for every component, so the member picks its own.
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
        """Return a whole `state_dict` in which the `late_part` is initialised anew from the `sample`."""
        raise NotImplementedError

    def diagnostics(self, stage: Stage, inputs: list[str]) -> dict[str, Tensor]:
        """Return scalars and values for histograms that describe the last training step, by name.

        `inputs` names the member's inputs. Every partition must call this method.
        """
        return {}

    def admit(self, split: Split) -> None:
        """Let a member that stores rows condition on those up to and including this split."""

    def stores(self, split: Split) -> bool:
        """Return whether the member's state holds rows of this split."""
        return False

    # Calibration

    def predictor(self) -> Callable[[Tensor], Moments]:
        """Return a function that gives the member's present moments at any rows, in float64."""
        return self.frozen().posterior().all_moments

    def out_of_sample(self, on_held_out_rows: OutOfSample) -> OutOfSample:
        """Return the out-of-sample predictions to which the member's error bars are fitted.

        By default they are those at the held-out rows. A member may have better ones, such as those of its
        own cross-validation. If it leaves out a kind of row, its calibration for that kind stays as it is.
        """
        return on_held_out_rows

    def gap_variances(self, x: Tensor, support: Support, target_variance: Tensor) -> Tensor | None:
        """Return the variance to add in each kind of gap, or None to leave the present values as they are.

        The gaps are the columns of `Novelty.levels`: halfway between two values of a stepped input, at an
        unseen category, and at an empty cell. No row lies in such a gap, so the member is probed near some
        training inputs x (n, d).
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
        """Return a copy for prediction, without gradients and in float64.

        A very close fit has smaller errors in float64 than in float32.
        """
        return copy.deepcopy(self).requires_grad_(False).double()
