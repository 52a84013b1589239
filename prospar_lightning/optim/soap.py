"""The SOAP optimiser (Vyas et al. 2024), with which the automatic fit trains its models.

SOAP is Adam, except that for a network's weight matrices it works in the eigenbasis of their gradients. It
reaches a precise fit in several times fewer steps.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# The decays of Adam's two moments. The second has a short memory, because gradients grow by orders of
# magnitude as the noise estimate falls.
BETAS = (0.9, 0.95)
# The decay of the moving averages of G Gᵀ and Gᵀ G for a gradient G. Their eigenvectors are the bases.
BASIS_MEMORY = 0.98
# The bases are updated once in this many steps.
BASIS_EVERY = 20
# Those averages take in one gradient in this many. That saves an eighth of a step, at no cost in accuracy.
OUTER_EVERY = 4
# A tall matrix with more rows than this is not rotated on the left, which would cost more than the step.
MAX_PRECONDITIONED = 256
# Each step shrinks a preconditioned matrix by this multiple of the learning rate.
WEIGHT_DECAY = 0.02
# The norm of a clipped gradient is at most this multiple of the root mean square of its recent norms.
CLIPPING_RATIO = 3.0


class Soap(torch.optim.Adam):
    """An optimiser that applies SOAP to the `preconditioned` parameters, and Adam to the rest.

    SOAP (Vyas et al. 2024) is Adam in the eigenbasis of a weight matrix's gradients.

    A preconditioned parameter is a stack of matrices, (..., rows, columns), with at least three dimensions.
    Those that are also listed in `clipped` have their gradients clipped, which guards against outliers.
    The learning rate is zero until it is set on a parameter group, and a group whose rate is zero is skipped.
    """

    def __init__(
        self,
        groups: Iterable[dict[str, Any]],
        preconditioned: Iterable[Tensor] = (),
        clipped: Iterable[Tensor] = (),
    ) -> None:
        super().__init__(groups, 0.0, betas=BETAS, fused=True)
        self.preconditioned = {id(matrix) for matrix in preconditioned}
        self.clipped = {id(matrix) for matrix in clipped}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Update every parameter that has a gradient and a learning rate, and return the closure's loss."""
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                moving = [p for p in group["params"] if p.grad is not None] if group["lr"] else []
                for matrices in (p for p in moving if id(p) in self.preconditioned):
                    clip = id(matrices) in self.clipped
                    _soap_step(matrices, matrices.grad, self.state[matrices], group["lr"], clip)
                plain = [p for p in moving if id(p) not in self.preconditioned]
                if plain:
                    self._adam_step(plain, group)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients. This avoids torch's version, which spends most of its time on the profiler."""
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def _adam_step(self, parameters: list[Any], group: dict[str, Any]) -> None:
        """Take an Adam step for these parameters of one group.

        This calls the fused kernel of torch's Adam directly, because the checks around it take longer than
        the kernel does.
        """
        states = [self.state[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                # The CUDA kernel reads the step count as a float32 on the parameter's device.
                state["step"] = torch.zeros((), dtype=torch.float32, device=parameter.device)
                state["exp_avg"] = torch.zeros_like(parameter)
                state["exp_avg_sq"] = torch.zeros_like(parameter)
        steps = [state["step"] for state in states]
        first_moments = [state["exp_avg"] for state in states]
        second_moments = [state["exp_avg_sq"] for state in states]
        beta1, beta2 = group["betas"]
        gradients = [parameter.grad for parameter in parameters]
        options = {"eps": group["eps"], "weight_decay": 0.0, "amsgrad": False, "maximize": False}
        torch._foreach_add_(steps, 1)
        torch._fused_adam_(
            parameters,
            gradients,
            first_moments,
            second_moments,
            [],
            steps,
            lr=group["lr"],
            beta1=beta1,
            beta2=beta2,
            **options,
        )


def _soap_step(matrices: Tensor, gradient: Tensor, state: dict[str, Tensor], rate: float, clip: bool) -> None:
    """Take a SOAP step with weight decay, in place, for a stack of matrices, (..., rows, columns).

    For each matrix with gradient G, `state` holds moving averages of G Gᵀ and Gᵀ G as "left_outer" and
    "right_outer", and their approximate eigenvectors L and R as "left" and "right". Adam's moments are those
    of the rotated gradient Lᵀ G R, and its update U is rotated back as L U Rᵀ. If `clip` is true, an
    unusually large G is scaled down first.
    """
    matrices = matrices.flatten(0, -3)
    gradient = gradient.flatten(0, -3)
    _, rows, columns = gradient.shape
    if clip and state:
        gradient = _clipped(gradient, state)
    sides = {"left": gradient} if rows <= max(MAX_PRECONDITIONED, columns) else {}
    sides["right"] = gradient.mT
    if not state:
        state["step"] = torch.zeros(())
        state["exp_avg"] = torch.zeros_like(gradient)
        state["exp_avg_sq"] = torch.zeros_like(gradient)
        for side, view in sides.items():
            eye = torch.eye(view.shape[1], dtype=view.dtype, device=view.device)
            state[side] = eye.repeat(len(view), 1, 1)
            state[f"{side}_outer"] = torch.zeros_like(state[side])
    state["step"] = state["step"].cpu() + 1
    step = int(state["step"])
    for side, view in sides.items():
        if (step - 1) % OUTER_EVERY == 0:
            state[f"{side}_outer"].baddbmm_(
                view, view.mT, beta=BASIS_MEMORY**OUTER_EVERY, alpha=1 - BASIS_MEMORY
            )
        if step % BASIS_EVERY == 0 or step == 1:
            _update_eigenbasis(state, side)
    if "left" in state:
        gradient = state["left"].mT @ gradient
    gradient = gradient @ state["right"]
    beta1, beta2 = BETAS
    state["exp_avg"].lerp_(gradient, 1 - beta1)
    state["exp_avg_sq"].mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
    update = state["exp_avg"] / state["exp_avg_sq"].sqrt().add_(1e-7)
    if "left" in state:
        update = state["left"] @ update
    step_size = rate * math.sqrt(1 - beta2**step) / (1 - beta1**step)
    matrices.baddbmm_(update, state["right"].mT, beta=1 - rate * WEIGHT_DECAY, alpha=-step_size)


def _clipped(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
    """Scale down each matrix in a stack of gradients whose norm is far above that of its recent gradients.

    One row with a misrecorded input can make a gradient a million times larger than usual. Unclipped, it
    would swamp Adam's moments for hundreds of steps. At the next change of basis, its first moment would also
    land on directions whose second moment is tiny, and a single step would ruin the network.
    """
    # A rotation keeps the norm, so the second moments add up to the recent mean of the squared norm.
    recent = state["exp_avg_sq"].sum((1, 2), keepdim=True) / (1 - BETAS[1] ** int(state["step"]))
    limit = CLIPPING_RATIO * recent.sqrt()
    norm = torch.linalg.matrix_norm(gradient, keepdim=True)
    # A matrix that has had only zero gradients has no limit yet.
    return gradient * torch.where((norm > limit) & (limit > 0), limit / norm, 1.0)


def _update_eigenbasis(state: dict[str, Tensor], side: str) -> None:
    """Improve the eigenvectors of one `side`, "left" or "right", by a step of subspace iteration.

    The directions are sorted by their estimated eigenvalues, largest first. Adam's first moment is rotated
    into the new basis, and its second moment is put in the new order.
    """
    basis = state[side]
    outer = state[f"{side}_outer"]
    first_moment = state["exp_avg"] if side == "left" else state["exp_avg"].mT
    second_moment = state["exp_avg_sq"] if side == "left" else state["exp_avg_sq"].mT
    # Without the ridge, rounding error would choose the directions in which there has been no gradient.
    image = outer @ basis + (1e-6 * outer.diagonal(dim1=1, dim2=2).amax(1)[:, None, None] + 1e-30) * basis
    order = (image * basis).sum(1).argsort(dim=1, descending=True, stable=True)
    state[side] = torch.linalg.qr(image.take_along_dim(order[:, None], dim=2)).Q.contiguous()
    first_moment.copy_(state[side].mT @ basis @ first_moment)
    second_moment.copy_(second_moment.take_along_dim(order[:, :, None], dim=1))
