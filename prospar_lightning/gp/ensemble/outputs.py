"""The whole model: a blend for each component of the targets."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp.calibration.support import Support
from prospar_lightning.gp.elementwise import relu, sqrt
from prospar_lightning.gp.ensemble.blend import Blend, BlendPosterior, Members, Mixing
from prospar_lightning.gp.ensemble.mixture import Forecast
from prospar_lightning.gp.kinds import member_class
from prospar_lightning.gp.member import Member
from prospar_lightning.gp.moments import known_variance
from prospar_lightning.gp.posterior import WhiteNoise
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.transforms.basis import Basis


def member_name(recipe: str, component: int) -> str:
    return f"{recipe}:{component}" if component else recipe


def recipe_of(name: str) -> str:
    return name.partition(":")[0]


def component_of(name: str) -> int:
    return int(name.partition(":")[2] or 0)


class Model(Members):
    """The members of all components, each named by its recipe and its component."""

    def __init__(self, support: Support, basis: Basis) -> None:
        super().__init__(support)
        self.basis = basis
        self.mixings: Any = nn.ModuleList(Mixing() for _ in basis.loadings)

    @classmethod
    def empty(
        cls, categories: list[int], members: dict[str, dict[str, Any]], support: Support, basis: Basis
    ) -> "Model":
        """Of the given architecture, ready to load a state."""
        model = cls(support, basis)
        for name, architecture in members.items():
            sizes = {key: value for key, value in architecture.items() if key != "kind"}
            kind = member_class(architecture["kind"])
            model.add(name, kind.empty(categories, model.sibling(recipe_of(name)), **sizes))
        return model

    def sibling(self, recipe: str) -> Member | None:
        """The first member of this recipe."""
        return next((member for name, member in self.members.items() if recipe_of(name) == recipe), None)

    def architecture(self) -> dict[str, dict[str, Any]]:
        return {name: member.architecture() for name, member in self.members.items()}

    def blend(self, component: int) -> Blend:
        """A view of one component's members."""
        blend = Blend(self.support, self.mixings[component])
        for name, member in self.members.items():
            if component_of(name) == component:
                blend.add(name, member, self.shares[name])
        return blend

    def blends(self) -> list[Blend]:
        return [self.blend(component) for component in range(len(self.mixings))]

    def posterior(self) -> "ModelPosterior":
        basis, blends = self.basis, [blend.posterior() for blend in self.blends()]
        # A sum of many components is nearly normal.
        curves = None if basis.compressed else torch.stack([mixing.curve for mixing in self.mixings])
        return ModelPosterior(self, blends, basis.shift, basis.loadings, basis.cut, curves)


class Components(NamedTuple):
    """Each (n, k)."""

    mean: Tensor
    variance: Tensor
    widening: Tensor

    @classmethod
    def of_one(cls, forecast: Forecast, latent: bool) -> "Components":
        """Without the last axis."""
        moments = forecast.moments
        return cls(moments.mean, moments.latent_variance if latent else moments.variance, forecast.widening)

    @classmethod
    def of(cls, forecasts: list[Forecast], latent: bool) -> "Components":
        each = (cls.of_one(forecast, latent) for forecast in forecasts)
        return cls._make(torch.stack(part, dim=1) for part in zip(*each, strict=True))


@dataclass(frozen=True)
class ModelPosterior:
    """x is (n, d), in float64 and the user's units. With several targets, results have a last axis for them.

    Components are independent. What compression cut off counts as part of f, and differs from row to row.
    """

    model: Model
    blends: list[BlendPosterior]
    shift: Tensor
    loadings: Tensor
    cut: Tensor
    curves: Tensor | None

    def only(self, target: int) -> "ModelPosterior":
        """The posterior of one target, without the components that it has no part in."""
        used, one = self.loadings[:, target].nonzero()[:, 0], slice(target, target + 1)
        curves = None if self.curves is None else self.curves[one]
        blends = [self.blends[k] for k in used]
        return ModelPosterior(
            self.model, blends, self.shift[one], self.loadings[used, one], self.cut[one], curves
        )

    def target_variance(self) -> Tensor:
        """Of each target over the training rows."""
        return (
            torch.stack([blend.blend.mixing.target_variance for blend in self.blends])
            @ self.loadings.square()
            + self.cut
        )

    def block_rows(self, portable: bool = False) -> int:
        return min(2**22 // len(self.shift), *(blend.block_rows(portable) for blend in self.blends))

    def forecasts(self, x: Tensor) -> list[Forecast]:
        return [blend.forecast(x) for blend in self.blends]

    def predictive(
        self, parts: Components, logarithmic: bool, latent: bool, noise_std: Tensor | None = None
    ) -> Predictive:
        """The distribution of y, with any known noise added, or of f if `latent`."""
        squares = self.loadings**2
        # One target has no axis. ONNX refuses to squeeze one that is longer.
        each = 0 if len(self.shift) == 1 else slice(None)
        mean, variance = (
            (self.shift + parts.mean @ self.loadings)[:, each],
            (parts.variance @ squares + self.cut)[:, each],
        )
        if noise_std is not None and not latent:
            variance = variance + known_variance(noise_std, mean.exp() if logarithmic else None)
        usual = relu(1 - (parts.widening @ squares)[:, each] / variance)
        curves = None if latent or self.curves is None else self.curves[each]
        return Predictive(mean, sqrt(variance), logarithmic, usual, curves)

    def predict(
        self, x: Tensor, logarithmic: bool, latent: bool = False, noise_std: Tensor | None = None
    ) -> Predictive:
        return self.predictive(Components.of(self.forecasts(x), latent), logarithmic, latent, noise_std)

    def noise(self, forecasts: list[Forecast]) -> Tensor:
        """The variance (n, t) that a new observation adds to f."""
        return torch.stack([forecast.moments.noise for forecast in forecasts], dim=1) @ self.loadings.square()

    def covariance(self, x: Tensor, latent: bool, smooth: bool) -> Tensor:
        """Of each target between the rows, (n, n, t)."""
        forecasts = self.forecasts(x)
        _, point = x.unique(dim=0, return_inverse=True)
        total = (point[:, None] == point)[:, :, None] * self.cut
        for blend, forecast, squares in zip(self.blends, forecasts, self.loadings.square(), strict=True):
            total.addcmul_(blend.covariance(x, forecast, smooth)[:, :, None], squares)
        if not latent:
            total.diagonal().add_(self.noise(forecasts).T)
        return total

    def draws(self, x: Tensor, copies: Tensor, white: WhiteNoise, latent: bool, smooth: bool) -> Tensor:
        """(len(copies), draws, t), at the `copies` of distinct rows x."""
        forecasts = self.forecasts(x)
        each = [
            blend.draws(x, f, white, smooth)[copies] for blend, f in zip(self.blends, forecasts, strict=True)
        ]
        if not latent:
            each = [
                f + at.moments.noise[copies, None].sqrt() * white(len(copies))
                for f, at in zip(each, forecasts, strict=True)
            ]
        values = self.shift + torch.stack(each, dim=2) @ self.loadings
        if self.model.basis.compressed:
            values += (
                white(len(x) * len(self.cut)).view(len(x), len(self.cut), -1).mT[copies] * self.cut.sqrt()
            )
        return values

    def without_jumps(self, around: Tensor | None) -> "ModelPosterior":
        return replace(self, blends=[blend.without_jumps(around) for blend in self.blends])
