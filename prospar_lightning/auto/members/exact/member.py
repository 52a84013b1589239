"""The exact GP's implementation of `Member`, the interface of one model in the blend.

The automatic fit finds it through `kinds.py`. It is fitted when it is created, by `fitting.py`, and has
nothing to train.
"""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.held_out import OutOfSample
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.exact import fitting
from prospar_lightning.auto.members.exact.cross_validation import merged
from prospar_lightning.auto.members.exact.findings import Findings
from prospar_lightning.auto.members.exact.posterior import ExactPosterior
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS, ExactRecipe
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.terms import TermShape
from prospar_lightning.gp.observations import Split
from prospar_lightning.gp.scaling import Float64Module, Scaling
from prospar_lightning.io.columns import Columns
from prospar_lightning.optim.budget import Budget

# The fields of `Points` that a prediction needs, and that a checkpoint therefore keeps.
_STORED_OF_POINTS = ("x", "y", "known", "repeats", "noisy", "group")


class ExactGP(Member, Float64Module):
    """An exact GP as one model in the blend, with the training points on which it conditions.

    A *point* merges all rows with equal inputs. The held-out points are stored too, but predictions ignore
    them until `admit` lets them in, so that models can be compared on them first.

    Args:
        categories: For each input, its number of categories, or 0 if it is numeric.
        points: The number of points to store.
        terms: The fields of each kernel term's `TermShape`.
        cosines: The number of cosine basis functions per input, or 0 for a stationary kernel.
        grouped: Whether each group of rows has a random offset.
        outputs: If not 0, this many columns of y share the kernel, and so one factorisation and one variance
            (Gu and Berger 2016). The mean then has a column for each.
    """

    # The first six buffers are as in `Points`.
    x: Tensor
    y: Tensor
    known: Tensor
    repeats: Tensor
    noisy: Tensor
    group: Tensor
    split: Tensor  # each point's `Split`
    admitted: Tensor  # the last split whose points predictions may use

    def __init__(
        self,
        categories: list[int],
        points: int,
        terms: list[dict[str, Any]],
        cosines: int,
        grouped: bool,
        outputs: int = 0,
    ) -> None:
        super().__init__()
        inputs = len(categories)
        self.scaling = Scaling(inputs)
        self.kernel = ExactKernel(categories, [TermShape(**shape) for shape in terms], cosines, grouped)
        self.register_buffer("x", torch.zeros(points, inputs, dtype=torch.float64))
        self.register_buffer("y", torch.ones((points, outputs) if outputs else points, dtype=torch.float64))
        for name in ("known", "repeats", "noisy"):
            self.register_buffer(name, torch.ones(points, dtype=torch.float64))
        self.register_buffer("group", torch.zeros(points, dtype=torch.long))
        self.register_buffer("split", torch.zeros(points, dtype=torch.uint8))
        self.register_buffer("admitted", torch.tensor(0))
        # These two hold what the fit measured of the errors. A checkpoint keeps only the calibration that is
        # made from them.
        self.cross_validation = OutOfSample()
        self.gaps: Tensor | None = None
        self.is_sketch = False  # whether this is only the quick fit for model selection on a large table
        self._cache: dict[tuple[int, torch.device], ExactPosterior] = {}
        self.register_load_state_dict_pre_hook(ExactGP.forget)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to copy or pickle, without the cached Cholesky factorisation."""
        return super().__getstate__() | {"_cache": {}}

    @property
    def has_offsets(self) -> bool:
        return self.kernel.grouped

    def architecture(self) -> dict[str, Any]:
        """Return the model's kind, "exact", and the constructor's arguments, as values for a checkpoint."""
        return {
            "kind": "exact",
            "points": len(self.x),
            "terms": [shape._asdict() for shape in self.kernel.shapes],
            "cosines": self.kernel.cosines,
            "grouped": self.kernel.grouped,
            "outputs": len(self.y.T) if self.y.ndim > 1 else 0,
        }

    def summary(self) -> str:
        summary = f"an exact GP on {len(self.x):,} rows"
        if self.y.ndim > 1:
            summary += f" for {self.y.shape[-1]} components"
        if self.kernel.cosines:
            summary += ", non-stationary"
        return summary

    def findings(self, transform: InputTransform, columns: Columns) -> list[str]:
        on_host = copy.deepcopy(self).cpu()
        return Findings(on_host.kernel, on_host.scaling, on_host.x, transform, columns).sentences()

    @torch.no_grad()
    def posterior(self) -> ExactPosterior:
        """Return the posterior given the stored points, without those that are still held out.

        It is cached until those points or the device change.
        """
        counted = self.split <= self.admitted
        key = int(counted.sum()), self.x.device
        if key not in self._cache:
            stored = {name: getattr(self, name) for name in _STORED_OF_POINTS}
            points = Points.plain(self.x, self.y)._replace(**stored).pick(counted)
            self._cache = {key: ExactPosterior.given(self.kernel, self.scaling, points)}
        return self._cache[key]

    def forget(self, *_: object) -> None:
        """Drop the cached Cholesky factorisation, which loading a `state_dict` would make stale."""
        self._cache = {}

    @classmethod
    def of(cls, fit: fitting.ExactFit) -> Self:
        """Create the model from a finished `fit`: its kernel, training points and cross-validation errors."""
        table = fit.table
        kernel = fit.kernel
        member = cls(
            kernel.embedding.categories,
            len(table.first),
            [shape._asdict() for shape in kernel.shapes],
            kernel.cosines,
            kernel.grouped,
            *table.points.y.shape[1:],
        )
        member.scaling = table.scaling
        member.kernel = kernel
        for name in _STORED_OF_POINTS:
            getattr(member, name).copy_(getattr(table.points, name))
        member.split.copy_(table.found.split[table.first])
        member.cross_validation = fit.validation
        member.gaps = fit.gap_variances
        return member

    @classmethod
    def start(
        cls,
        recipe: ExactRecipe,
        task: Task,
        component: int,
        sibling: Self | None,
        tried: Self | None,
        budget: Budget,
    ) -> Self:
        """Return a fitted exact GP. See `Member.start` for the arguments.

        If `recipe.sketch_points` is set, it is only a quick, stationary fit to that many points, for model
        selection on a large table. If `tried`, the model from model selection, is a full fit, it is reused.
        """
        if recipe.sketch_points:
            rows = task.storable(component)
            training = rows.pick(rows.split == Split.TRAINING)
            earlier = (tried.kernel, tried.scaling) if tried else None
            member = cls.of(
                fitting.sketch(training, task.categories, recipe.sketch_points, earlier, budget, task.device)
            )
            member.is_sketch = True
            return member
        if not tried or tried.is_sketch:
            return cls.fitted(task, component, budget)
        if task.is_compared or not (tried.split == Split.HELD_OUT_GROUPS).any():
            return tried
        # Model selection chose this member alone, so its kernel may be fitted to the held-out groups too. On
        # the benchmark set runs-500, that lowers the CRPS from 0.042 to 0.026.
        table = merged(
            task.storable(component), MAX_POINTS, task.categories, False, tried.scaling, task.device
        )
        fit = fitting.refitted(table, tried.kernel, tried.cross_validation, budget)
        return cls.of(fit._replace(gap_variances=tried.gaps))

    @classmethod
    def fitted(cls, task: Task, component: int, budget: Budget) -> Self:
        """Search for a kernel, cross-validate it, and return the exact GP for column `component` of y."""
        table = merged(
            task.storable(component), MAX_POINTS, task.categories, task.is_compared, device=task.device
        )
        budget = budget.share(1, "Fitting an exact GP")
        fits = fitting.candidates(table, task.support, task.categories, budget)
        return cls.of(fitting.cross_validated(table, fits, task.support, budget))

    def warm_started(self, task: Task, component: int, old_box: Tensor, budget: Budget) -> Self:
        """Return a new exact GP that is fitted from scratch to the larger table in `task`.

        A kernel search that began with the old kernel might never find what the new rows show.
        """
        return self.fitted(task, component, budget)

    def out_of_sample(self, on_held_out_rows: OutOfSample) -> OutOfSample:
        """Return the predictions to which the error bars are fitted: those of the GP's own cross-validation.

        That covers far more rows than `on_held_out_rows`, the predictions at the held-out rows. It says
        nothing of holes in the inputs, so any predictions for patches that were held out to imitate holes are
        kept. The quick fit for model selection has no cross-validation, and returns `on_held_out_rows`.
        """
        if self.is_sketch:
            return on_held_out_rows
        if on_held_out_rows.in_holes:
            return self.cross_validation._replace(
                groups=on_held_out_rows.groups, group_count=on_held_out_rows.group_count, in_holes=True
            )
        return self.cross_validation

    def gap_variances(self, x: Tensor, support: Support, target_variance: Tensor) -> Tensor | None:
        """Return the variances by which to widen the error bars at inputs that no training row can test.

        They apply between the values of a numeric input that takes only a few, and at unseen categories or
        missing inputs. They were measured when the kernel was fitted, so the arguments are not used.
        """
        return self.gaps

    def admit(self, split: Split) -> None:
        self.admitted.fill_(split)

    def stores(self, split: Split) -> bool:
        return bool((self.split == split).any())

    def frozen(self) -> Self:
        """Return the model for prediction. No copy is needed, since it is in float64 and has no gradients."""
        return self


MEMBER = ExactGP
