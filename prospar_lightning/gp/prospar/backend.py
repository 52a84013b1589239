"""The interface between `ProSparGP` and the back ends that do the work on each pair of a row and an expert.

A back end is a module with the functions of `Backend`. `portable.py` has them in plain torch, and documents
each in full. `_backends/prospar/backend.py` has them in Numba for the CPU, and `dense.py` for export to ONNX.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar import envelopes
from prospar_lightning.gp.prospar.factors import Factors, Prepared
from prospar_lightning.gp.prospar.parameters import Experts, Shared
from prospar_lightning.gp.prospar.routing import Route, Rule, StepRouting


class ModelView(NamedTuple):
    """Holds the parts of a `ProSparGP` that a back end needs."""

    experts: Experts
    shared: Shared
    rule: Rule
    partition: Partition

    def factors(self, prepared: Prepared) -> Factors:
        """Complete a back end's `prepared` values into `Factors`, with fixed envelopes if they are needed."""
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
    """Holds all that the ELBO needs from the experts for one batch of B rows, summed over the partitions."""

    sums: Tensor  # (B, 5), see `Moments.from_sums`
    kl: Tensor  # Σ_j KL(q_j ‖ prior)
    penalty: Tensor  # minus the log prior of the experts' hyperparameters
    routing_loss: Tensor | float  # zero, but with the gradient of the learned envelopes' cross-entropy
    slots: Tensor  # (B, k), this partition's share of each row's experts


class Backend(Protocol):
    """Lists the functions that a back end provides. In each, x is a batch of standardised inputs, (B, d)."""

    def statistics(self, view: ModelView, x: Tensor, step: StepRouting) -> Statistics:
        """Compute the experts' part of the ELBO for one training step."""

    def route(self, x: Tensor, factors: Factors, rule: Rule, partition: Partition) -> Route:
        """Choose each row's experts for a prediction."""

    def best(self, x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
        """Return the keys and indices of each row's `count` candidates with the largest precision p_j."""

    def sums(self, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
        """Return the five sums over each row's experts, (B, 5), that `Moments.from_sums` takes."""
