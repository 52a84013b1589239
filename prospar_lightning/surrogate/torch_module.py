"""A trained model as a torch module, for `Surrogate.as_module` and for the exports."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from prospar_lightning.auto.blend.outputs import Components, ModelPosterior
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.func_transforms import is_transforming, outside_transforms


def for_export(posterior: ModelPosterior, onnx: bool) -> ModelPosterior:
    """Return an equivalent posterior that uses only tensor operations, so that it can be traced.

    `onnx` says that the trace will be converted to ONNX. The model behind the given posterior may be changed.
    """
    blends = [
        replace(blend, members={name: member.for_export(onnx) for name, member in blend.members.items()})
        for blend in posterior.blends
    ]
    return replace(posterior, blends=blends)


class SurrogateModule(nn.Module):
    """A module that maps inputs (..., d) to the mean and the standard deviation of a new observation.

    The model inside is frozen, and stays in float64 whatever precision this module is cast to.
    """

    def __init__(self, posterior: ModelPosterior) -> None:
        super().__init__()
        self.posterior = copy.deepcopy(posterior)
        self.model = self.posterior.model
        self._traceable: ModelPosterior | None = None
        # The posterior caches factorisations of the model's parameters, which go stale when a state is
        # loaded.
        self.register_load_state_dict_post_hook(SurrogateModule._factorize_again)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation at x (..., d), each (...) or (..., t)."""
        inputs = len(self.posterior.transforms.inputs.levels)
        if x.ndim == 0 or x.shape[-1] != inputs:
            raise ProSparError(f"x has shape {tuple(x.shape)}; it must be (..., {inputs}).")
        rows = x.reshape(-1, inputs).double()
        if torch.compiler.is_compiling() or is_transforming():
            mean, std = self._traced_prediction(rows)
        else:
            prediction = self.posterior.predict(rows)
            mean = prediction.mean
            std = prediction.std
        shape = (*x.shape[:-1], *mean.shape[1:])
        dtype = x.dtype if x.is_floating_point() else torch.float64
        return mean.reshape(shape).to(dtype), std.reshape(shape).to(dtype)

    def _traced_prediction(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Predict at `rows` (n, d) by tensor operations alone, for `torch.compile` and `torch.func`.

        The usual prediction may search for neighbours in compiled code, which those cannot follow.
        """
        if self._traceable is None:
            with outside_transforms():
                self._traceable = for_export(self.posterior, onnx=False)
        return predict_in_one_block(self._traceable, rows)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let `.to`, `.cuda` and the like move the model to another device, but not change its precision."""
        device = fn(self.model.support.box).device
        if device != self.model.support.box.device:
            self.model.to(device)
            self._factorize_again()
        return self

    def _factorize_again(self, *_: Any) -> None:
        """Rebuild the posterior, after the model's tensors have been replaced or moved."""
        self.posterior = self.model.posterior()
        self._traceable = None


def predict_in_one_block(posterior: ModelPosterior, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the predicted mean and standard deviation of an observation at the query points x (n, d).

    All points are predicted at once, with no loop that depends on n, so that torch can trace the computation
    for export or compilation.
    """
    features = posterior.transforms.inputs(x)
    components = Components.of([blend.predict_block(features) for blend in posterior.blends])
    prediction = posterior.predictive(components, latent=False)
    return prediction.mean, prediction.std
