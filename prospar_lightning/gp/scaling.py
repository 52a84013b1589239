"""The user's units, kept in float64 so that timestamps near 1e9 and lengths near 1e-9 both work."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

# Standardised inputs stop here. All kernels vanished long before, and squares still fit in float32.
FARTHEST = 1e6


class Float64Module(nn.Module):
    """Follows a model to another device, but not to another precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda tensor: tensor.to(fn(tensor).device), recurse)


class Scaling(Float64Module):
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
        scaling = cls(x.shape[1])
        scaling.fit(x, x.new_zeros(1))
        return scaling

    def fit(self, x: Tensor, y: Tensor) -> None:
        self.x_shift, x_scale = _moments(x.double())
        self.x_gain = torch.where(x_scale > 0, 1 / x_scale, 0)  # a constant input is ignored
        self.y_shift, y_scale = _moments(y.double())
        self.y_scale = torch.where(
            y_scale > 0, y_scale, 1e-9 * torch.where(self.y_shift == 0, 1, self.y_shift.abs())
        )

    def fit_without_shift(self, x: Tensor, y: Tensor) -> None:
        """Fit the scaling, but leave the targets' zero where it is. Their unit is their root mean square."""
        self.fit(x, y)
        self.y_scale = torch.hypot(self.y_scale, self.y_shift)
        self.y_shift = torch.zeros_like(self.y_shift)

    def without_shift(self) -> Self:
        """A copy that leaves the targets' zero where it is."""
        scaling = copy.deepcopy(self)
        scaling.y_shift.zero_()
        return scaling

    def inputs(self, x: Tensor) -> Tensor:
        return ((x.double() - self.x_shift) * self.x_gain).clamp(-FARTHEST, FARTHEST)

    def targets(self, y: Tensor) -> Tensor:
        return (y.double() - self.y_shift) / self.y_scale


def _drop_calibration(_: nn.Module, state: dict[str, Tensor], prefix: str, *__: object) -> None:
    """The state of a plain ProSparGP from release 0.1 has these two entries, always at their defaults."""
    for name in ("calibration", "trusted"):
        state.pop(prefix + name, None)


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and spread, exactly zero for a constant, and free of overflow for any magnitude."""
    low, span = values.amin(0), values.amax(0) - values.amin(0)
    unit = (values - low) / torch.where(span > 0, span, 1)
    return low + span * unit.mean(0), span * unit.std(0, correction=0)
