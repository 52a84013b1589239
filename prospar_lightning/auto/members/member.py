"""The protocol of a blend's members. The rest of the package knows them by this alone."""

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
    """What members start from."""

    rows: SplitRows  # with a column of y for each component
    support: Support
    categories: list[int]  # each input's number of levels, or 0 for a number
    box: Tensor  # (2, d), the range of all training inputs
    variance_shares: list[float]  # each component's share of the targets that it is part of
    likelihood: str = "gaussian"
    seed: int = 0
    effort: float = 1.0
    fused: bool = True
    device: str = "cpu"  # the type of the Trainer's device. It has no index, since any rank may get the task
    holes: bool = False  # the inputs have holes
    keep_validation_out: bool = False  # the user set those rows aside, so no member may store them
    weighed: bool = True  # held-out rows will compare members, so no parameter may be fitted to them
    # All rows in blocks, and about how many they are, if `rows` is only a sample of them.
    stream: Sequence[Callable[[], SplitRows]] = ()
    streamed_rows: int = 0
    store: Callable[[], AbstractContextManager[Store]] = Store  # for arrays as large as the table
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)  # for work that members have in common

    @cached_property
    def sample(self) -> Observations:
        """Of the training rows, in random order."""
        return self.rows.learned(released=False)

    @property
    def total_rows(self) -> int:
        return self.streamed_rows if self.stream else self.rows.rows.rows

    def on_sample(self, share: float = 1.0) -> "Task":
        """Return the task as it would be if this `share` of the sample were the whole table."""
        if share == 1 and not self.stream:
            return self
        rows = self.rows.pick(torch.arange(self.rows.rows.rows) % round(1 / share) == 0)
        return replace(self, rows=rows, stream=(), store=Store)

    def storable_blocks(self) -> Sequence[Callable[[], SplitRows]]:
        blocks = self.stream or [lambda: self.rows]
        return [partial(_without_validation, read) for read in blocks] if self.keep_validation_out else blocks

    def storable(self, component: int) -> SplitRows:
        (read,) = self.on_sample().storable_blocks()
        return read().component(component)


def _without_validation(read: Callable[[], SplitRows]) -> SplitRows:
    rows = read()
    return rows.pick(rows.split < Split.HELD_OUT_ROWS)


class BatchSizes(NamedTuple):
    training_rows: int
    batch_rows: float  # on each replica, on average


class Loss(NamedTuple):
    value: Tensor  # per training row
    terms: Callable[[], dict[str, Tensor]] = dict  # for the log, worked out only when asked for


class ParameterGroup(NamedTuple):
    part: str  # as in `Stage`
    parameters: list[nn.Parameter]
    rate: float = 1.0  # a factor on the stage's learning rate
    shared: bool = False  # as in `Stage`
    matrices: bool = False  # stacks of them, for SOAP


class Member(nn.Module, ABC):
    """One Gaussian process, for one component of the targets.

    A `sibling` is the member of the same recipe for an earlier component. To have experts shared out among
    devices, hold a `Partitioned` module.
    """

    output = 0  # its component
    # A part that is started anew from the others, by `restarted`, whenever a stage of it begins.
    late_part: str | None = None
    # Whether `loss` takes its rows on the host, wherever the member's parameters are.
    takes_host_rows = False

    @property
    def has_offsets(self) -> bool:
        """Whether it has found that each group of rows has an offset, which it counts as noise."""
        return False

    @property
    def likelihood(self) -> Likelihood | None:
        """Its likelihood, unless that is Gaussian. Its moments are then those of the latent function."""
        return None

    # Start

    @classmethod
    @abstractmethod
    def start(cls, recipe: Any, task: Task, component: int, sibling: Any, tried: Any, budget: Budget) -> Self:
        """Return a member that is ready to train or, if its recipe does not train, a fitted one.

        `tried` is the member from this candidate's latest trial, if it had one. It may be returned, or
        changed, if that saves work.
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
        """Its `kind`, and the arguments of `empty`, as plain values."""

    @classmethod
    def empty(cls, categories: list[int], sibling: Any, **sizes: Any) -> Self:
        """One that is ready to load a state."""
        return cls(categories, **sizes)

    @abstractmethod
    def summary(self) -> str:
        """What it is, in a few words."""

    def findings(self, transform: InputTransform, columns: Columns) -> list[str]:
        """Return plain sentences about any structure that it has found, in the user's names and units."""
        return []

    # Training

    def use_kernels(self, allowed: bool, rows: int) -> None:
        """Say whether compiled CPU kernels are allowed, and how many training rows there are."""

    def parameter_groups(self) -> list[ParameterGroup]:
        """Of a member that trains."""
        return []

    def loss(self, stage: Stage, step: int, rows: Observations, sizes: BatchSizes) -> Loss:
        """An unbiased estimate from this replica's rows, which have all components."""
        raise NotImplementedError

    def training_state(self) -> dict[str, Any]:
        """Return whatever the next training step depends on, apart from the `state_dict`.

        A checkpoint that can be resumed keeps it, so it may hold only tensors and plain values.
        """
        return {}

    def load_training_state(self, state: dict[str, Any]) -> None:
        """Take over what `training_state` returned before a run was interrupted."""

    def restarted(self, sample: Observations, seed: int) -> dict[str, Tensor]:
        """Its whole state with a new `late_part`."""
        raise NotImplementedError

    def diagnostics(self, stage: Stage, inputs: list[str]) -> dict[str, Tensor]:
        """Scalars and histograms of the last step, by name. Every partition must call it."""
        return {}

    def admit(self, split: Split) -> None:
        """Let a member that stores rows condition on those up to this split."""

    def stores(self, split: Split) -> bool:
        return False

    # Calibration

    def predictor(self) -> Callable[[Tensor], Moments]:
        """Return a function that gives the member's present moments at any rows, in float64."""
        return self.frozen().posterior().all_moments

    def out_of_sample(self, on_held_out_rows: OutOfSample) -> OutOfSample:
        """Return the predictions, at rows that it had not learned, to which its error bars are fitted.

        By default they are those at the held-out rows. A member may have better ones, such as those of its
        own cross-validation. If it leaves out a kind of row, its calibration for that kind stays as it is.
        """
        return on_held_out_rows

    def gap_variances(self, x: Tensor, support: Support, target_variance: Tensor) -> Tensor | None:
        """Return the variance to add for each column of `Novelty.levels`, or None to leave that as it is.

        No row lies in such a gap, so the member is probed near some training inputs `x`.
        """
        predict = self.predictor()

        def moments_at(probes: Tensor) -> Moments:
            return predict(probes.to(support.box.device)).cpu()

        between_levels = level_variances(moments_at, x, support)
        return torch.cat([between_levels, unseen_variances(moments_at, x, support, target_variance)])

    # Prediction

    @abstractmethod
    def posterior(self) -> Posterior: ...

    def frozen(self) -> Self:
        """A copy in float64, where a very close fit has smaller errors than in float32."""
        return copy.deepcopy(self).requires_grad_(False).double()
