"""Converts between the user's units and the standardised units in which the models work.

Each model keeps a `Scaling`. It is in float64, so that timestamps near 1e9 and lengths near 1e-9 both work.
"""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

# Standardised inputs are clamped to this size. Every kernel is zero long before it, and its square still fits
# in float32.
FARTHEST = 1e6


class Float64Module(nn.Module):
    """A module whose tensors follow a model to another device, but keep their own precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda tensor: tensor.to(fn(tensor).device), recurse)


class Scaling(Float64Module):
    """Standardises the inputs as (x − x_shift) × x_gain, and the targets as (y − y_shift) / y_scale."""

    x_shift: Tensor
    x_gain: Tensor
    y_shift: Tensor
    y_scale: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.register_buffer("x_shift", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("x_gain", torch.ones(inputs, dtype=torch.float64))
        self.register_buffer("y_shift", torch.zeros((), dtype=torch.float64))
        self.register_buffer("y_scale", torch.ones((), dtype=torch.float64))
        self.register_load_state_dict_pre_hook(_drop_calibration)

    @classmethod
    def of_inputs(cls, x: Tensor) -> Self:
        """Return a scaling that is fitted to the inputs x (n, d) alone, and is not meant for targets."""
        scaling = cls(x.shape[1])
        scaling.fit(x, x.new_zeros(1))
        return scaling

    def fit(self, x: Tensor, y: Tensor) -> None:
        """Set the shifts and scales from the means and standard deviations of x (n, d) and y (n,).

        A constant input gets a gain of zero, so that the model ignores it. A constant target gets a scale of
        1e-9 times its size, or of 1e-9 if it is zero.
        """
        self.x_shift, x_scale = _mean_and_std(x.double())
        self.x_gain = torch.where(x_scale > 0, 1 / x_scale, 0)
        self.y_shift, y_scale = _mean_and_std(y.double())
        scale_if_constant = 1e-9 * torch.where(self.y_shift == 0, 1, self.y_shift.abs())
        self.y_scale = torch.where(y_scale > 0, y_scale, scale_if_constant)

    def fit_without_shift(self, x: Tensor, y: Tensor) -> None:
        """Fit the standardisation to x (n, d) and y (n,), but do not centre the targets.

        They are only divided by their root mean square.
        """
        self.fit(x, y)
        self.y_scale = torch.hypot(self.y_scale, self.y_shift)
        self.y_shift = torch.zeros_like(self.y_shift)

    def without_shift(self) -> Self:
        """Return a copy that scales the targets by the same factor, but leaves their zero where it is."""
        scaling = copy.deepcopy(self)
        scaling.y_shift.zero_()
        return scaling

    def inputs(self, x: Tensor) -> Tensor:
        """Standardise the inputs x (n, d). The result is in float64, and is clamped to ±`FARTHEST`."""
        return ((x.double() - self.x_shift) * self.x_gain).clamp(-FARTHEST, FARTHEST)

    def targets(self, y: Tensor) -> Tensor:
        """Standardise the targets. The result is in float64."""
        return (y.double() - self.y_shift) / self.y_scale


def _drop_calibration(_: nn.Module, state: dict[str, Tensor], prefix: str, *__: object) -> None:
    """Remove the unused entries "calibration" and "trusted" from a `state_dict` that is about to be loaded.

    The state of a plain ProSparGP that release 0.1 saved has these entries, always at their defaults.
    """
    for name in ("calibration", "trusted"):
        state.pop(prefix + name, None)


def _mean_and_std(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the standard deviation along the first axis.

    The values are first mapped to [0, 1]. That gives a constant a standard deviation of exactly zero, and
    keeps the squares from overflowing at any magnitude.
    """
    low = values.amin(0)
    span = values.amax(0) - values.amin(0)
    unit = (values - low) / torch.where(span > 0, span, 1)
    return low + span * unit.mean(0), span * unit.std(0, correction=0)
