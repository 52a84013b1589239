"""The heavy steps, which `portable` does in torch and `fused.backend` in Numba. The first describes them."""

from typing import Protocol

from torch import Tensor

from prospar_lightning.gp.experts import Experts, Shared
from prospar_lightning.gp.factors import Factors, Prepared
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.routing import Route, Rule, Turn


class Backend(Protocol):
    def prepare(self, experts: Experts, shared: Shared) -> Prepared: ...

    def route(self, x: Tensor, factors: Factors, rule: Rule, partition: Partition, turn: Turn) -> Route: ...

    def best(self, x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]: ...

    def sums(self, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor: ...

    def log_likelihood(
        self, sums: Tensor, y: Tensor, known: Tensor | None, present: Tensor | None
    ) -> Tensor: ...
