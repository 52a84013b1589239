"""The prediction at one row, in plain numbers, for optimisers and samplers that ask millions of times."""

from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.auto.blend.outputs import Components, ModelPosterior
from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.gp.elementwise import plain
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM


class OneRow:
    def __init__(self, posterior: ModelPosterior) -> None:
        self.blends = [
            (blend.mixture(plain), [member.one_row() for member in blend.members.values()])
            for blend in posterior.blends
        ]
        self.support, self.sites = posterior.model.support, posterior.blends[0].sites
        self.low, self.high = plain(self.support.box)
        arrays = {
            name: plain(getattr(posterior, name))
            for name in ("shift", "loadings", "squares", "noise_squares", "cut")
        }
        self.outputs = replace(posterior, curves=None, **arrays)
        self.curves, self.needs_tensors = (
            posterior.curves,
            posterior.transforms.warps not in ([IDENTITY], [LOGARITHM]),
        )
        # Without sites or levels, all rows within the range are alike.
        alike = not len(self.sites) and not self.support.kinds_of_gap
        self.inside = self._novelty(self.low[None]) if alike else None

    def _novelty(self, x: np.ndarray) -> Novelty:
        return Novelty._make(plain(part[0]) for part in self.support(torch.from_numpy(x), self.sites))

    def __call__(self, x: np.ndarray, latent: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation, (1,) or (1, t), at x (1, d) in float64."""
        if not (inputs := self.outputs.transforms.inputs).is_identity:
            x = inputs(torch.from_numpy(x)).numpy()
        novelty = (
            self.inside if self.inside and ((self.low <= x) & (x <= self.high)).all() else self._novelty(x)
        )
        forecasts = [mixture.forecast([of(x) for of in members], novelty) for mixture, members in self.blends]
        with np.errstate(over="ignore", invalid="ignore"):
            prediction = self.outputs.predictive(Components.of(forecasts), latent)
            if self.needs_tensors:
                parts = prediction.location, prediction.scale, prediction.usual
                location, scale, usual = map(torch.as_tensor, parts)
                curve = None if latent or self.curves is None else self.curves.squeeze(0)
                prediction = prediction._replace(location=location, scale=scale, usual=usual, curve=curve)
            return np.asarray(prediction.mean), np.asarray(prediction.std)
