"""Gradients of predictions with respect to the inputs."""

import torch
from torch import Tensor

from prospar_lightning.auto.blend.outputs import Components, ModelPosterior


def gradients(posterior: ModelPosterior, x: Tensor, latent: bool) -> tuple[Tensor, Tensor]:
    """Of the mean and the standard deviation, each (n, d) or (n, d, t)."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()

        def along_inputs(values: Tensor) -> Tensor:
            if not values.requires_grad:
                return torch.zeros_like(x)
            (gradient,) = torch.autograd.grad(values.sum(), x, retain_graph=True, materialize_grads=True)
            return gradient

        parts = Components.of(posterior.forecasts(x))
        if posterior.num_targets == 1:
            prediction = posterior.predictive(parts, latent)
            return along_inputs(prediction.mean), along_inputs(prediction.std)
        # There may be thousands of targets, but only a few components to go backward from.
        slopes = [torch.stack([along_inputs(column) for column in part.T], dim=2) for part in parts]

        def targets(*values: Tensor) -> tuple[Tensor, Tensor]:
            prediction = posterior.predictive(Components(*values), latent)
            return prediction.mean, prediction.std

        at = tuple(part.detach() for part in parts)
        each = [
            torch.autograd.functional.jvp(targets, at, tuple(s[:, i] for s in slopes))[1]
            for i in range(x.shape[1])
        ]
        of_mean, of_std = (torch.stack(part, dim=1) for part in zip(*each, strict=True))
        return of_mean, of_std
