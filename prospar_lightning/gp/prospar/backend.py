"""The heavy steps, which `portable` does in torch and `fused.backend` in Numba. The first describes them."""

from typing import NamedTuple, Protocol

from torch import Tensor

from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar import envelopes
from prospar_lightning.gp.prospar.factors import Factors, Prepared
from prospar_lightning.gp.prospar.parameters import Experts, Shared
from prospar_lightning.gp.prospar.routing import Route, Rule, StepRouting


class ModelView(NamedTuple):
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


class Statistics(NamedTuple):
    """All that the ELBO needs of the experts for one batch, summed over partitions."""

    sums: Tensor  # (B, 5), see `Moments.from_sums`
    kl: Tensor
    penalty: Tensor  # minus the log prior of the experts' hyperparameters
    routing_loss: Tensor | float  # zero, but with the gradient of the learned envelopes' cross-entropy
    slots: Tensor  # this partition's share of each row's experts


class Backend(Protocol):
    def statistics(self, view: ModelView, x: Tensor, step: StepRouting) -> Statistics: ...

    def route(self, x: Tensor, factors: Factors, rule: Rule, partition: Partition) -> Route: ...

    def best(self, x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]: ...

    def sums(self, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor: ...
