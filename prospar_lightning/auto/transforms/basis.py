"""The linear map between a table's targets and the components that are modelled in their place.

A component is a standardised target, or a principal component of many targets. `auto/plan.py` fits a `Basis`
and encodes the training rows with it. `ModelPosterior` maps the components' predictions back to the targets.
A gap is a missing value of a target, and is NaN.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.scaling import Float64Module

# More targets than this are compressed into principal components.
MAX_SEPARATE = 32
# At most this many principal components get a blend of their own, if an exact GP may take the others.
MAX_OWN = 12
# At most this many do if the model may not store rows, which rules out that exact GP.
MAX_OWN_WITHOUT_ROWS = 48
# No further component is added once only this share of the variance is left.
CUT_OFF = 1e-5
# A component counts as noise unless its variance is this many times the median of a tail of further ones.
ABOVE_NOISE = 10.0
# When components are inferred from a row with gaps, the variance that is cut off is multiplied by this. What
# is cut off is smooth, and misleads that inference far more than noise of its size would.
GAP_MISFIT_FACTOR = 300.0
# Where a curve hardly varies, standardising would make spiky components of little consequence. So such a
# target is divided by the median standard deviation of all targets, but by at most this many times its own,
# in case it is only in other units.
MOST_DAMPING = 100.0
# Principal components are fitted to about this many values, but to no fewer than 1,000 rows.
FIT_CELLS = 2**23
# Gaps are filled from the components, and the components fitted again, this many times.
FILLING_ROUNDS = 10
# Filled gaps blur the components, so rows with gaps are left out if this many rows, or a third, have none.
ENOUGH_WHOLE_ROWS = 200


class Basis(Float64Module):
    """Expresses t targets by independent components: y = shift + components @ loadings + what is cut off.

    A single target is its own component. Up to `MAX_SEPARATE` targets are each standardised to give a
    component, and one target may also depend linearly on another's component. More targets, such as the
    points of a curve, are compressed into their principal components.

    Args:
        targets: The number t of targets.
        own: The number of leading components, each of which is modelled by a blend (a weighted average of
            Gaussian processes) of its own.
        shared: The number of further components. They share the last blend, and so have one variance.
    """

    shift: Tensor  # (t,), subtracted from each target
    scale: Tensor  # (t,), by which each target is then divided
    loadings: Tensor  # (own + shared, t)
    cut: Tensor  # (t,), the variance of what is cut off

    def __init__(self, targets: int, own: int, shared: int = 0) -> None:
        super().__init__()
        self.compressed = own < targets
        self.own = own
        self.shared = shared
        self.register_buffer("shift", torch.zeros(targets, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(targets, dtype=torch.float64))
        self.register_buffer("loadings", torch.eye(own + shared, targets, dtype=torch.float64))
        self.register_buffer("cut", torch.zeros(targets, dtype=torch.float64))

    @classmethod
    def fitted(cls, y: Tensor, store_rows: bool = True) -> "Basis":
        """Fit the map that standardises the targets y or, if they are many, finds their principal components.

        y is (n,) or (n, t), with its rows in random order and NaN for missing values. The minor principal
        components are usually left to one exact GP, which stores training rows. If the model may not
        `store_rows`, more components are kept to be modelled separately.
        """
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
            directions = _principal_directions((y - shift) / scale, most)
        basis = cls(len(shift), len(directions))
        basis.shift = shift
        basis.scale = scale
        basis.loadings = directions * scale
        if basis.compressed:
            # The components were chosen to suit these rows, and suit new ones a little less.
            optimism = 1 + 2 * basis.own / max(1, len(y) - basis.own)
            basis.cut = basis.rest(y).square().nanmean(0).nan_to_num() * optimism
        return basis

    def with_shared(self, loadings: Tensor, cut: Tensor) -> "Basis":
        """Return a copy of this basis with further principal components, which one GP models together.

        They follow the leading components, which are each modelled separately, and replace any earlier shared
        ones. `loadings` (shared, t) maps them to the t targets, and `cut` (t,) is the variance still
        unexplained.
        """
        basis = Basis(len(self.shift), self.own, len(loadings))
        basis.shift = self.shift
        basis.scale = self.scale
        basis.cut = cut
        basis.loadings = torch.cat([self.loadings[: self.own], loadings])
        return basis

    def own_part(self) -> "Basis":
        """Return a copy of this basis with only the leading components, which are each modelled separately.

        The minor principal components that share one GP are dropped. If the targets are only standardised,
        and not compressed, any linear dependence of one target on another is dropped too.
        """
        basis = self.with_shared(self.loadings[:0], self.cut)
        if not self.compressed:
            basis.loadings = self.scale.diag()
        return basis

    def squares(self, of_noise: bool = False) -> Tensor:
        """Return the factors (blends, t) that convert the components' variances to those of the t targets.

        A component is a standardised target or a principal component, and a blend is the model that predicts
        it. The factors are the squared loadings, summed over all the components that share the last blend.
        Pass `of_noise` for the noise variance: a target that depends on another's component does not take on
        its noise.
        """
        squares = (self.scale.diag() if of_noise and not self.compressed else self.loadings).square()
        return torch.cat([squares[: self.own], squares[self.own :].sum(0, keepdim=True)[: self.shared]])

    def rest(self, y: Tensor) -> Tensor:
        """Return the residuals (n, t) of the targets y (n, t), once the leading components are subtracted.

        The targets' means are subtracted too. The leading components are those that are each modelled
        separately.
        """
        own = self.encode(Observations(y, y, torch.zeros_like(y))).y
        return y - self.shift - own @ self.loadings[: self.own]

    def encode(self, rows: Observations) -> Observations:
        """Return the `rows` with their targets (n, t) converted to the components that the GPs learn.

        The components, (n, own), are the standardised targets or, for many targets, their leading principal
        components. The known noise is converted too. The rows of a single target are returned as they are.
        """
        if rows.y.ndim == 1:
            return rows
        y = (rows.y - self.shift) / self.scale
        known = rows.known / self.scale**2
        if not self.compressed:
            return rows._replace(y=y, known=known)
        directions = self.loadings[: self.own] / self.scale
        dual = _dual(directions)
        values = y.nan_to_num() @ dual.T
        known = known.nan_to_num() @ dual.square().T
        gaps = y.isnan()
        if y.device.type != "cpu" or gaps.any():
            inferred, uncertainty = self._inferred_components(y, gaps, directions)
            has_gaps = gaps.any(1, keepdim=True)
            values = torch.where(has_gaps, inferred, values)
            known = known + has_gaps * uncertainty
        return rows._replace(y=values, known=known)

    def _inferred_components(self, y: Tensor, gaps: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Infer the k leading principal components of rows in which some targets are missing.

        y (n, t) holds the standardised targets, the mask `gaps` (n, t) marks the missing ones, and
        `directions` (k, t) are the loadings in the units of y. Returns the components (n, k), and the
        variances (n, k) that count as their known noise. They come from the posterior under a standard normal
        prior, with that prior's pull toward zero taken out again.
        """
        seen = (~gaps).to(y.dtype)
        outer = (directions[:, None] * directions).flatten(0, 1)
        misfit = ((self.cut / self.scale**2).mean() + CUT_OFF) * GAP_MISFIT_FACTOR
        precision = (seen @ outer.T / misfit).view(-1, self.own, self.own)
        covariance = torch.linalg.inv_ex(precision + torch.eye(self.own, device=y.device)).inverse
        probable = (covariance @ (y.nan_to_num() @ directions.T / misfit)[:, :, None])[:, :, 0]
        # The prior's pull toward zero is taken out again, since each component's GP has a prior of its own.
        explained = (1 - covariance.diagonal(dim1=1, dim2=2)).clamp(min=1e-6)
        return probable / explained, 1 / explained - 1


def whole_rows(y: Tensor) -> Tensor:
    """Return a mask (n,) of the rows of y (n, t) that have no NaN, or of all rows if those are too few."""
    whole = ~y.isnan().any(1)
    return whole | (whole.sum() < min(ENOUGH_WHOLE_ROWS, len(y) / 3))


def _dual(directions: Tensor) -> Tensor:
    """Return (D Dᵀ)⁻¹ D for the `directions` D (k, t), which gives a row's least-squares coefficients."""
    return torch.linalg.solve_ex(directions @ directions.T, directions).result


def _principal_directions(y: Tensor, most: int) -> Tensor:
    """Return directions (k, t) that span the leading principal components of standardised rows y (n, t).

    There are at most `most` of them, scaled so that the rows' coefficients have the variance 1. Missing
    values (NaN) in y are filled in from the components, which are then fitted again, several times over.
    """
    gaps = y.isnan()
    filled = y.nan_to_num()
    rank = min(4 * most, *y.shape)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for _ in range(FILLING_ROUNDS if gaps.any() else 1):
            left, singular_values, right = torch.svd_lowrank(filled, rank, niter=4)
            leading = slice(min(most, _components_needed(singular_values.square(), filled.square().sum())))
            filled = torch.where(gaps, left[:, leading] * singular_values[leading] @ right[:, leading].T, y)
        noise = _unshared_variance(filled, 2 * most)
    directions = (right * singular_values.clamp(min=1e-9) / len(y) ** 0.5).T[leading]
    # Standardising magnifies the noise of targets that hardly vary, and the leading directions mix it with
    # signal. The components are modelled as independent, so they are rotated until their noise is
    # uncorrelated.
    dual = _dual(directions)
    _, rotation = torch.linalg.eigh(dual * noise @ dual.T)
    return rotation.T @ directions


def _unshared_variance(y: Tensor, rank: int) -> Tensor:
    """Estimate the noise variance (t,) of each column of y (n, t).

    The estimate for an even column is the variance that the `rank` leading components of the odd columns
    cannot explain, and the other way round.
    """
    variances = y.new_empty(y.shape[1])
    rank = max(1, min(rank, len(y) // 4, y.shape[1] // 2))
    for half in (0, 1):
        own = y[:, half::2]
        others, _, _ = torch.svd_lowrank(y[:, 1 - half :: 2], rank, niter=4)
        variances[half::2] = (own - others @ (others.T @ own)).square().mean(0)
    # With this floor, targets without noise keep their principal components as they are.
    return variances + CUT_OFF


def _components_needed(power: Tensor, total: Tensor) -> int:
    """Return how many principal components to keep, which is at least one.

    `power` holds the squared singular values, largest first, and `total` is the data's whole sum of squares.
    A component is kept if those before it leave more than `CUT_OFF` of the total, and it stands out from
    noise.
    """
    before = power.cumsum(0) - power
    noise = power[len(power) // 2 :].median()
    return max(1, int(((before < (1 - CUT_OFF) * total) & (power > noise * ABOVE_NOISE)).sum()))
