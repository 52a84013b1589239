"""The four heavy steps, which `portable` does in torch and `fused.backend` in Numba."""

from typing import Protocol

from torch import Tensor

from prospar_lightning.gp.experts import Experts, Shared
from prospar_lightning.gp.factors import Factors, Prepared


class Backend(Protocol):
    def prepare(self, experts: Experts, shared: Shared) -> Prepared: ...

    def shortlist(self, features: Tensor, weights: Tensor, groups: int, depth: int) -> Tensor: ...

    def best(self, x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]: ...

    def sums(self, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor: ...
