"""The whole fitted model, which has a blend of Gaussian processes for each component of the targets.

A component is a target, or a principal component of many targets (see `Basis`). `Model` holds what is trained
and stored. `ModelPosterior` turns the components' predictions into those of the targets, and is what
`surrogate/` predicts with.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from prospar_lightning.auto.blend.blend import Blend, BlendPosterior, Members, Mixing
from prospar_lightning.auto.blend.mixture import BlendPrediction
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
    """Return the name of the member with this recipe for this component, such as "deep" or "deep:2"."""
    return f"{recipe}:{component}" if component else recipe


def recipe_of(name: str) -> str:
    """Return the recipe in a name that `member_name` made."""
    return name.partition(":")[0]


def component_of(name: str) -> int:
    """Return the number of the component in a name that `member_name` made."""
    return int(name.partition(":")[2] or 0)


class Model(Members):
    """The Gaussian processes for all components, with the transforms that link them to the user's table.

    Each Gaussian process is a member of one component's blend, and is named by `member_name`.
    """

    def __init__(self, support: Support, basis: Basis, transforms: Transforms) -> None:
        super().__init__(support)
        self.basis = basis
        self.transforms = transforms
        self.mixings: Any = nn.ModuleList(Mixing() for _ in basis.squares())

    @classmethod
    def empty(
        cls, transforms: Transforms, members: dict[str, dict[str, Any]], support: Support, basis: Basis
    ) -> "Model":
        """Build an untrained model, ready to load a state. `members` is what `architecture` returned."""
        model = cls(support, basis, transforms)
        for name, architecture in members.items():
            sizes = {key: value for key, value in architecture.items() if key != "kind"}
            kind = member_class(architecture["kind"])
            model.add(name, kind.empty(transforms.inputs.categories, model.sibling(recipe_of(name)), **sizes))
        return model

    def sibling(self, recipe: str) -> Member | None:
        """Return the first member that has this recipe, for any component, or None if there is none."""
        return next((member for name, member in self.members.items() if recipe_of(name) == recipe), None)

    def architecture(self) -> dict[str, dict[str, Any]]:
        """Return each member's kind and sizes as plain values, from which `empty` rebuilds the model."""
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
        """Return the posterior of float64 copies of the members, for a model that is still training."""
        return self.posterior({name: self.members[name].frozen().posterior() for name in self.weights()})

    def posterior(self, members: Mapping[str, Posterior] | None = None) -> "ModelPosterior":
        """Return the posterior of the whole model. `members` may give the members' posteriors, by name."""
        basis = self.basis
        blends = [blend.posterior(members) for blend in self.blends()]
        # A sum of many components is nearly normal, so compressed targets need no measured shape of errors.
        curves = None if basis.compressed else torch.stack([mixing.curve for mixing in self.mixings])
        if curves is not None and self.transforms.sines:
            # The errors of an angle's cosine and sine say little about the shape of the angle's errors.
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
    """The predictions of all blends at n points, side by side.

    `mean` is (n, components), and the other fields are (n, blends). The two sizes differ if the last blend
    serves several components.
    """

    mean: Tensor
    latent_variance: Tensor
    noise: Tensor
    widening: Tensor

    @classmethod
    def of(cls, forecasts: list[BlendPrediction]) -> "Components":
        """Gather the predictions of the blends, given one `BlendPrediction` for each."""
        each = ((f.moments.mean, f.moments.latent_variance, f.moments.noise, f.widening) for f in forecasts)
        return cls._make(map(side_by_side, zip(*each, strict=True)))


@dataclass(frozen=True)
class ModelPosterior:
    """A fitted model that is ready to predict its t targets.

    In the methods, x is (n, d), in float64 and the user's units. With several targets, results have a last
    axis for them. The *modelled columns* are the warped targets, with each angle replaced by its cosine and
    its sine (see `Transforms`).

    The components are independent. The variance that compression cut off counts as part of f, and is
    independent from point to point.
    """

    model: Model
    blends: list[BlendPosterior]
    shift: Tensor  # (modelled columns,), as in `Basis`
    loadings: Tensor  # (components, modelled columns), as in `Basis`
    squares: Tensor  # (blends, modelled columns), the factors on the latent variances; see `Basis.squares`
    noise_squares: Tensor  # the same for the noise variances
    cut: Tensor  # (modelled columns,), the variance that compression cut off
    curves: Tensor | None  # (t, knots), the shape of each target's errors, as in `Predictive`
    transforms: Transforms
    likelihood: Likelihood | None  # None for Gaussian noise. Any other model has one target.

    def only(self, target: int) -> "ModelPosterior":
        """Return the posterior of one target, without the components that do not contribute to it."""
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
        """Return a posterior whose x is the transformed features, rather than the table's inputs."""
        return replace(
            self,
            transforms=replace(self.transforms, inputs=InputTransform(self.transforms.inputs.categories)),
        )

    def of_modelled_columns(self) -> "ModelPosterior":
        """Return a posterior whose x is the features, and that predicts each angle's cosine and sine."""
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
        """Convert variances (..., modelled columns) to those of the targets, (..., t).

        An angle gets the sum for its cosine and its sine, in its own units. That is right for small
        variances.
        """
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
        """Return how many rows to predict at once, with compiled kernels or, if `portable`, without."""
        return min(2**22 // len(self.shift), *(blend.block_rows(portable) for blend in self.blends))

    def forecasts(self, x: Tensor) -> list[BlendPrediction]:
        """Return each blend's prediction at the points x."""
        features = self.transforms.inputs(x)
        return [blend.forecast(features) for blend in self.blends]

    def is_far(self, x: Tensor) -> np.ndarray:
        """Return whether each point is far from the rows of the first component."""
        return self.blends[0].is_far(self.transforms.inputs(x))

    def predictive(self, parts: Components, latent: bool, noise_std: Tensor | None = None) -> Predictive:
        """Combine the predictions of the components into the predictive distribution of the targets.

        The distribution is that of the noise-free f if `latent`, and otherwise that of a new observation.
        `noise_std`, which is (n,) or (n, t) in the user's units, is known noise to add to the latter.
        """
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
        # A single target gets no axis of its own. This uses an index, because ONNX refuses to squeeze an axis
        # that is longer than 1.
        each = 0 if self.num_targets == 1 else slice(None)
        mean = mean[:, each]
        variance = variance[:, each]
        widening = widening[:, each]
        if noise_std is not None and not latent:
            median = by_target(warps, Warp.inverse, mean)
            variance = variance + by_target(warps, Warp.known_variance, noise_std, median)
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

    def to_directions(self, forecasts: list[BlendPrediction], latent: bool) -> tuple[Tensor, Tensor]:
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
        """Return the predictive distribution at the points x. See `predictive` for the other arguments."""
        return self.predictive(Components.of(self.forecasts(x)), latent, noise_std)

    def noise(self, forecasts: list[BlendPrediction]) -> Tensor:
        """Return the noise variance (n, t) that a new observation adds to f, given the blends' forecasts."""
        return self.for_targets(self._noise_of_columns(forecasts))

    def _noise_of_columns(self, forecasts: list[BlendPrediction]) -> Tensor:
        """Return the noise variance of each modelled column, (n, modelled columns)."""
        return torch.stack([forecast.moments.noise for forecast in forecasts], dim=1) @ self.noise_squares

    def covariance(self, x: Tensor, latent: bool, smooth: bool) -> Tensor:
        """Return each target's covariance between the points x, (n, n, t), on the warped scale.

        It includes the noise unless `latent`. If `smooth`, no variance of a blend's f is independent from
        point to point.
        """
        forecasts = self.forecasts(x)
        features = self.transforms.inputs(x)
        _, point = features.unique(dim=0, return_inverse=True)
        total = (point[:, None] == point)[:, :, None] * self.cut
        for blend, forecast, squares in zip(self.blends, forecasts, self.squares, strict=True):
            total.addcmul_(blend.covariance(features, forecast, smooth)[:, :, None], squares)
        if not latent:
            total.diagonal().add_(self._noise_of_columns(forecasts).T)
        if self.transforms.sines:
            _, gains = self.to_directions(forecasts, latent)
            return torch.einsum("ijc,ict,jct->ijt", total, gains, gains)
        return total

    def without_jumps(self, around: Tensor | None) -> "ModelPosterior":
        """Return a posterior that is continuous everywhere, and accurate near the points `around` (m, d)."""
        around = None if around is None else self.transforms.inputs(around)
        return replace(self, blends=[blend.without_jumps(around) for blend in self.blends])
