"""All that lies between a table's rows and the members."""

from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.auto.transforms.inputs import Cycle, InputTransform
from prospar_lightning.checkpoint.compat.predictive import PREDICTIVES
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.warps import IDENTITY, Warp, by_target


@dataclass(frozen=True)
class Transforms:
    inputs: InputTransform
    warps: list[Warp] = field(default_factory=lambda: [IDENTITY])  # one for all targets, or one for each
    mean_weight: float = 1.0  # only weights relative to it count
    # The class of the model's predictions. Only a model of an earlier release has another.
    predictive: type[Predictive] = Predictive

    def observed(
        self, x: Tensor, y: Tensor, noise_std: Tensor | None, weight: Tensor | None = None
    ) -> Observations:
        known = (
            torch.zeros_like(y)
            if noise_std is None
            else by_target(self.warps, Warp.known_variance, noise_std, y)
        )
        if any(warp.doubt for warp in self.warps):
            known = known + by_target(
                self.warps, lambda warp, own: warp.on_bound(own).double() * warp.doubt, y
            )
        relative = None if weight is None else weight / self.mean_weight
        return Observations(self.inputs(x), by_target(self.warps, Warp.__call__, y), known, relative)

    def as_entry(self) -> dict[str, Any]:
        entry = asdict(self)
        entry["inputs"]["cycles"] = list(map(list, self.inputs.cycles))
        return entry | {
            "warps": [warp._asdict() for warp in self.warps],
            "predictive": self.predictive.__name__,
        }

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> "Transforms":
        inputs = entry["inputs"] | {"cycles": [Cycle(*cycle) for cycle in entry["inputs"]["cycles"]]}
        warps = [Warp(**warp) for warp in entry["warps"]]
        return cls(InputTransform(**inputs), warps, entry["mean_weight"], PREDICTIVES[entry["predictive"]])
