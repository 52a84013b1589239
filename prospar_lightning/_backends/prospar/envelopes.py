"""Kernels for the envelopes of gp/prospar/envelopes.py, which are quadratics that shortlist the experts.

`preparing.py` calls `forward` and `backward`, and `routing.py` calls `features` and `tally`. An envelope has
F weights, which are those of its quadratic terms, its d linear terms and its constant.
"""

import numpy as np

from prospar_lightning._backends.jit import helper, serial, threaded
from prospar_lightning._backends.prospar.blocks import share_of, whole_vectors
from prospar_lightning._backends.prospar.records import Frames, Shapes
from prospar_lightning._backends.simd import lanes, load, splat, store
from prospar_lightning.gp.prospar.envelopes import HEIGHT_RATE, MARGIN, MOST_STRETCH, SHIFT_RATE, STEEPNESS
from prospar_lightning.gp.prospar.factors import MAX_POWER

# The rows of the array that `_axes` fills.
STEEP, MEAN, SIZE = range(3)


@helper
def _peak(shapes: Shapes, j: int, exponent: float) -> float:
    """Estimate expert j's largest log p_j, as `_peaks` in gp/prospar/envelopes.py does."""
    nugget = np.inf
    for value in shapes.nugget[j]:
        nugget = min(nugget, value)
    least = shapes.log_variance[j] - np.log1p(1 / nugget)
    return -shapes.temperature[j] * np.exp(max(-MAX_POWER, min(exponent * least, MAX_POWER))) - least


@helper
def _axes(frames: Frames, j: int, out: np.ndarray) -> None:
    """Fill `out` (3, d) with the steepness, mean and size of expert j's envelope along the expert's axes."""
    m, d = frames.points.shape[1:]
    for f in range(d):
        total = square = origin = 0.0
        for i in range(m):
            total += frames.points[j, i, f]
            square += np.float64(frames.points[j, i, f]) * frames.points[j, i, f]
        for e in range(d):
            origin += frames.centre[j, e] * frames.transform[j, e, f] * (frames.tilted or e == f)
        spread = square / m - (total / m) * (total / m) + MARGIN
        stretch = frames.corrections[j, f]
        out[STEEP, f] = STEEPNESS * np.exp(max(-MOST_STRETCH, min(stretch, MOST_STRETCH))) / spread
        out[SIZE, f] = np.sqrt(spread)
        out[MEAN, f] = origin + total / m + SHIFT_RATE * frames.corrections[j, d + f] * out[SIZE, f]


@threaded
def forward(
    worker: int, workers: int, out: np.ndarray, frames: Frames, shapes: Shapes, exponent: float
) -> None:
    """Fill `out` (J, F) with the envelopes' weights, as `learned` in gp/prospar/envelopes.py does.

    score(x) = height − Σ steepness × (x W_j − mean)², summed over the expert's axes
    """
    d = frames.centre.shape[1]
    tilted = frames.tilted
    axes = np.empty((3, d))
    linear = out.shape[1] - d - 1
    for j in range(*share_of(worker, workers, len(out))):
        _axes(frames, j, axes)
        place = 0
        transform = frames.transform[j]
        constant = (
            frames.peak_weight * max(_peak(shapes, j, exponent), frames.lowest_peak)
            + HEIGHT_RATE * frames.corrections[j, 2 * d]
        )
        for e in range(d):
            first, last = (0, d) if tilted else (e, e + 1)
            for other in range(e, last):
                product = 0.0
                for f in range(first, last):
                    product += axes[STEEP, f] * transform[e, f] * transform[other, f]
                out[j, place] = -product * (1 + (other > e))
                place = place + 1
            pull = 0.0
            for f in range(first, last):
                pull += axes[STEEP, f] * transform[e, f] * axes[MEAN, f]
            out[j, linear + e] = 2 * pull
            constant -= axes[STEEP, e] * axes[MEAN, e] * axes[MEAN, e]
        out[j, linear + d] = constant


@threaded
def backward(worker: int, workers: int, given: np.ndarray, frames: Frames, out: np.ndarray) -> None:
    """Backpropagate through `forward`, from the gradient `given` (J, F) of the envelopes' weights.

    `out` (J, 2 d + 1) gets the gradient of `frames.corrections`. Nothing else gets a gradient.
    """
    d = frames.centre.shape[1]
    tilted = frames.tilted
    axes = np.empty((3, d))
    linear = given.shape[1] - d - 1
    for j in range(*share_of(worker, workers, len(out))):
        _axes(frames, j, axes)
        whole = given[j, linear + d]
        transform = frames.transform[j]
        for f in range(d):
            # `given` holds weighted sums of the rows' features. Those give `along` and `square`, the same
            # sums of z and z², where z is a row's coordinate on the expert's axis f.
            place = 0 if tilted else f
            along = 0.0
            square = 0.0
            first, last = (0, d) if tilted else (f, f + 1)
            for e in range(first, last):
                along += np.float64(given[j, linear + e]) * transform[e, f]
                for other in range(e, last):
                    square += (
                        np.float64(given[j, place])
                        * transform[e, f]
                        * transform[other, f]
                        * (1 + (other > e))
                    )
                    place += 1
            steep = axes[STEEP, f]
            mean = axes[MEAN, f]
            free = abs(frames.corrections[j, f]) <= MOST_STRETCH
            out[j, f] = -steep * (square - 2 * mean * along + mean * mean * whole) * free
            out[j, d + f] = 2 * steep * (along - mean * whole) * SHIFT_RATE * axes[SIZE, f]
        out[j, 2 * d] = HEIGHT_RATE * whole


@serial
def features(x: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` monomials of each row of x (B, d), as `features` in gp/prospar/envelopes.py does.

    Each row is padded with zeros to a whole number of vectors.
    """
    d = x.shape[1]
    out = np.zeros((len(x), whole_vectors(count, x)), x.dtype)
    for row in range(len(x)):
        place = np.uintp(0)
        for e in range(d):
            for other in range(e, d if count > 2 * d + 1 else e + 1):
                out[row, place] = x[row, e] * x[row, other]
                place = place + np.uintp(1)
            out[row, count - 1 - d + e] = x[row, e]
        out[row, count - 1] = 1
    return out


@serial
def tally(features: np.ndarray, slots: np.ndarray, amounts: np.ndarray, out: np.ndarray) -> None:
    """Add to each expert's row of `out` (J, F) the weighted `features` (B, F) of the rows that use it.

    `slots` (B, k) holds each row's experts, and `amounts` (B, k) their weights. This equals `tally` in
    gp/prospar/routing.py. F must be a whole number of vectors.
    """
    for row in range(len(slots)):
        for slot in range(slots.shape[1]):
            j = slots[row, slot]
            amount = splat(features, amounts[row, slot])
            if j >= 0:
                for f in range(0, features.shape[1], lanes(features)):
                    store(out, j, f, load(out, j, f) + amount * load(features, row, f))
