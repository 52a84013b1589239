"""Compiled code for the experts' envelopes, by which a few experts are shortlisted for each row.

An envelope is a quadratic in x that cheaply estimates an expert's log precision. It has F weights, which are
the coefficients of its quadratic terms, its d linear terms and its constant. gp/prospar/envelopes.py is the
plain torch version. `preparing.py` calls `forward` and `backward`, and `routing.py` calls `features` and
`tally`.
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
    """Estimate the largest log precision that expert j reaches anywhere, as the plain torch `_peaks` does.

    It is taken at the inducing point with the smallest nugget, and sets the height of the quadratic by which
    the expert is shortlisted. `exponent` is c in log p = −T λ^c − log λ.
    """
    nugget = np.inf
    for value in shapes.nugget[j]:
        nugget = min(nugget, value)
    least = shapes.log_variance[j] - np.log1p(1 / nugget)
    return -shapes.temperature[j] * np.exp(max(-MAX_POWER, min(exponent * least, MAX_POWER))) - least


@helper
def _axes(frames: Frames, j: int, out: np.ndarray) -> None:
    """Fill `out` (3, d) with the shape of expert j's envelope, a quadratic that estimates its log precision.

    For each axis of the expert's mapped inputs, the rows hold the quadratic's steepness, its centre, and its
    size, which is about the standard deviation of the inducing points.
    """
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
    """Fill `out` (J, F) with the coefficients of each expert's envelope, as a polynomial in x.

        score(x) = height − Σ steepness × (x W_j − mean)², summed over the expert's axes

    An envelope cheaply estimates the expert's log precision, so that experts can be shortlisted for a row.
    W_j is the expert's linear map of the inputs. This equals `learned` in gp/prospar/envelopes.py.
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
    """Backpropagate from the coefficients of the experts' envelopes to the envelopes' learned corrections.

    An envelope is a quadratic that estimates an expert's log precision, and `given` (J, F) is the gradient of
    its coefficients. `out` (J, 2 d + 1) gets the gradient of `frames.corrections`, which stretch, shift and
    raise each envelope. Nothing else gets a gradient.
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
    """Return the `count` monomials of each row of x (B, d), in which experts' shortlist scores are linear.

    They are the squares (with the cross products, if `count` is over 2 d + 1), the inputs themselves, and 1,
    as in `features` of gp/prospar/envelopes.py. Each row is padded with zeros to a whole number of SIMD
    vectors.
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

    `slots` (B, k) holds the indices of each row's experts, with −1 for none, and `amounts` (B, k) their
    weights. Such sums make up the gradient with which the model learns to shortlist experts. This equals
    `tally` in gp/prospar/routing.py. F must be a whole number of SIMD vectors.
    """
    for row in range(len(slots)):
        for slot in range(slots.shape[1]):
            j = slots[row, slot]
            amount = splat(features, amounts[row, slot])
            if j >= 0:
                for f in range(0, features.shape[1], lanes(features)):
                    store(out, j, f, load(out, j, f) + amount * load(features, row, f))
