"""From a table's targets to the components that are modelled, and back."""

import torch
from torch import Tensor

from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.scaling import Float64Module

# More targets than this are compressed.
MAX_SEPARATE = 32
# So many components get members of their own, if an exact GP may take the others, and if none may.
MAX_OWN, MAX_OWN_WITHOUT_ROWS = 12, 48
# They are added until this share of the variance is left, or until the next is like noise: under this
# many times the median of a tail of further ones.
CUT_OFF, ABOVE_NOISE = 1e-5, 10.0
# What is cut off is smooth, and misleads the filling of a gap far more than noise of its size would.
GAP_DOUBT = 300.0
# Where a curve hardly varies, standardising would make spiky components of little consequence. So such
# targets are scaled as typical ones are, but count at least 1 / this, in case they are only in other units.
MOST_DAMPING = 100.0
FIT_CELLS, FILLING_ROUNDS = 2**23, 10
# Filled gaps blur the components, so rows with gaps are left out if this many, or a third, have none.
ENOUGH_WHOLE_ROWS = 200


class Basis(Float64Module):
    """y = shift + components @ loadings + what is cut off.

    One target is its own component. A few are each standardised, and one may also load on another's. Many,
    such as the points of a curve, give their principal components. The first are each modelled on their
    `own`. So many further ones are `shared`: they have one blend, the last, and so one variance.
    """

    shift: Tensor  # (t,)
    scale: Tensor  # (t,)
    loadings: Tensor  # (own + shared, t)
    cut: Tensor  # (t,), the variance of what is cut off

    def __init__(self, targets: int, own: int, shared: int = 0) -> None:
        super().__init__()
        self.compressed, self.own, self.shared = own < targets, own, shared
        self.register_buffer("shift", torch.zeros(targets, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(targets, dtype=torch.float64))
        self.register_buffer("loadings", torch.eye(own + shared, targets, dtype=torch.float64))
        self.register_buffer("cut", torch.zeros(targets, dtype=torch.float64))

    @classmethod
    def fitted(cls, y: Tensor, store_rows: bool = True) -> "Basis":
        """To rows (n,) or (n, t) in random order, with NaN in the gaps."""
        if y.ndim == 1:
            return cls(1, 1)
        if y.shape[1] > MAX_SEPARATE:
            y = y[: max(1000, FIT_CELLS // y.shape[1])]
            y = y[whole_rows(y)]
        shift = y.nanmean(0).nan_to_num()
        scale = (y - shift).square().nanmean(0).nan_to_num().sqrt()
        scale = torch.where(
            scale > 1e-14 * shift.abs(), scale, 1e-9 * torch.where(shift == 0, 1, shift.abs())
        )
        directions = torch.eye(len(shift), dtype=torch.float64)
        if len(shift) > MAX_SEPARATE:
            scale = scale.median().clamp(scale, MOST_DAMPING * scale)
            most = min(MAX_OWN if store_rows else MAX_OWN_WITHOUT_ROWS, len(shift) - 1)
            directions = _principal((y - shift) / scale, most)
        basis = cls(len(shift), len(directions))
        basis.shift, basis.scale, basis.loadings = shift, scale, directions * scale
        if basis.compressed:
            # The components were chosen to suit these rows, and suit new ones a little less.
            flattery = 1 + 2 * basis.own / max(1, len(y) - basis.own)
            basis.cut = basis.rest(y).square().nanmean(0).nan_to_num() * flattery
        return basis

    def with_shared(self, loadings: Tensor, cut: Tensor) -> "Basis":
        basis = Basis(len(self.shift), self.own, len(loadings))
        basis.shift, basis.scale, basis.cut = self.shift, self.scale, cut
        basis.loadings = torch.cat([self.loadings[: self.own], loadings])
        return basis

    def own_part(self) -> "Basis":
        """As it was before any component was shared, or any target loaded on another's."""
        basis = self.with_shared(self.loadings[:0], self.cut)
        if not self.compressed:
            basis.loadings = self.scale.diag()
        return basis

    def squares(self, of_noise: bool = False) -> Tensor:
        """(blends, t), how much of each blend's variance each target has. Noise is not borrowed."""
        squares = (self.scale.diag() if of_noise and not self.compressed else self.loadings).square()
        return torch.cat([squares[: self.own], squares[self.own :].sum(0, keepdim=True)[: self.shared]])

    def rest(self, y: Tensor) -> Tensor:
        """What the own components leave of the targets."""
        own = self.encode(Observations(y, y, torch.zeros_like(y))).y
        return y - self.shift - own @ self.loadings[: self.own]

    def encode(self, rows: Observations) -> Observations:
        """With the own components for the targets."""
        if rows.y.ndim == 1:
            return rows
        y, known = (rows.y - self.shift) / self.scale, rows.known / self.scale**2
        if not self.compressed:
            return rows._replace(y=y, known=known)
        directions = self.loadings[: self.own] / self.scale
        dual = _dual(directions)
        values, known, gaps = y.nan_to_num() @ dual.T, known.nan_to_num() @ dual.square().T, y.isnan()
        if y.device.type != "cpu" or gaps.any():
            # With gaps, the components' most probable values, given what is there. Their doubt is known
            # noise.
            seen, outer = (~gaps).to(y.dtype), (directions[:, None] * directions).flatten(0, 1)
            misfit = ((self.cut / self.scale**2).mean() + CUT_OFF) * GAP_DOUBT
            precision = (seen @ outer.T / misfit).view(-1, self.own, self.own)
            covariance = torch.linalg.inv_ex(precision + torch.eye(self.own, device=y.device)).inverse
            probable = (covariance @ (y.nan_to_num() @ directions.T / misfit)[:, :, None])[:, :, 0]
            # The prior's pull toward zero is taken out again, since each component has a prior of its own.
            told = (1 - covariance.diagonal(dim1=1, dim2=2)).clamp(min=1e-6)
            values = torch.where(gaps.any(1, keepdim=True), probable / told, values)
            known = known + gaps.any(1, keepdim=True) * (1 / told - 1)
        return rows._replace(y=values, known=known)


def whole_rows(y: Tensor) -> Tensor:
    """Which rows have no gaps; or all, if too few have none."""
    whole = ~y.isnan().any(1)
    return whole | (whole.sum() < min(ENOUGH_WHOLE_ROWS, len(y) / 3))


def _dual(directions: Tensor) -> Tensor:
    return torch.linalg.solve_ex(directions @ directions.T, directions).result


def _principal(y: Tensor, most: int) -> Tensor:
    """Directions that span the leading ones of standardised rows, with coefficients of variance 1."""
    gaps, filled = y.isnan(), y.nan_to_num()
    rank = min(4 * most, *y.shape)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for _ in range(FILLING_ROUNDS if gaps.any() else 1):
            left, sizes, right = torch.svd_lowrank(filled, rank, niter=4)
            kept = slice(min(most, _needed(sizes.square(), filled.square().sum())))
            filled = torch.where(gaps, left[:, kept] * sizes[kept] @ right[:, kept].T, y)
        noise = _unshared_variance(filled, 2 * most)
    directions = (right * sizes.clamp(min=1e-9) / len(y) ** 0.5).T[kept]
    # Standardising magnifies the noise of targets that hardly vary, and the leading directions mix it with
    # signal. The components are modelled as independent, so they are turned until their noise is.
    dual = _dual(directions)
    _, turn = torch.linalg.eigh(dual * noise @ dual.T)
    return turn.T @ directions


def _unshared_variance(y: Tensor, rank: int) -> Tensor:
    """What the odd columns cannot explain of each even one, and the reverse."""
    found, rank = y.new_empty(y.shape[1]), max(1, min(rank, len(y) // 4, y.shape[1] // 2))
    for half in (0, 1):
        own, (others, _, _) = y[:, half::2], torch.svd_lowrank(y[:, 1 - half :: 2], rank, niter=4)
        found[half::2] = (own - others @ (others.T @ own)).square().mean(0)
    # The floor leaves noiseless targets their principal components.
    return found + CUT_OFF


def _needed(power: Tensor, total: Tensor) -> int:
    before, noise = power.cumsum(0) - power, power[len(power) // 2 :].median()
    return max(1, int(((before < (1 - CUT_OFF) * total) & (power > noise * ABOVE_NOISE)).sum()))
