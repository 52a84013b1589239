"""The protocol of a blend's members. The rest of the package knows them by this alone."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

from torch import Tensor, nn

from prospar_lightning.auto.calibration.held_out import CrossValidation
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.gp.bulk import Store
from prospar_lightning.gp.observations import Observations, Split, SplitRows
from prospar_lightning.optim.schedules import Stage


@dataclass(frozen=True, kw_only=True)
class Task:
    """What members start from."""

    rows: SplitRows  # with a column of y for each component
    support: Support
    categories: list[int]  # each input's number of levels, or 0 for a number
    box: Tensor  # (2, d), the range of all training inputs
    variance_shares: list[float]  # each component's share of the targets that it is part of
    seed: int = 0
    effort: float = 1.0
    fused: bool = True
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

    def on_sample(self) -> "Task":
        """The same in memory, as if the sample were the whole table."""
        return replace(self, stream=(), store=Store)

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
    # A self-calibrated member needs no held-out rows for its error bars: its start cross-validates it.
    self_calibrated = False
    cross_validation: CrossValidation | None = None
    # It trains on rows that it leaves out, alone and in patches. So its variances need only one factor.
    trains_on_left_out = False

    # Start

    @classmethod
    @abstractmethod
    def start(cls, recipe: Any, task: Task, component: int, sibling: Any, tried: Any) -> Self:
        """A new member. `tried` is the one that this very recipe gave in the race, if any."""

    def warm_started(self, task: Task, component: int, old_box: Tensor) -> Self:
        """This member or a successor, ready to go on with more rows."""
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

    # Training

    def measures_noise(self) -> bool:
        """Return whether it learns its noise directly from replicates, so that calibration must keep that."""
        return False

    def use_kernels(self, allowed: bool, rows: int) -> None:
        """Say whether compiled CPU kernels are allowed, and how many training rows there are."""

    def parameter_groups(self) -> list[ParameterGroup]:
        """Of a member that trains."""
        return []

    def loss(self, stage: Stage, step: int, rows: Observations, sizes: BatchSizes) -> Loss:
        """An unbiased estimate from this replica's rows, which have all components."""
        raise NotImplementedError

    def restarted(self, sample: Observations, seed: int) -> dict[str, Tensor]:
        """Its whole state with a new `late_part`."""
        raise NotImplementedError

    def errors(self, stage: Stage, rows: Observations) -> Iterator[Tensor]:
        """Its errors at held-out rows, for each component that the stage trains."""
        own = rows.component(self.output)
        yield self.posterior().all_moments(own.x).mean - own.y

    def diagnostics(self, stage: Stage, inputs: list[str]) -> dict[str, Tensor]:
        """Scalars and histograms of the last step, by name. Every partition must call it."""
        return {}

    def admit(self, split: Split) -> None:
        """Let a member that stores rows condition on those up to this split."""

    def stores(self, split: Split) -> bool:
        return False

    # Prediction

    @abstractmethod
    def posterior(self) -> Posterior: ...

    def frozen(self) -> Self:
        """A copy in float64, where a very close fit has smaller errors than in float32."""
        return copy.deepcopy(self).requires_grad_(False).double()
