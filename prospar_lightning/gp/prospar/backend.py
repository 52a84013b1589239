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
    """Holds the parts of a `ProSparGP` that a back end (the code that evaluates the experts) needs.

    They are the experts' parameters, the shared ones, the rule that chooses each row's experts, and the
    division of the experts among processes.
    """

    experts: Experts
    shared: Shared
    rule: Rule
    partition: Partition

    def factors(self, prepared: Prepared) -> Factors:
        """Return all that is needed to evaluate the experts at any row, given their `prepared` factors.

        It adds the experts' centres, variational means and kernel. If the candidates for a row's experts are
        shortlisted by envelopes (cheap quadratic scores) that are not learned, it computes those too.
        """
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
    """Holds all that the ELBO needs from the experts for one batch of B rows, summed over the processes."""

    sums: Tensor  # (B, 5), see `Moments.from_sums`
    kl: Tensor  # Σ_j KL(q_j ‖ prior)
    penalty: Tensor  # minus the log prior of the experts' hyperparameters
    routing_loss: Tensor | float  # zero, but with the gradient of the learned envelopes' cross-entropy
    slots: Tensor  # (B, k), this partition's share of each row's experts


class Backend(Protocol):
    """The interface of a back end, which is a module that chooses each row's experts and evaluates them.

    There is one in plain torch, one in Numba and one for ONNX. In each function, x is a batch of standardised
    inputs, (B, d).
    """

    def statistics(self, view: ModelView, x: Tensor, step: StepRouting) -> Statistics:
        """Return the experts' part of a batch's ELBO: each row's sums, the KL term and the prior.

        The sums run over the row's experts, and give its predictive mean and variances.
        """

    def route(self, x: Tensor, factors: Factors, rule: Rule, partition: Partition) -> Route:
        """Choose the experts that predict each row of x (B, d): those with the largest precision there."""

    def best(self, x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
        """Return each row's `count` candidate experts with the largest precision, as keys and indices.

        Both are (B, count). A key is the expert's log precision at the row, with a tiny term that breaks
        ties. `candidates` is (B, S) or (S,), and −1 stands for no expert.
        """

    def sums(self, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
        """Return the five precision-weighted sums (B, 5) over each row's experts that give its prediction.

        `Moments.from_sums` turns them into a mean and variances. `slots` (B, k) holds each row's experts,
        with −1 for none. The precisions are divided by e^peak, where `peak` (B,) is the row's largest log
        precision.
        """
