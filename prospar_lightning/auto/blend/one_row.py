"""A fast prediction at one point, for optimisers and samplers that call a model millions of times.

`surrogate/loaded.py` uses it. It works in floats and NumPy arrays, because one operation on a tensor costs as
much as dozens on a float.
"""

from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.auto.blend.outputs import Components, ModelPosterior
from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.gp.elementwise import plain
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM


class OneRow:
    """A fast callable that gives a fitted model's mean and standard deviation at a single query point.

    It works in floats and NumPy arrays, which for one point are much quicker than tensors.
    """

    def __init__(self, posterior: ModelPosterior) -> None:
        self.blends = [
            (blend.mixture(plain), [member.one_row() for member in blend.members.values()])
            for blend in posterior.blends
        ]
        self.support = posterior.model.support
        self.sites = posterior.blends[0].sites
        self.low, self.high = plain(self.support.box)
        arrays = {
            name: plain(getattr(posterior, name))
            for name in ("shift", "loadings", "squares", "noise_squares", "cut")
        }
        self.outputs = replace(posterior, curves=None, **arrays)
        self.curves = posterior.curves
        # Only the identity and the logarithm can be undone in plain numbers.
        self.needs_tensors = posterior.transforms.warps not in ([IDENTITY], [LOGARITHM])
        # Without sites or gaps, all points within the range have the same novelty, so it is computed once.
        alike = not len(self.sites) and not self.support.num_gap_columns
        self.inside = self._novelty(self.low[None]) if alike else None

    def _novelty(self, x: np.ndarray) -> Novelty:
        """Measure how unlike the training rows the point x (1, features) is, as floats and NumPy arrays."""
        return Novelty._make(plain(part[0]) for part in self.support(torch.from_numpy(x), self.sites))

    def __call__(self, x: np.ndarray, latent: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation, each (1,) or (1, t), at the float64 point x (1, d).

        They are those of the noise-free function if `latent`, and otherwise those of a new observation.
        """
        inputs = self.outputs.transforms.inputs
        if not inputs.is_identity:
            x = inputs(torch.from_numpy(x)).numpy()
        if self.inside and ((self.low <= x) & (x <= self.high)).all():
            novelty = self.inside
        else:
            novelty = self._novelty(x)
        forecasts = [
            mixture.forecast([predict(x) for predict in members], novelty) for mixture, members in self.blends
        ]
        with np.errstate(over="ignore", invalid="ignore"):
            prediction = self.outputs.predictive(Components.of(forecasts), latent)
            if self.needs_tensors:
                parts = prediction.location, prediction.scale, prediction.usual
                location, scale, usual = map(torch.as_tensor, parts)
                curve = None if latent or self.curves is None else self.curves.squeeze(0)
                prediction = prediction._replace(location=location, scale=scale, usual=usual, curve=curve)
            return np.asarray(prediction.mean), np.asarray(prediction.std)
