"""`Transforms`, which turns a table's rows into the features and targets that the models learn.

`choosing.py` chooses the transforms. They are applied to every training batch, and stored in the checkpoint
so that predictions can be put back into the user's units.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.auto.transforms.inputs import Cycle, InputTransform
from prospar_lightning.checkpoint.compat.predictive import PREDICTIVES
from prospar_lightning.gp.likelihoods import as_likelihood
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outcomes import LINKS
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.warps import IDENTITY, Warp, by_target


@dataclass(frozen=True)
class Transforms:
    """Turns a table's inputs into features, and its targets into the columns that are modelled.

    Each of the t targets has the modelled column at its own position, which holds its value after its warp (a
    transform such as the logarithm). For an angle, that column holds its cosine, and its sine follows after
    the first t.
    """

    inputs: InputTransform
    warps: list[Warp] = field(default_factory=lambda: [IDENTITY])  # one for all targets, or one for each
    mean_weight: float = 1.0  # the rows' mean weight, by which each weight is divided
    # The class of the model's predictions. Only a model of an earlier release has another.
    predictive: type[Predictive] = Predictive
    # The name of the likelihood. Unless it is Gaussian, the targets stay as they are, and the warp is its
    # link.
    likelihood: str = "gaussian"

    @property
    def is_gaussian(self) -> bool:
        return self.likelihood == "gaussian"

    def with_likelihood(self, name: str) -> "Transforms":
        """Return these transforms set up for the likelihood called `name`.

        For "gaussian" nothing changes. Any other likelihood's link function replaces the targets' transforms.
        """
        return self if name == "gaussian" else replace(self, warps=[LINKS[name]], likelihood=name)

    def latent_values(self, y: Tensor) -> Tensor:
        """Convert targets y to rough values of the latent function, for methods that assume normal errors.

        y holds the targets as the models see them, such as counts or classes under a likelihood that is not
        Gaussian. The result has the same shape.
        """
        return as_likelihood(self.likelihood).initial_latent(y)

    def with_warps(self, warps: list[Warp]) -> "Transforms":
        """Return a copy with these `warps` (transforms such as the logarithm), one for each target.

        If they are all equal, and not those of angles, only one is stored.
        """
        alike = len(set(warps)) == 1 and not warps[0].period
        return replace(self, warps=warps[:1] if alike else warps)

    def warp_of(self, target: int) -> Warp:
        """Return the warp (a transform such as the logarithm) of the target with this index."""
        return self.warps[target % len(self.warps)]

    @property
    def sines(self) -> dict[int, int]:
        """A map from the index of each target that is an angle to that of the column that holds its sine.

        An angle is modelled as two columns. Its cosine takes its own place, and the sines follow all targets.
        """
        angles = [target for target, warp in enumerate(self.warps) if warp.period]
        return {target: len(self.warps) + i for i, target in enumerate(angles)}

    def of_modelled_columns(self) -> "Transforms":
        """Return transforms that treat the cosine and the sine of each angle as two ordinary targets.

        Those two get the identity as their transform, and every target that is not an angle keeps its own.
        """
        warps = [IDENTITY if warp.period else warp for warp in self.warps]
        return replace(self, warps=warps + [IDENTITY] * len(self.sines))

    def modelled_names(self, targets: list[str]) -> list[str]:
        """Return the names of the columns that are modelled, given the names of the `targets`.

        An angle's name becomes "cos(name)", and "sin(name)" is added at the end. Other names are kept.
        """
        names = [f"cos({name})" if i in self.sines else name for i, name in enumerate(targets)]
        return names + [f"sin({targets[i]})" for i in self.sines]

    def observed(
        self, x: Tensor, y: Tensor, noise_std: Tensor | None, weight: Tensor | None = None
    ) -> Observations:
        """Return a batch of the table's rows as the models see them, with inputs and targets transformed.

        Args:
            x: The inputs, (n, d).
            y: The targets, (n,) or (n, t).
            noise_std: The standard deviation of any known noise, in the shape and the units of y.
            weight: The rows' weights, (n,), if they have any.
        """
        known = torch.zeros_like(y)
        if noise_std is not None:
            known = by_target(self.warps, Warp.known_variance, noise_std, y)
        if any(warp.doubt for warp in self.warps):
            bound_noise = by_target(self.warps, lambda warp, own: warp.on_bound(own).double() * warp.doubt, y)
            # A row on a bound gets further noise, unless the user has given its noise as zero.
            known = known + (bound_noise if noise_std is None else bound_noise * (noise_std > 0))
        if self.is_gaussian:
            y = by_target(self.warps, Warp.__call__, y)
        if self.sines:
            y, known = self._with_cosines_and_sines(y, known)
        relative = None if weight is None else weight / self.mean_weight
        return Observations(self.inputs(x), y, known, relative)

    def _with_cosines_and_sines(self, y: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """Replace each target that is an angle by its cosine, and append its sine as a further column.

        y holds the targets and `known` their known noise variances, each (n,) or (n, t). Both are returned as
        (n, t + angles). The cosine and the sine share the angle's known noise equally.
        """
        values = list(y.reshape(len(y), len(self.warps)).T)
        variances = list(known.reshape(len(y), len(self.warps)).T)
        for target in self.sines:
            radians_per_unit = self.warps[target].radians_per_unit
            radians = values[target] * radians_per_unit
            values[target] = radians.cos()
            values.append(radians.sin())
            variances[target] = variances[target] * radians_per_unit**2 / 2
            variances.append(variances[target])
        return torch.stack(values, dim=1), torch.stack(variances, dim=1)

    def as_entry(self) -> dict[str, Any]:
        """Return the transforms as plain values, for a checkpoint."""
        entry = asdict(self)
        entry["inputs"]["cycles"] = list(map(list, self.inputs.cycles))
        return entry | {
            "warps": [warp._asdict() for warp in self.warps],
            "predictive": self.predictive.__name__,
        }

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> "Transforms":
        """Rebuild the transforms from `entry`, the dict of plain values that a checkpoint stores for them."""
        inputs = entry["inputs"] | {"cycles": [Cycle(*cycle) for cycle in entry["inputs"]["cycles"]]}
        warps = [Warp(**warp) for warp in entry["warps"]]
        predictive = PREDICTIVES[entry["predictive"]]
        return cls(InputTransform(**inputs), warps, entry["mean_weight"], predictive, entry["likelihood"])
