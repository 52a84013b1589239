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
    """Return the name under which a member (one model in a blend) is stored, such as "deep" or "deep:2".

    `recipe` names the member's configuration. `component` is the index of the target or principal component
    that it models, and is left out of the name if it is 0.
    """
    return f"{recipe}:{component}" if component else recipe


def recipe_of(name: str) -> str:
    """Return the recipe (the configuration's name) in the `name` of a model: "deep" for "deep:2"."""
    return name.partition(":")[0]


def component_of(name: str) -> int:
    """Return the index of the target or principal component that the model called `name` predicts.

    The index follows a colon: it is 2 for "deep:2", and 0 for "deep".
    """
    return int(name.partition(":")[2] or 0)


class Model(Members):
    """The whole model of the automatic fit: its Gaussian processes, and their links to the user's table.

    Each component (a target, or a principal component of many targets) is modelled by a blend, which is a
    weighted average of Gaussian processes called members. A member's name, such as "deep:2", gives its
    configuration and its component.

    Args:
        support: The record of where the training inputs lie.
        basis: The linear map between the components and the targets.
        transforms: The transforms of the table's inputs and targets.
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
        """Build an untrained model of the right sizes, into which a checkpoint's state can be loaded.

        `members` gives the type and the sizes of each Gaussian process by name, as `architecture` returns
        them.
        """
        model = cls(support, basis, transforms)
        for name, architecture in members.items():
            sizes = {key: value for key, value in architecture.items() if key != "kind"}
            kind = member_class(architecture["kind"])
            model.add(name, kind.empty(transforms.inputs.categories, model.sibling(recipe_of(name)), **sizes))
        return model

    def sibling(self, recipe: str) -> Member | None:
        """Return the first Gaussian process with the configuration named `recipe`, or None if there is none.

        It may model any target or principal component. A new GP with that configuration is given this one, so
        that the two can share what they have in common.
        """
        return next((member for name, member in self.members.items() if recipe_of(name) == recipe), None)

    def architecture(self) -> dict[str, dict[str, Any]]:
        """Return each Gaussian process's type and sizes by name, from which the model can be rebuilt."""
        return {name: member.architecture() for name, member in self.members.items()}

    def blend(self, component: int, only: Collection[str] | None = None) -> Blend:
        """Return the blend (weighted average of GPs) for the target or principal component with this index.

        It shares its parameters with this model. If `only` is given, it holds only the GPs with those names.
        """
        blend = Blend(self.support, self.mixings[component])
        for name, member in self.members.items():
            if component_of(name) == component and (only is None or name in only):
                blend.add(name, member, self.shares[name])
        return blend

    def blends(self) -> list[Blend]:
        """Return the blends (weighted averages of GPs) of all targets or principal components, in order."""
        return [self.blend(component) for component in range(len(self.mixings))]

    def frozen_posterior(self) -> "ModelPosterior":
        """Return a posterior to predict with during training, made from float64 copies of the model's GPs."""
        return self.posterior({name: self.members[name].frozen().posterior() for name in self.weights()})

    def posterior(self, members: Mapping[str, Posterior] | None = None) -> "ModelPosterior":
        """Return an object that predicts all the targets with this model.

        `members` may give the posteriors of its Gaussian processes, by name. Otherwise they are computed.
        """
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
    """The predictions at n points of all components (targets, or principal components of many targets).

    Each component is predicted by a blend, a weighted average of GPs. `mean` is (n, components), and the
    other fields are (n, blends). The two sizes differ if the last blend serves several components. `widening`
    is the part of the variance that is due to the distance from the training data.
    """

    mean: Tensor
    latent_variance: Tensor
    noise: Tensor
    widening: Tensor

    @classmethod
    def of(cls, forecasts: list[BlendPrediction]) -> "Components":
        """Stack `forecasts`, the predictions of the separate targets or principal components, as columns."""
        each = ((f.moments.mean, f.moments.latent_variance, f.moments.noise, f.widening) for f in forecasts)
        return cls._make(map(side_by_side, zip(*each, strict=True)))


@dataclass(frozen=True)
class ModelPosterior:
    """A fitted model that is ready to predict its t targets.

    In the methods, x is (n, d), in float64 and the user's units. With several targets, results have a last
    axis for them. The *modelled columns* are the targets after their warps (transforms such as the
    logarithm), with each angle replaced by its cosine and its sine.

    Those columns are linear in independent *components*, each of which is a standardised column or a
    principal component of many, and is predicted by a blend (a weighted average of GPs). The variance that
    the principal components leave out counts as part of the noise-free function f, and is independent from
    point to point.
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
        """Return a posterior that predicts only the target with this index, and skips unneeded GPs."""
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
        """Return a copy of this posterior that takes inputs that are already transformed into features."""
        return replace(
            self,
            transforms=replace(self.transforms, inputs=InputTransform(self.transforms.inputs.categories)),
        )

    def of_modelled_columns(self) -> "ModelPosterior":
        """Return a copy of this posterior whose inputs and outputs match the transformed training rows.

        It takes inputs that are already transformed into features. For a target that is an angle, it predicts
        the cosine and the sine as two outputs.
        """
        posterior = self.of_features()
        if not self.transforms.sines:
            return posterior
        return replace(posterior, transforms=posterior.transforms.of_modelled_columns(), curves=None)

    @property
    def num_targets(self) -> int:
        return len(self.shift) - len(self.transforms.sines)

    @property
    def components_of_blends(self) -> list[int]:
        """How many components (targets or principal components) each blend of GPs predicts.

        The number is 1 for every blend but the last, which may predict several minor principal components.
        """
        return [1] * (len(self.blends) - 1) + [len(self.loadings) - len(self.blends) + 1]

    def for_targets(self, variances: Tensor) -> Tensor:
        """Convert variances (..., modelled columns) to those of the t targets, (..., t).

        The two differ only for a target that is an angle, which is modelled as two columns, its cosine and
        its sine. It gets the sum of their variances, in its own units. That is right for small variances.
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
        """Return how many query points to predict at once, so that the memory used stays small.

        The number holds for the compiled Numba code or, if `portable`, for plain torch.
        """
        return min(2**22 // len(self.shift), *(blend.block_rows(portable) for blend in self.blends))

    def forecasts(self, x: Tensor) -> list[BlendPrediction]:
        """Return the prediction of each blend of GPs at the points x (n, d), which are in the user's units.

        A blend models one target or principal component, and its prediction is on the scale on which that is
        modelled. `predict` returns the targets in the user's units.
        """
        features = self.transforms.inputs(x)
        return [blend.forecast(features) for blend in self.blends]

    def is_far(self, x: Tensor) -> np.ndarray:
        """Return whether each of the points x (n, d) is far from the training data, as a mask (n,).

        The Gaussian processes of the first target or principal component decide for all.
        """
        return self.blends[0].is_far(self.transforms.inputs(x))

    def predictive(self, parts: Components, latent: bool, noise_std: Tensor | None = None) -> Predictive:
        """Return the targets' predictive distribution, from the predictions `parts` of their components.

        A component is a standardised target, or a principal component of many. The distribution is that of
        the noise-free function if `latent`, and otherwise that of a new observation. `noise_std`, which is
        (n,) or (n, t) in the user's units, is known noise to add to the latter.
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
        """Replace the predicted cosine and sine of each target that is an angle by the angle itself.

        `mean` and `variance` are (n, t + angles), with the sines last. Returns the t targets' means and
        variances, each (n, t).
        """
        means = list(mean.unbind(1))
        variances = list(variance.unbind(1))
        for target, sine in self.transforms.sines.items():
            warp = self.transforms.warps[target]
            vector = means[target], means[sine]
            means[target] = direction(warp, *vector)
            variances[target] = variance_of_direction(warp, *vector, variances[target] + variances[sine])
        return torch.stack(means[: self.num_targets], 1), torch.stack(variances[: self.num_targets], 1)

    def to_directions(self, forecasts: list[BlendPrediction], latent: bool) -> tuple[Tensor, Tensor]:
        """Return the targets' means (n, t), and a linear map from errors in cosine and sine to angles.

        A target that is an angle is modelled as two columns, its cosine and its sine, and the map turns draws
        and covariances of the columns into those of the targets. It is (n, modelled columns, t), and is the
        identity for other targets. `forecasts` are the predictions of the model's blends of GPs at n points.

        An angle's error is the part of the error of its cosine and sine that lies along the circle. It is
        scaled to have the angle's predictive variance, which includes the noise unless `latent`.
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
        """Return the predictive distribution of the targets at the points x (n, d), in the user's units.

        It is that of the noise-free function if `latent`, and otherwise that of a new observation.
        `noise_std`, which is (n,) or (n, t), is the standard deviation of known noise to add to the latter.
        """
        return self.predictive(Components.of(self.forecasts(x)), latent, noise_std)

    def noise(self, forecasts: list[BlendPrediction]) -> Tensor:
        """Return the variance (n, t) of the observation noise of each target, on its transformed scale.

        `forecasts` are the predictions at n points that the method `forecasts` returns.
        """
        return self.for_targets(self._noise_of_columns(forecasts))

    def _noise_of_columns(self, forecasts: list[BlendPrediction]) -> Tensor:
        """Return the noise variances (n, modelled columns) that the predictions `forecasts` imply.

        The modelled columns are the transformed targets, with an angle's cosine and sine as two columns.
        """
        return torch.stack([forecast.moments.noise for forecast in forecasts], dim=1) @ self.noise_squares

    def covariance(self, x: Tensor, latent: bool, smooth: bool) -> Tensor:
        """Return each target's posterior covariance between the points x (n, d), as (n, n, t).

        It is on the scale on which the target is modelled, such as its logarithm, and includes the noise
        unless `latent`. If `smooth`, the variance that the inducing points leave unexplained is correlated
        between nearby points, and otherwise it is independent from point to point.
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
        """Return a version of this posterior whose predictions are continuous in the inputs.

        A product of experts uses only a few of its local GPs at each point, and jumps where that choice
        changes. In the returned posterior, every point uses those that the points `around` (m, d) use, so it
        is accurate near them. If `around` is None, all are used.
        """
        around = None if around is None else self.transforms.inputs(around)
        return replace(self, blends=[blend.without_jumps(around) for blend in self.blends])
