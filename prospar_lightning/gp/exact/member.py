"""An exact GP as a member of a blend. It is fitted at its start, and has nothing to train."""

from typing import Any, Self

import torch
from torch import Tensor

from prospar_lightning.gp.exact import fitting
from prospar_lightning.gp.exact.cross_validation import merged
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.posterior import ExactPosterior
from prospar_lightning.gp.exact.recipes import MAX_POINTS, ExactRecipe
from prospar_lightning.gp.member import Member, Task
from prospar_lightning.gp.observations import Split
from prospar_lightning.gp.transforms.scaling import Float64Module, Scaling
from prospar_lightning.optim.budget import clock

# A component of a curve with less of the variance than this gets a stationary kernel.
MINOR_SHARE = 0.01
# Of the time that a full fit may take.
SKETCH_TIME_SHARE = 0.15
# Once its table has grown this many times, it is cross-validated anew, and may meet rivals.
OUTGROWN = 1.5


class ExactGP(Member, Float64Module):
    """Only points up to the `admitted` split count. The others are held out, to compare members on."""

    self_calibrated = True

    x: Tensor
    y: Tensor
    known: Tensor
    repeats: Tensor
    split: Tensor  # each point's `Split`
    admitted: Tensor  # the last split that counts
    optimism: Tensor  # how many times too small plain leave-one-out made the variances
    validated_points: Tensor  # how many points there were when that was measured

    def __init__(self, categories: list[int], points: int, kernels: list[str], waves: int) -> None:
        super().__init__()
        inputs = len(categories)
        self.scaling, self.kernel = Scaling(inputs), ExactKernel(categories, kernels, waves)
        self.register_buffer("x", torch.zeros(points, inputs, dtype=torch.float64))
        for name in ("y", "known", "repeats"):
            self.register_buffer(name, torch.ones(points, dtype=torch.float64))
        self.register_buffer("split", torch.zeros(points, dtype=torch.uint8))
        self.register_buffer("admitted", torch.tensor(0))
        self.register_buffer("optimism", torch.ones((), dtype=torch.float64))
        self.register_buffer("validated_points", torch.tensor(points))
        self._cache: dict[tuple[int, torch.device], ExactPosterior] = {}
        self.register_load_state_dict_pre_hook(ExactGP.forget)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}

    def architecture(self) -> dict[str, Any]:
        return {
            "kind": "exact",
            "points": len(self.x),
            "kernels": self.kernel.kernels,
            "waves": self.kernel.waves,
        }

    def summary(self) -> str:
        return f"an exact GP on {len(self.x):,} rows" + ", non-stationary" * bool(self.kernel.waves)

    @torch.no_grad()
    def posterior(self) -> ExactPosterior:
        counted = self.split <= self.admitted
        key = int(counted.sum()), self.x.device
        if key not in self._cache:
            points = Points(self.x, self.y, self.known, self.repeats, torch.zeros_like(self.y)).pick(counted)
            self._cache = {key: ExactPosterior.given(self.kernel, self.scaling, points)}
        return self._cache[key]

    def forget(self, *_: object) -> None:
        """Drop the cached factorisation."""
        self._cache = {}

    @classmethod
    def _of(cls, fit: fitting.ExactFit) -> Self:
        table, kernel = fit.table, fit.kernel
        member = cls(kernel.embedding.categories, len(table.first), kernel.kernels, kernel.waves)
        member.scaling, member.kernel = table.scaling, kernel
        for name in ("x", "y", "known", "repeats"):
            getattr(member, name).copy_(getattr(table.points, name))
        member.split.copy_(table.found.split[table.first])
        member.optimism.fill_(fit.optimism)
        member.cross_validation, member.self_calibrated = fit.validation, fit.validation is not None
        return member

    @classmethod
    def start(
        cls, recipe: ExactRecipe, task: Task, component: int, sibling: Self | None, tried: Self | None
    ) -> Self:
        rows, categories = task.storable(component), task.categories
        if recipe.sketch:
            with clock().part(SKETCH_TIME_SHARE, work=recipe.start_work / len(task.variance_shares)):
                return cls._of(fitting.sketch(rows.pick(rows.split == Split.TRAINING), categories))
        if tried and task.weighed:
            return tried
        table = merged(rows, MAX_POINTS, categories, task.weighed, tried.scaling if tried else None)
        with clock().part(1.0, "Fitting an exact GP"):
            if tried:
                # It won alone, so the rows that compared it with others may now fit its kernel too.
                return cls._of(fitting.continued(tried.kernel, float(tried.optimism), table, task.support))
            if sibling is None:
                return cls._of(fitting.cross_validated(table, task.support, categories))
            flexible = task.variance_shares[component] >= MINOR_SHARE
            return cls._of(
                fitting.following(sibling.kernel, float(sibling.optimism), table, task.support, flexible)
            )

    def warm_started(self, task: Task, component: int, old_box: Tensor) -> Self:
        table = merged(task.storable(component), MAX_POINTS, task.categories, task.weighed, self.scaling)
        with clock().part(1.0, "Fitting an exact GP"):
            member = self._of(fitting.continued(self.kernel, float(self.optimism), table, task.support))
        member.validated_points.copy_(self.validated_points)
        return member

    def outgrown(self, points: int) -> bool:
        return min(points, MAX_POINTS + 1) > OUTGROWN * int(self.validated_points)

    def admit(self, split: Split) -> None:
        self.admitted.fill_(split)

    def stores(self, split: Split) -> bool:
        return bool((self.split == split).any())

    def frozen(self) -> Self:
        return self


MEMBER = ExactGP
