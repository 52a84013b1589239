"""The gradients of predictions with respect to the inputs, for `Surrogate.gradient`."""

import torch
from torch import Tensor

from prospar_lightning.auto.blend.outputs import Components, ModelPosterior


def gradients(posterior: ModelPosterior, x: Tensor, latent: bool) -> tuple[Tensor, Tensor]:
    """Return the gradients of the predicted mean and standard deviation at the query points x (n, d).

    Each is (n, d), or (n, d, t) for several targets. With `latent`, they are those of the noise-free f.
    """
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
        # There may be thousands of targets, but there are only a few components. So reverse mode
        # differentiates the components, and a Jacobian-vector product for each input carries that on to the
        # targets.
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
