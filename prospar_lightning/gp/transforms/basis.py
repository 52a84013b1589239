"""From a table's targets to the components that are modelled, and back."""

import torch
from torch import Tensor

from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.transforms.scaling import Float64Module

# More targets than this are compressed.
MAX_SEPARATE = 32
MAX_COMPONENTS = 12
# Components are added until this share of the variance is left, or until the next is like noise: under this
# many times the median of a tail of further ones.
CUT_OFF, ABOVE_NOISE = 1e-5, 10.0
FIT_CELLS, FILLING_ROUNDS = 2**23, 10


class Basis(Float64Module):
    """y = shift + components @ loadings + what is cut off.

    One target is its own component. A few are each standardised. Many, such as the points of a curve, give
    their principal components.
    """

    shift: Tensor  # (t,)
    scale: Tensor  # (t,)
    loadings: Tensor  # (k, t)
    cut: Tensor  # (t,), the variance of what is cut off

    def __init__(self, targets: int, components: int) -> None:
        super().__init__()
        self.compressed = components < targets
        self.register_buffer("shift", torch.zeros(targets, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(targets, dtype=torch.float64))
        self.register_buffer("loadings", torch.eye(components, targets, dtype=torch.float64))
        self.register_buffer("cut", torch.zeros(targets, dtype=torch.float64))

    @classmethod
    def fitted(cls, y: Tensor) -> "Basis":
        """To rows (n,) or (n, t) in random order, with NaN in the gaps."""
        if y.ndim == 1:
            return cls(1, 1)
        y = y[: max(1000, FIT_CELLS // y.shape[1])]
        shift = y.nanmean(0).nan_to_num()
        scale = (y - shift).square().nanmean(0).nan_to_num().sqrt()
        scale = torch.where(
            scale > 1e-14 * shift.abs(), scale, 1e-9 * torch.where(shift == 0, 1, shift.abs())
        )
        directions = torch.eye(len(shift), dtype=torch.float64)
        if len(shift) > MAX_SEPARATE:
            directions = _principal((y - shift) / scale)
        basis = cls(len(shift), len(directions))
        basis.shift, basis.scale, basis.loadings = shift, scale, directions * scale
        if basis.compressed:
            rest = y - shift - basis.encode(Observations(y, y, torch.zeros_like(y))).y @ basis.loadings
            # The components were chosen to suit these rows, and suit new ones a little less.
            basis.cut = rest.square().nanmean(0).nan_to_num() * (
                1 + 2 * len(directions) / max(1, len(y) - len(directions))
            )
        return basis

    def encode(self, rows: Observations) -> Observations:
        if rows.y.ndim == 1:
            return rows
        y, known = (rows.y - self.shift) / self.scale, rows.known / self.scale**2
        if not self.compressed:
            return Observations(rows.x, y, known)
        directions = self.loadings / self.scale
        dual = _dual(directions)
        values, gaps = y.nan_to_num() @ dual.T, y.isnan()
        if y.device.type != "cpu" or gaps.any():
            # With gaps, the components' most probable values, given what is there.
            weights = ~gaps / ((self.cut / self.scale**2).mean() + 1e-9)
            outer = (directions[:, None] * directions).flatten(0, 1)
            precision = (weights @ outer.T).view(-1, len(dual), len(dual)) + torch.eye(
                len(dual), device=y.device
            )
            probable = torch.linalg.solve_ex(precision, (y.nan_to_num() * weights) @ directions.T).result
            values = torch.where(gaps.any(1, keepdim=True), probable, values)
        return Observations(rows.x, values, known.nan_to_num() @ dual.square().T)


def _dual(directions: Tensor) -> Tensor:
    return torch.linalg.solve_ex(directions @ directions.T, directions).result


def _principal(y: Tensor) -> Tensor:
    """Directions that span the leading ones of standardised rows, with coefficients of variance 1."""
    gaps, filled = y.isnan(), y.nan_to_num()
    rank = min(4 * MAX_COMPONENTS, *y.shape)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for _ in range(FILLING_ROUNDS if gaps.any() else 1):
            left, sizes, right = torch.svd_lowrank(filled, rank, niter=4)
            kept = slice(_needed(sizes.square(), filled.square().sum()))
            filled = torch.where(gaps, left[:, kept] * sizes[kept] @ right[:, kept].T, y)
        noise = _unshared_variance(filled)
    directions = (right * sizes.clamp(min=1e-9) / len(y) ** 0.5).T[kept]
    # Standardising magnifies the noise of targets that hardly vary, and the leading directions mix it with
    # signal. The components are modelled as independent, so they are turned until their noise is.
    dual = _dual(directions)
    _, turn = torch.linalg.eigh(dual * noise @ dual.T)
    return turn.T @ directions


def _unshared_variance(y: Tensor) -> Tensor:
    """What the odd columns cannot explain of each even one, and the reverse."""
    found, rank = y.new_empty(y.shape[1]), max(1, min(2 * MAX_COMPONENTS, len(y) // 4, y.shape[1] // 2))
    for half in (0, 1):
        own, (others, _, _) = y[:, half::2], torch.svd_lowrank(y[:, 1 - half :: 2], rank, niter=4)
        found[half::2] = (own - others @ (others.T @ own)).square().mean(0)
    # The floor leaves noiseless targets their principal components.
    return found + CUT_OFF


def _needed(power: Tensor, total: Tensor) -> int:
    before, noise = power.cumsum(0) - power, power[len(power) // 2 :].median()
    return min(
        MAX_COMPONENTS, max(1, int(((before < (1 - CUT_OFF) * total) & (power > noise * ABOVE_NOISE)).sum()))
    )
