"""The heavy steps, which `portable` does in torch and `fused.backend` in Numba. The first describes them."""

from typing import NamedTuple, Protocol

from torch import Tensor

from prospar_lightning.gp import envelopes
from prospar_lightning.gp.experts import Experts, Shared
from prospar_lightning.gp.factors import Factors, Prepared
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.routing import Route, Rule, Turn


class Setting(NamedTuple):
    """A model as a back end sees it."""

    experts: Experts
    shared: Shared
    rule: Rule
    partition: Partition

    def factors(self, prepared: Prepared) -> Factors:
        experts = self.experts
        if self.rule.shortlist is not None and not self.rule.learned:
            prepared = prepared._replace(envelopes=envelopes.fixed(experts, prepared))
        return Factors(
            **prepared._asdict(),
            centre=experts.centre,
            q_mean=experts.q_mean,
            ids=experts.ids,
            kernel=self.shared.kernel,
            sparse=self.partition.count > 1 or self.rule.learned,
            cache={},
        )


class Rows(NamedTuple):
    """A standardised batch."""

    x: Tensor
    y: Tensor
    known: Tensor | None  # adds to the noise variance
    present: Tensor | None  # only these rows count


class Objective(NamedTuple):
    """The parts of the training loss, for standardised targets."""

    log_likelihood: Tensor  # summed over the batch
    priors: Tensor  # the KL, and minus the log prior of the experts' own parameters
    sums: Tensor
    slots: Tensor
    known: Tensor | None

    @property
    def kl(self) -> Tensor:
        kl, _ = self.priors
        return kl

    @property
    def noise(self) -> Tensor:
        """Each row's noise variance."""
        return Moments.from_sums(self.sums).noise + (0 if self.known is None else self.known)


class Backend(Protocol):
    def objective(self, setting: Setting, rows: Rows, turn: Turn) -> Objective: ...

    def prepare(self, experts: Experts, shared: Shared) -> Prepared: ...

    def route(self, x: Tensor, factors: Factors, rule: Rule, partition: Partition) -> Route: ...

    def best(self, x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]: ...

    def sums(self, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor: ...
