"""`gp.envelopes.learned`, its gradient, and what routing does with the scores."""

import numpy as np

from prospar_lightning._backends.jit import helper, serial, threaded
from prospar_lightning._backends.prospar.blocks import share_of, whole_vectors
from prospar_lightning._backends.prospar.records import Frames, Shapes
from prospar_lightning._backends.simd import lanes, load, splat, store
from prospar_lightning.gp.prospar.envelopes import HEIGHT_RATE, MARGIN, MOST_STRETCH, SHIFT_RATE, STEEPNESS
from prospar_lightning.gp.prospar.factors import MAX_POWER

STEEP, MEAN, SIZE = range(3)


@helper
def _peak(shapes: Shapes, j: int, exponent: float) -> float:
    nugget = np.inf
    for value in shapes.nugget[j]:
        nugget = min(nugget, value)
    least = shapes.log_variance[j] - np.log1p(1 / nugget)
    return -shapes.temperature[j] * np.exp(max(-MAX_POWER, min(exponent * least, MAX_POWER))) - least


@helper
def _axes(frames: Frames, j: int, out: np.ndarray) -> None:
    """The steepness, the mean and the size of the envelope along each of the expert's own axes."""
    m, d = frames.points.shape[1:]
    for f in range(d):
        total = square = origin = 0.0
        for i in range(m):
            total += frames.points[j, i, f]
            square += np.float64(frames.points[j, i, f]) * frames.points[j, i, f]
        for e in range(d):
            origin += frames.centre[j, e] * frames.transform[j, e, f] * (frames.tilted or e == f)
        spread, stretch = square / m - (total / m) * (total / m) + MARGIN, frames.corrections[j, f]
        out[STEEP, f] = STEEPNESS * np.exp(max(-MOST_STRETCH, min(stretch, MOST_STRETCH))) / spread
        out[SIZE, f] = np.sqrt(spread)
        out[MEAN, f] = origin + total / m + SHIFT_RATE * frames.corrections[j, d + f] * out[SIZE, f]


@threaded
def forward(
    worker: int, workers: int, out: np.ndarray, frames: Frames, shapes: Shapes, exponent: float
) -> None:
    d, tilted = frames.centre.shape[1], frames.tilted
    axes, linear = np.empty((3, d)), out.shape[1] - d - 1
    for j in range(*share_of(worker, workers, len(out))):
        _axes(frames, j, axes)
        place, transform = 0, frames.transform[j]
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
                out[j, place], place = -product * (1 + (other > e)), place + 1
            pull = 0.0
            for f in range(first, last):
                pull += axes[STEEP, f] * transform[e, f] * axes[MEAN, f]
            out[j, linear + e] = 2 * pull
            constant -= axes[STEEP, e] * axes[MEAN, e] * axes[MEAN, e]
        out[j, linear + d] = constant


@threaded
def backward(worker: int, workers: int, given: np.ndarray, frames: Frames, out: np.ndarray) -> None:
    d, tilted = frames.centre.shape[1], frames.tilted
    axes, linear = np.empty((3, d)), given.shape[1] - d - 1
    for j in range(*share_of(worker, workers, len(out))):
        _axes(frames, j, axes)
        whole, transform = given[j, linear + d], frames.transform[j]
        for f in range(d):
            # `given` holds weighted sums of the features, and so of z and z² along this axis.
            place, along, square, (first, last) = f * (not tilted), 0.0, 0.0, (0, d) if tilted else (f, f + 1)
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
            steep, mean, free = axes[STEEP, f], axes[MEAN, f], abs(frames.corrections[j, f]) <= MOST_STRETCH
            out[j, f] = -steep * (square - 2 * mean * along + mean * mean * whole) * free
            out[j, d + f] = 2 * steep * (along - mean * whole) * SHIFT_RATE * axes[SIZE, f]
        out[j, 2 * d] = HEIGHT_RATE * whole


@serial
def features(x: np.ndarray, count: int) -> np.ndarray:
    """As in `gp.envelopes`, with zeros up to a whole number of vectors."""
    d, out = x.shape[1], np.zeros((len(x), whole_vectors(count, x)), x.dtype)
    for row in range(len(x)):
        place = np.uintp(0)
        for e in range(d):
            for other in range(e, d if count > 2 * d + 1 else e + 1):
                out[row, place], place = x[row, e] * x[row, other], place + np.uintp(1)
            out[row, count - 1 - d + e] = x[row, e]
        out[row, count - 1] = 1
    return out


@serial
def tally(features: np.ndarray, slots: np.ndarray, amounts: np.ndarray, out: np.ndarray) -> None:
    """Add each row's features, times its slots' amounts, to those experts' totals."""
    for row in range(len(slots)):
        for slot in range(slots.shape[1]):
            j, amount = slots[row, slot], splat(features, amounts[row, slot])
            if j >= 0:
                for f in range(0, features.shape[1], lanes(features)):
                    store(out, j, f, load(out, j, f) + amount * load(features, row, f))
