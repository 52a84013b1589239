"""Predictions, covariances and draws of the model that kriges from the nearest training rows.

`NearestMember.posterior` is the caller. A *row spacing* is the usual distance between neighbouring training
rows, `Query.spacing`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.fine_detail import Detail
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.gp.elementwise import clip, plain
from prospar_lightning.gp.fourier import FourierFeatures
from prospar_lightning.gp.func_transforms import is_transforming, push_forward
from prospar_lightning.gp.loadings import Loadings
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.nearest import kriging
from prospar_lightning.gp.nearest.far_field import FarField, practical_range, surroundings
from prospar_lightning.gp.nearest.index import Index, Neighbours, Query, Scanner, Searcher
from prospar_lightning.gp.nearest.kriging import TERMS, Kriged
from prospar_lightning.gp.nearest.model import Parameters, predicted, search_metrics
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.remoteness import covered_radius
from prospar_lightning.gp.scaling import FARTHEST

# The limit on a block's rows times its inputs. Plain torch holds every pair of neighbours for each of those.
BLOCK_CELLS = 2**14
# A block has at most this many rows.
MAX_BLOCK_ROWS = 4096
# Draws use random Fourier features with this many frequencies for each term of the variogram.
FREQUENCIES = 192
# This many further frequencies stand for the neighbours' noise.
NOISE_FREQUENCIES = 64
# Loadings are computed for this many points at a time, since each needs the features of all its neighbours.
LOADED_ROWS = 512


def rows_in_region(index: Index, partition: Partition, x: Tensor) -> Tensor | slice:
    """Return an index of the query points x (n, d) that this rank is to predict.

    When the model is divided among ranks, each `partition` predicts only in its own region of the inputs. It
    maps all the stored rows of `index` into memory, but reads only those of its region, and of the margin
    that its searches reach.
    """
    if partition.count == 1:
        return slice(None)
    own = np.flatnonzero(index.regions(x, partition.count) == partition.index)
    return torch.from_numpy(own).to(x.device)


def kriging_for(
    x: Tensor, fused: bool, training: bool = False, with_weights: bool = False
) -> Callable[..., Kriged]:
    """Return the kriging function for the query points x: the compiled one if possible, and else torch's.

    Args:
        x: The query points. The compiled function needs them on the CPU and without a gradient.
        fused: Whether compiled kernels are allowed.
        training: Whether the function is for a training step.
        with_weights: Whether the result must include the kriging weights.
    """
    needs_torch = x.requires_grad or torch.compiler.is_compiling() or is_transforming()
    if fused and x.device.type == "cpu" and not needs_torch:
        from prospar_lightning._backends.nearest import backend

        return backend.krige_with_weights if with_weights else backend.krige
    return kriging.krige_in_blocks if training else kriging.krige


def _distances_to_rows(
    index: Index, query: Query, parameters: Parameters, x: np.ndarray, leave_own_out: bool = False
) -> np.ndarray:
    """Return the distance (n,) from each standardised point x (n, d) to the nearest stored training row.

    The unit is the usual distance between neighbouring rows. With `leave_own_out`, a row at x itself is
    ignored.
    """
    holes = np.zeros(len(x)) if leave_own_out else None
    found = Neighbours._make(Searcher(index, query)(x, search_metrics(parameters), holes))
    parameters = parameters.as_arrays()
    metrics = parameters.metrics(parameters.mixed_at(found, query.sizes))
    return np.asarray(surroundings(found, query.sizes, metrics).distance)


def measure_far_lengths(index: Index, query: Query, parameters: Parameters) -> list[float]:
    """Return the two distances that govern predictions far from all rows, measured on some stored rows.

    They are the radius beyond which a query point counts as far, and the target's correlation range, both in
    units of the usual distance between neighbouring rows. `FarField` uses them to revert to the target's
    overall distribution.
    """
    x, y = index.sample(query.component)
    radius = covered_radius(_distances_to_rows(index, query, parameters, x, leave_own_out=True))
    # The range looks at all pairs of rows, so it makes do with half of the sample.
    return [radius, max(radius, practical_range(x[::2], y[::2]) / query.spacing)]


@dataclass(frozen=True)
class NearestPosterior(Posterior):
    """The posterior of the model that kriges from the stored rows nearest to each query point.

    Draws are conditioned by kriging (Journel 1974): a draw's error is a random field, less that field's
    kriging from the same rows. The field follows a stationary model of the target at short distances, if
    calibration has measured one, and otherwise the average of the local variograms. The result is rescaled to
    each point's variance.
    """

    index: Index
    partition: Partition
    fused: bool
    parameters: Parameters
    query: Query
    far_field: FarField
    scanner: Scanner | None = None  # the search in plain torch, which only an exported model uses

    def is_far(self, x: Tensor) -> np.ndarray:
        index = self.index
        points = index.standardized(x).cpu().numpy()
        return _distances_to_rows(index, self.query, self.parameters, points) > self.far_field.radius

    def _neighbours(self, x: Tensor) -> Neighbours:
        """Find the stored rows near each query point x (n, d), with offsets that are differentiable in x."""
        x = self.index.standardized(x)
        metric = self.parameters.log_metric
        if self.scanner:
            return self.scanner(x, metric, self.parameters.at)
        found = Searcher(self.index, self.query)(x.detach().cpu().numpy(), search_metrics(self.parameters))
        rows, places, centre = (torch.from_numpy(part).to(x.device) for part in found)
        if x.requires_grad:
            # The compiled search has no gradient. This term is zero, but gives the offsets theirs.
            moved = (x.detach() - x) / self.query.spacing
            rows = rows + torch.nn.functional.pad(moved, (0, rows.shape[2] - x.shape[1]))[:, None]
        return Neighbours(rows.to(metric.dtype), places, centre)

    def moments(self, x: Tensor) -> Moments:
        """Return the predictive mean and variances, each (n,), at the query points x (n, d).

        If the model is divided among ranks, each kriges the points in its own region, and all get the whole
        result.
        """
        own = rows_in_region(self.index, self.partition, x)
        neighbours = self._neighbours(x[own])
        krige = kriging_for(x, self.fused)
        found = predicted(self.parameters, neighbours, self.query.sizes, krige, far_field=self.far_field)
        if isinstance(own, slice):
            return found
        table = x.new_zeros(len(found), len(x)).index_copy(1, own, torch.stack(found).double())
        return Moments._make(self.partition.sum(table))

    def block_rows(self, portable: bool) -> int:
        return max(1, min(LOADED_ROWS if portable else MAX_BLOCK_ROWS, BLOCK_CELLS // self.index.inputs))

    def one_row(self) -> Callable[[np.ndarray], Moments]:
        """Return a quick function from one query point, as an array (1, d), to its moments as floats.

        It calls the compiled search and kriging on NumPy arrays. Only categorical inputs go through torch.
        """
        from prospar_lightning._backends.nearest.backend import krige_arrays

        index = self.index
        parameters = self.parameters.as_arrays()
        far_field = self.far_field._replace(mean=parameters.y_shift, variance=parameters.y_scale**2)
        searcher = Searcher(index, self.query)
        metrics = search_metrics(self.parameters)
        shift = plain(index.scaling.x_shift)
        gain = plain(index.scaling.x_gain)

        def moments(x: np.ndarray) -> Moments:
            x = index.embedding(torch.from_numpy(x)).numpy() if index.embedding.categorical else x
            found = Neighbours._make(searcher(clip((x - shift) * gain, -FARTHEST, FARTHEST), metrics))
            result = predicted(parameters, found, self.query.sizes, krige_arrays, far_field=far_field)
            return Moments._make(part.item() for part in result)

        return moments

    def for_export(self, onnx: bool) -> "NearestPosterior":
        return replace(self, scanner=Scanner(self.index, self.query))

    def inverse_lengthscales(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return how many local length-scales each of the `steps` (s, n, d) from x (n, d) spans, as (s, n).

        A power variogram has no sill, and so no length-scale of its own. Its stand-in is the lag at which the
        variogram, with the drift's part, reaches the value that a squared exponential kernel with the
        target's variance has at one length-scale.
        """
        parameters = self.parameters
        variogram = parameters.variogram(parameters.mixed_at(self._neighbours(x), self.query.sizes))
        _, moved = push_forward(self.index.standardized, x, steps)
        moved = moved.transpose(0, 1) / self.query.spacing
        lengths = moved.norm(dim=2)
        threshold = -math.expm1(-0.5) * (parameters.y_scale / parameters.unit) ** 2
        lags = variogram.lag_reaching(threshold, moved / lengths.clamp(min=1e-300)[:, :, None])
        return (lengths / lags).T

    def local_metrics(self, x: Tensor) -> Tensor | None:
        """Return the metric Q (n, d, d) of the variogram at each point, or None if any input is categorical.

        The squared change of f over a step h is proportional to hᵀ Q h.
        """
        index = self.index
        if index.embedding.categorical:
            return None
        variogram = self.parameters.variogram(self.parameters.mixed_at(self._neighbours(x), self.query.sizes))
        axes = torch.diag(index.scaling.x_gain).expand(len(x), -1, -1)
        total = x.new_zeros(())
        for term, scale in enumerate(variogram.scale.chunk(TERMS, dim=1)):
            # Each term is weighted by its slope at a lag of one row spacing.
            power = variogram.power[:, term]
            mapped = variogram.mapped(axes, term)
            slope = variogram.amplitude[:, term] * power * (1 + scale.square().mean(1)) ** (power - 1)
            total = total + slope[:, None, None] * mapped @ mapped.mT
        return total

    @cached_property
    def _average_field(self) -> tuple[FourierFeatures, FourierFeatures]:
        """Two sets of random Fourier features for draws: one for the average variogram, one for its nugget.

        The average is over the model's local variograms. Each term of that variogram is a mixture of Gaussian
        variograms, and each frequency represents one of those. The frequencies are for standardised inputs.
        """
        variogram = self.parameters.variogram(self.parameters.experts.mean(0, keepdim=True))
        d = len(self.parameters.log_metric)
        generator = torch.Generator().manual_seed(0)
        frequencies = []
        variances = []
        for term, scale in enumerate(variogram.scale.chunk(TERMS, dim=1)):
            # These are the logarithms of the Gaussians' inverse squared lengths. The lengths run from a
            # hundred row spacings to well within the term's scale.
            lowest = math.log(min(1e-4 / float(scale.square().mean()), 0.01))
            logs = torch.linspace(lowest, 1.5, FREQUENCIES).double()
            power = float(variogram.power[0, term])
            amplitude = float(variogram.amplitude[0, term])
            density = amplitude * power / math.gamma(1 - power) * (-logs.exp() - power * logs).exp()
            mapped = variogram.mapped(torch.eye(d, dtype=torch.float64)[None], term)[0]
            normal = torch.randn(d, FREQUENCIES, generator=generator).double()
            frequencies.append(mapped @ normal * (2 * logs.exp()).sqrt())
            variances.append(density * (logs[1] - logs[0]))
        # Features with such high frequencies are unrelated from row to row, and so act as noise.
        unrelated = 1e3 * torch.randn(d, NOISE_FREQUENCIES, generator=generator).double()
        spacing = self.query.spacing
        signal = FourierFeatures(torch.cat(frequencies, dim=1) / spacing, torch.cat(variances))
        noise_variances = (variogram.nugget[0] / NOISE_FREQUENCIES).expand(NOISE_FREQUENCIES)
        return signal, FourierFeatures(unrelated / spacing, noise_variances)

    def loadings(self, x: Tensor, scaled: Moments, smooth: bool, detail: Detail | None) -> Loadings:
        """Return the matrix Φ in f(x) − mean(x) = Φ ε, with ε standard normal, for draws at x (n, d).

        A row of Φ holds the random Fourier features at a point, less the kriging of their noisy values at its
        neighbours. It is rescaled to the calibrated variance in `scaled`. See `Posterior.loadings` for the
        other arguments.
        """
        signal, noise = self._average_field
        if detail is not None:
            gain = self.index.scaling.x_gain[:, None]
            signal = detail.prior._replace(
                frequencies=torch.where(gain > 0, detail.prior.frequencies / gain, 0)
            )
            noise = noise._replace(
                variances=torch.full_like(noise.variances, detail.noise / NOISE_FREQUENCIES)
            )
        sizes = self.query.sizes
        found = self._neighbours(x)
        raw = self.parameters.mixed_at(found, sizes)
        krige = kriging_for(x, self.fused, with_weights=True)
        weights = krige(
            found.rows, sizes, self.parameters.metrics(raw), self.parameters.variogram(raw)
        ).weights
        assert weights is not None

        # Near points share most of their neighbours, so each stored point's features are computed only once.
        places, neighbour = kriging.without_edges(found.places, sizes).unique(return_inverse=True)
        stored = self.index.points(places.cpu()).to(x)
        of_neighbours = Loadings(weights, len(stored), neighbour)
        error = signal.at(self.index.standardized(x)) - of_neighbours.times(signal.at(stored))
        errors = torch.cat([error, of_neighbours.times(noise.at(stored))], dim=1)
        return Loadings.with_variance(errors, scaled.latent_variance)
