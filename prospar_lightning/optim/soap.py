"""Adam, which for a network's matrices works in the eigenbasis of their gradients.

That is SOAP (Vyas et al. 2024). It reaches a precise fit in several times fewer steps.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# A short memory: gradients grow by orders of magnitude as the noise estimate falls.
BETAS = (0.9, 0.95)
BASIS_MEMORY, BASIS_EVERY = 0.98, 20
# A tall matrix with more rows keeps their axes, since rotating them would cost more than the step.
MAX_PRECONDITIONED = 256
WEIGHT_DECAY = 0.02


class Soap(torch.optim.Adam):
    """SOAP for `preconditioned` stacks of matrices, Adam for the rest. A group of rate zero is skipped."""

    def __init__(self, groups: Iterable[dict[str, Any]], preconditioned: Iterable[Tensor] = ()) -> None:
        super().__init__(groups, 0.0, betas=BETAS, fused=True)
        self.preconditioned = {id(matrix) for matrix in preconditioned}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                moving = [p for p in group["params"] if p.grad is not None] if group["lr"] else []
                for matrices in (p for p in moving if id(p) in self.preconditioned):
                    _soap_step(matrices, matrices.grad, self.state[matrices], group["lr"])
                if plain := [p for p in moving if id(p) not in self.preconditioned]:
                    self._plain_step(plain, group)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """torch's own spends most of its time telling a profiler."""
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def _plain_step(self, parameters: list[Any], group: dict[str, Any]) -> None:
        """The kernel that torch's Adam calls, without the checks that take longer than it does."""
        states = [self.state[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state["step"] = torch.zeros(
                    (), dtype=torch.float32, device=parameter.device
                )  # as CUDA reads it
                state["exp_avg"], state["exp_avg_sq"] = (
                    torch.zeros_like(parameter),
                    torch.zeros_like(parameter),
                )
        steps, first, second = (
            [state[name] for state in states] for name in ("step", "exp_avg", "exp_avg_sq")
        )
        (beta1, beta2), gradients = group["betas"], [parameter.grad for parameter in parameters]
        options = {"eps": group["eps"], "weight_decay": 0.0, "amsgrad": False, "maximize": False}
        torch._foreach_add_(steps, 1)
        torch._fused_adam_(
            parameters,
            gradients,
            first,
            second,
            [],
            steps,
            lr=group["lr"],
            beta1=beta1,
            beta2=beta2,
            **options,
        )


def _soap_step(matrices: Tensor, gradient: Tensor, state: dict[str, Tensor], rate: float) -> None:
    matrices, gradient = matrices.flatten(0, -3), gradient.flatten(0, -3)
    _, rows, columns = gradient.shape
    sides = ({"left": gradient} if rows <= max(MAX_PRECONDITIONED, columns) else {}) | {"right": gradient.mT}
    if not state:
        state["step"] = torch.zeros(())
        state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        for side, view in sides.items():
            eye = torch.eye(view.shape[1], dtype=view.dtype, device=view.device)
            state[side] = eye.repeat(len(view), 1, 1)
            state[f"{side}_outer"] = torch.zeros_like(state[side])
    state["step"] = state["step"].cpu() + 1
    step = int(state["step"])
    for side, view in sides.items():
        state[f"{side}_outer"].baddbmm_(view, view.mT, beta=BASIS_MEMORY, alpha=1 - BASIS_MEMORY)
        if step % BASIS_EVERY == 0 or step == 1:
            _renew_basis(state, side)
    if "left" in state:
        gradient = state["left"].mT @ gradient
    gradient = gradient @ state["right"]
    first, second = BETAS
    state["exp_avg"].lerp_(gradient, 1 - first)
    state["exp_avg_sq"].mul_(second).addcmul_(gradient, gradient, value=1 - second)
    update = state["exp_avg"] / state["exp_avg_sq"].sqrt().add_(1e-7)
    if "left" in state:
        update = state["left"] @ update
    size = rate * math.sqrt(1 - second**step) / (1 - first**step)
    matrices.baddbmm_(update, state["right"].mT, beta=1 - rate * WEIGHT_DECAY, alpha=-size)


def _renew_basis(state: dict[str, Tensor], side: str) -> None:
    """One step of subspace iteration, with the directions sorted by size and the moments following."""
    basis, outer = state[side], state[f"{side}_outer"]
    first, second = (state[name] if side == "left" else state[name].mT for name in ("exp_avg", "exp_avg_sq"))
    # The ridge keeps directions that no gradient has taken from being chosen by rounding.
    image = outer @ basis + (1e-6 * outer.diagonal(dim1=1, dim2=2).amax(1)[:, None, None] + 1e-30) * basis
    order = (image * basis).sum(1).argsort(dim=1, descending=True, stable=True)
    state[side] = torch.linalg.qr(image.take_along_dim(order[:, None], dim=2)).Q.contiguous()
    first.copy_(state[side].mT @ basis @ first)
    second.copy_(second.take_along_dim(order[:, :, None], dim=1))
