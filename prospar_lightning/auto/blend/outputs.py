"""The whole model: a blend for each component of the targets."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from prospar_lightning.auto.blend.blend import Blend, BlendPosterior, Members, Mixing
from prospar_lightning.auto.blend.mixture import Forecast
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.kinds import member_class
from prospar_lightning.auto.members.member import Member
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.auto.transforms.angles import direction, variance_of_direction
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.gp.elementwise import relu, side_by_side, sqrt
from prospar_lightning.gp.likelihoods import Likelihood
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.outcomes import outcome_of
from prospar_lightning.gp.predictive import CURVE_KNOTS, Predictive
from prospar_lightning.gp.warps import Warp, by_target


def member_name(recipe: str, component: int) -> str:
    return f"{recipe}:{component}" if component else recipe


def recipe_of(name: str) -> str:
    return name.partition(":")[0]


def component_of(name: str) -> int:
    return int(name.partition(":")[2] or 0)


class Model(Members):
    """The members of all components, each named by its recipe and its component."""

    def __init__(self, support: Support, basis: Basis, transforms: Transforms) -> None:
        super().__init__(support)
        self.basis, self.transforms = basis, transforms
        self.mixings: Any = nn.ModuleList(Mixing() for _ in basis.squares())

    @classmethod
    def empty(
        cls, transforms: Transforms, members: dict[str, dict[str, Any]], support: Support, basis: Basis
    ) -> "Model":
        """Of the given architecture, ready to load a state."""
        model = cls(support, basis, transforms)
        for name, architecture in members.items():
            sizes = {key: value for key, value in architecture.items() if key != "kind"}
            kind = member_class(architecture["kind"])
            model.add(name, kind.empty(transforms.inputs.categories, model.sibling(recipe_of(name)), **sizes))
        return model

    def sibling(self, recipe: str) -> Member | None:
        """The first member of this recipe."""
        return next((member for name, member in self.members.items() if recipe_of(name) == recipe), None)

    def architecture(self) -> dict[str, dict[str, Any]]:
        return {name: member.architecture() for name, member in self.members.items()}

    def blend(self, component: int, only: Collection[str] | None = None) -> Blend:
        """Return a view of one component's members, or of those among them that `only` names."""
        blend = Blend(self.support, self.mixings[component])
        for name, member in self.members.items():
            if component_of(name) == component and (only is None or name in only):
                blend.add(name, member, self.shares[name])
        return blend

    def blends(self) -> list[Blend]:
        return [self.blend(component) for component in range(len(self.mixings))]

    def frozen_posterior(self) -> "ModelPosterior":
        """In float64, of a model that is still training."""
        return self.posterior({name: self.members[name].frozen().posterior() for name in self.weights()})

    def posterior(self, members: Mapping[str, Posterior] | None = None) -> "ModelPosterior":
        basis, blends = self.basis, [blend.posterior(members) for blend in self.blends()]
        # A sum of many components is nearly normal.
        curves = None if basis.compressed else torch.stack([mixing.curve for mixing in self.mixings])
        if curves is not None and self.transforms.sines:
            # The errors of an angle's cosine and sine say little about the shape of its own.
            curves = curves[: len(self.transforms.warps)]
            curves[list(self.transforms.sines)] = curves.new_tensor(CURVE_KNOTS)
        return ModelPosterior(
            self,
            blends,
            basis.shift,
            basis.loadings,
            basis.squares(),
            basis.squares(of_noise=True),
            basis.cut,
            curves,
            self.transforms,
            self.likelihood(),
        )


class Components(NamedTuple):
    """The mean has a column for each component, and the others one for each blend."""

    mean: Tensor
    latent_variance: Tensor
    noise: Tensor
    widening: Tensor

    @classmethod
    def of(cls, forecasts: list[Forecast]) -> "Components":
        each = ((f.moments.mean, f.moments.latent_variance, f.moments.noise, f.widening) for f in forecasts)
        return cls._make(map(side_by_side, zip(*each, strict=True)))


@dataclass(frozen=True)
class ModelPosterior:
    """x is (n, d), in float64 and the user's units. With several targets, results have a last axis for them.

    Components are independent. What compression cut off counts as part of f, and differs from row to row.
    `shift`, `loadings`, the squares and `cut` have a last axis for the modelled columns. See `Transforms`.
    """

    model: Model
    blends: list[BlendPosterior]
    shift: Tensor
    loadings: Tensor
    squares: Tensor  # see `Basis.squares`
    noise_squares: Tensor
    cut: Tensor
    curves: Tensor | None
    transforms: Transforms
    likelihood: Likelihood | None  # None for Gaussian noise. Any other model has one target.

    def only(self, target: int) -> "ModelPosterior":
        """The posterior of one target, without the components that it has no part in."""
        sines = self.transforms.sines
        own = [target, sines[target]] if target in sines else [target]
        compressed = self.model.basis.compressed
        used = torch.arange(len(self.blends)) if compressed else self.squares[:, own].any(1).nonzero()[:, 0]
        return ModelPosterior(
            self.model,
            [self.blends[k] for k in used],
            self.shift[own],
            (self.loadings if compressed else self.loadings[used])[:, own],
            self.squares[used][:, own],
            self.noise_squares[used][:, own],
            self.cut[own],
            None if self.curves is None else self.curves[[target]],
            replace(self.transforms, warps=[self.transforms.warp_of(target)]),
            self.likelihood,
        )

    def of_features(self) -> "ModelPosterior":
        """One that takes the features for x."""
        return replace(
            self,
            transforms=replace(self.transforms, inputs=InputTransform(self.transforms.inputs.categories)),
        )

    def of_modelled_columns(self) -> "ModelPosterior":
        """Return one that takes the features for x, and predicts an angle's cosine and sine in its place."""
        posterior = self.of_features()
        if not self.transforms.sines:
            return posterior
        return replace(posterior, transforms=posterior.transforms.of_modelled_columns(), curves=None)

    @property
    def num_targets(self) -> int:
        return len(self.shift) - len(self.transforms.sines)

    @property
    def components_of_blends(self) -> list[int]:
        """How many components each blend serves. Only the last may serve several."""
        return [1] * (len(self.blends) - 1) + [len(self.loadings) - len(self.blends) + 1]

    def for_targets(self, variances: Tensor) -> Tensor:
        """Convert small variances (..., modelled columns) to those of the targets, (..., t)."""
        if not self.transforms.sines:
            return variances
        each = list(variances.unbind(-1))
        for target, sine in self.transforms.sines.items():
            each[target] = (each[target] + each[sine]) / self.transforms.warps[target].radians_per_unit ** 2
        return torch.stack(each[: self.num_targets], dim=-1)

    def target_variance(self) -> Tensor:
        """Return the variance (t,) of each target over the training rows."""
        of_blends = torch.stack([blend.blend.mixing.target_variance for blend in self.blends])
        return self.for_targets(of_blends @ self.squares + self.cut)

    def block_rows(self, portable: bool = False) -> int:
        return min(2**22 // len(self.shift), *(blend.block_rows(portable) for blend in self.blends))

    def forecasts(self, x: Tensor) -> list[Forecast]:
        features = self.transforms.inputs(x)
        return [blend.forecast(features) for blend in self.blends]

    def is_far(self, x: Tensor) -> np.ndarray:
        """Return whether each point is far from the rows of the first component."""
        return self.blends[0].is_far(self.transforms.inputs(x))

    def predictive(self, parts: Components, latent: bool, noise_std: Tensor | None = None) -> Predictive:
        """The distribution of y, with any known noise added, or of f if `latent`."""
        if self.likelihood is not None:
            mean, variance, noise, widening = (part[:, 0] for part in parts)
            moments = Moments(mean, variance, torch.zeros_like(variance), noise)
            outcome = outcome_of(self.likelihood, moments, relu(1 - widening / variance))
            return outcome.noise_free if latent else outcome
        warps = self.transforms.warps
        mean = self.shift + parts.mean @ self.loadings
        variance = parts.latent_variance @ self.squares + self.cut
        if not latent:
            variance = variance + parts.noise @ self.noise_squares
        widening = self.for_targets(parts.widening @ self.squares)
        if self.transforms.sines:
            mean, variance = self._with_directions(mean, variance)
        # One target has no axis. ONNX refuses to squeeze one that is longer.
        each = 0 if self.num_targets == 1 else slice(None)
        mean, variance, widening = mean[:, each], variance[:, each], widening[:, each]
        if noise_std is not None and not latent:
            variance = variance + by_target(
                warps, Warp.known_variance, noise_std, by_target(warps, Warp.inverse, mean)
            )
        usual = relu(1 - widening / variance)
        curves = None if latent or self.curves is None else self.curves[each]
        return self.transforms.predictive(mean, sqrt(variance), warps, usual, curves)

    def _with_directions(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Convert the means and variances (n, modelled columns) to those of the targets, (n, t)."""
        means = list(mean.unbind(1))
        variances = list(variance.unbind(1))
        for target, sine in self.transforms.sines.items():
            warp = self.transforms.warps[target]
            vector = means[target], means[sine]
            means[target] = direction(warp, *vector)
            variances[target] = variance_of_direction(warp, *vector, variances[target] + variances[sine])
        return torch.stack(means[: self.num_targets], 1), torch.stack(variances[: self.num_targets], 1)

    def to_directions(self, forecasts: list[Forecast], latent: bool) -> tuple[Tensor, Tensor]:
        """Return the targets' means (n, t), and a linear map from the modelled columns' errors to theirs.

        The map is (n, modelled columns, t). An angle's error is the part of the error of its cosine and sine
        that lies along the circle, scaled to have the variance that `predictive` gives.
        """
        parts = Components.of(forecasts)
        mean = self.shift + parts.mean @ self.loadings
        variance = parts.latent_variance @ self.squares + (0 if latent else parts.noise @ self.noise_squares)
        target_mean, target_variance = self._with_directions(mean, variance)
        gains = torch.eye(len(self.shift), self.num_targets).to(mean).repeat(len(mean), 1, 1)
        for target, sine in self.transforms.sines.items():
            radians = target_mean[:, target] * self.transforms.warps[target].radians_per_unit
            tangent = torch.stack([-radians.sin(), radians.cos()], dim=1)
            along_tangent = (tangent.square() * variance[:, [target, sine]]).sum(1)
            scale = (target_variance[:, target] / along_tangent).sqrt()
            gains[:, [target, sine], target] = scale[:, None] * tangent
        return target_mean, gains

    def predict(self, x: Tensor, latent: bool = False, noise_std: Tensor | None = None) -> Predictive:
        return self.predictive(Components.of(self.forecasts(x)), latent, noise_std)

    def noise(self, forecasts: list[Forecast]) -> Tensor:
        """The variance (n, t) that a new observation adds to f."""
        return self.for_targets(self._noise_of_columns(forecasts))

    def _noise_of_columns(self, forecasts: list[Forecast]) -> Tensor:
        return torch.stack([forecast.moments.noise for forecast in forecasts], dim=1) @ self.noise_squares

    def covariance(self, x: Tensor, latent: bool, smooth: bool) -> Tensor:
        """Of each target between the rows, (n, n, t)."""
        forecasts, x = self.forecasts(x), self.transforms.inputs(x)
        _, point = x.unique(dim=0, return_inverse=True)
        total = (point[:, None] == point)[:, :, None] * self.cut
        for blend, forecast, squares in zip(self.blends, forecasts, self.squares, strict=True):
            total.addcmul_(blend.covariance(x, forecast, smooth)[:, :, None], squares)
        if not latent:
            total.diagonal().add_(self._noise_of_columns(forecasts).T)
        if self.transforms.sines:
            _, gains = self.to_directions(forecasts, latent)
            return torch.einsum("ijc,ict,jct->ijt", total, gains, gains)
        return total

    def without_jumps(self, around: Tensor | None) -> "ModelPosterior":
        around = None if around is None else self.transforms.inputs(around)
        return replace(self, blends=[blend.without_jumps(around) for blend in self.blends])
