"""The work of a training step that does not depend on the rows, and its gradient, on NumPy arrays.

That is each expert's Cholesky factors, KL term and prior. `step.py` makes a `Preparation` in each step, and
`portable.prepare` is the plain torch version.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from torch import Tensor, from_numpy

from prospar_lightning._backends.jit import as_array
from prospar_lightning._backends.prospar import envelopes, shapes, whiten
from prospar_lightning._backends.prospar.records import (
    Arrays,
    Fixed,
    Frames,
    Gates,
    Kernel,
    Matrices,
    Parameters,
    Shapes,
)
from prospar_lightning.gp.kernels import BuiltInKernel
from prospar_lightning.gp.prospar.envelopes import (
    LEARNED_PEAK_WEIGHT,
    LOWEST_LEARNED_PEAK,
    LOWEST_PEAK,
    PEAK_WEIGHT,
    STEEPNESS,
    width,
)
from prospar_lightning.gp.prospar.factors import Prepared
from prospar_lightning.gp.prospar.parameters import EXPONENT_RATE, LOG_LIMIT, Experts, Shared
from prospar_lightning.gp.tensors import cutoff

# The fields of `Parameters` that all experts share, each with its number of axes in the kernels.
_SHARED = {"shared_map": 3, "shared_log_noise": 1, "typical": 2}
# The fields of `Parameters` that are parameters of `Experts`.
_OWN = [name for name in Parameters._fields if name not in _SHARED]
# The number of axes of the empty array that stands for a parameter which the model lacks.
_AXES = {"map": 3, "log_noise": 1} | _SHARED


def parameters(experts: Experts, shared: Shared) -> tuple[Tensor | None, ...]:
    """Return the experts' own and shared parameters as a flat tuple, to pass to the compiled autograd node.

    A parameter that the model lacks is None. `Preparation` takes them, and returns gradients, in this order.
    """
    own = (getattr(experts, name) for name in _OWN)
    return shared.log_exponent, experts.envelope, *own, shared.map, shared.log_noise, shared.typical


def with_parameters(experts: Experts, shared: Shared, tensors: Sequence[Any]) -> tuple[Experts, Shared]:
    """Return copies of `experts` and `shared` that hold the `tensors` in place of their own parameters.

    The `tensors` are in the order that the function `parameters` gives. With the copies, plain torch code can
    be differentiated with respect to them.
    """
    log_exponent, envelope, *own, shared_map, log_noise, typical = tensors
    replaced = copy.copy(experts)
    # A module would refuse plain tensors as parameters. Entries of its dictionary take precedence over those.
    vars(replaced).update(zip(_OWN, own, strict=True), envelope=envelope)
    return replaced, shared._replace(
        log_exponent=log_exponent, map=shared_map, log_noise=log_noise, typical=typical
    )


def _kernel_array(name: str, value: Tensor | None, dtype: np.dtype) -> np.ndarray:
    """Convert the model's parameter `name` from the tensor `value` to the array that compiled code takes.

    A parameter that all experts share gains a first axis of length 1. One that the model lacks, whose `value`
    is None, becomes an empty array.
    """
    if value is None:
        return np.empty((0,) * _AXES[name], dtype)
    return as_array(value)[None if name in _SHARED else ...]


def _parameter_gradient(name: str, by_expert: np.ndarray) -> np.ndarray | None:
    """Return the gradient of the parameter `name`, from the compiled code's gradient for each expert.

    `by_expert` is summed if all experts share the parameter. The result is None if the model lacks it.
    """
    if not len(by_expert):
        return None
    return np.asarray(by_expert.sum(0)) if name in _SHARED else by_expert


class Preparation:
    """The experts' Cholesky factors and prior terms for one training step, with their backward pass.

    `tensors` are the model's parameters, as `parameters` orders them. The results are those of
    `portable.prepare`, in three attributes. `arrays` is what the compiled code needs to evaluate the experts.
    `priors` (2,) holds the KL term and minus the log prior. `envelopes` (J, F) holds the coefficients of the
    quadratics by which experts are shortlisted for a row, and is None unless those are learned.
    """

    def __init__(self, experts: Experts, shared: Shared, tensors: tuple[Tensor | None, ...]) -> None:
        _, corrections, *flat = tensors
        home = experts.home
        centre = as_array(experts.centre)
        dtype = centre.dtype
        precisions = map(float, (shared.hyperparameter_precision, shared.inducing_precision, shared.strength))
        self.fixed = Fixed(
            as_array(experts.spread),
            np.empty((0, 0, 0), dtype) if home is None else as_array(home),
            *precisions,
        )
        self.params = params = Parameters._make(
            _kernel_array(name, value, dtype) for name, value in zip(Parameters._fields, flat, strict=True)
        )
        count, m, d = params.offsets.shape
        sizes = {"transform": (d, d), "points": (m, d), "nugget": (m,), "q_root": (m, m), "priors": (2,)}
        self.shapes = out = Shapes._make(
            np.empty((count, *sizes.get(name, ())), dtype) for name in Shapes._fields
        )
        whitener = np.empty((count, m, m), dtype)
        power = EXPONENT_RATE * shared.log_exponent.item()
        exponent = math.exp(min(max(power, -LOG_LIMIT), LOG_LIMIT))
        # This is the derivative of c by its parameter, which is zero beyond the clamp.
        self.exponent_slope = EXPONENT_RATE * exponent * (abs(power) <= LOG_LIMIT)
        self.arrays = Arrays(
            Matrices(centre, out.transform, out.points, whitener, params.q_mean, out.q_root),
            Gates(out.log_variance, out.temperature, out.noise, np.array([exponent], dtype)),
            Kernel(cast(BuiltInKernel, shared.kernel).order, cutoff(shared.log_noise.dtype)),
            as_array(experts.ids),
        )
        shapes.forward(np.empty(0, dtype), params, self.fixed, out)
        whiten.forward(out.points, out.nugget, self.arrays.kernel.order, whitener)
        self.priors = np.einsum("ji->i", out.priors, dtype=np.float64).astype(dtype)
        self.frames: Frames | None = None
        self.envelopes: np.ndarray | None = None
        if corrections is not None:
            self.frames = Frames(
                as_array(corrections),
                centre,
                out.transform,
                out.points,
                shared.tilted,
                LEARNED_PEAK_WEIGHT,
                LOWEST_LEARNED_PEAK,
            )
            self.envelopes = self._envelopes(self.frames)

    def _envelopes(self, frames: Frames) -> np.ndarray:
        """Return the coefficients (J, F) of each expert's envelope, from the experts' geometry in `frames`.

        An envelope is a quadratic in x that cheaply estimates the expert's log precision, for a shortlist.
        """
        count, d = frames.centre.shape
        weights = np.empty((count, width(d, frames.tilted)), frames.centre.dtype)
        envelopes.forward(weights, frames, self.shapes, float(self.arrays.gates.exponent[0]))
        return weights

    def fixed_envelopes(self) -> np.ndarray:
        """Return the coefficients (J, F) of the experts' envelopes, for a model that does not learn them.

        An envelope is a quadratic in x, here with cross terms, that cheaply estimates the expert's log
        precision, for a shortlist. These equal those of `fixed` in gp/prospar/envelopes.py. They are computed
        by the code for learned envelopes, with a correction that cancels its factor `STEEPNESS`.
        """
        centre = self.arrays.matrices.centre
        out = self.shapes
        corrections = np.zeros((len(centre), 2 * centre.shape[1] + 1), centre.dtype)
        corrections[:, : centre.shape[1]] = -math.log(STEEPNESS)
        return self._envelopes(
            Frames(corrections, centre, out.transform, out.points, True, PEAK_WEIGHT, LOWEST_PEAK)
        )

    def tensors(self) -> Prepared:
        """Return the experts' matrices, scalars and prior terms as tensors, for plain torch code to use.

        The tensors share the arrays' memory, and have no gradient.
        """
        made = self.arrays.matrices._asdict() | self.arrays.gates._asdict() | {"priors": self.priors}
        made |= {"exponent": self.arrays.gates.exponent.reshape(()), "envelopes": self.envelopes}
        return Prepared._make(
            None if made[name] is None else from_numpy(made[name]) for name in Prepared._fields
        )

    def backward(self, given: dict[str, np.ndarray]) -> list[Tensor | None]:
        """Backpropagate from the experts' Cholesky factors and other prepared values to the parameters.

        `given` holds, by name, the gradients of the fields of `Prepared` and of `q_mean`. The result is in
        the order of `parameters`, with None for a parameter that the model lacks.
        """
        out = self.shapes
        whitener = self.arrays.matrices.whitener
        on_corrections = None
        on_points = np.empty_like(out.points)
        on_nugget = np.empty_like(out.nugget)
        whiten.backward(
            out.points, whitener, given["whitener"], self.arrays.kernel.order, on_points, on_nugget
        )
        on_points += given["points"]
        grads = Parameters._make(
            np.empty((len(whitener) if len(part) else 0, *part.shape[1:]), part.dtype) for part in self.params
        )
        on_shapes = given | {"points": on_points, "nugget": on_nugget, "priors": out.priors}
        shapes.backward(
            given["priors"],
            self.params,
            self.fixed,
            out,
            Shapes._make(on_shapes[name] for name in Shapes._fields),
            grads,
        )
        np.add(grads.q_mean, given["q_mean"], out=grads.q_mean)
        if self.frames is not None:
            on_corrections = np.empty_like(self.frames.corrections)
            envelopes.backward(given["envelopes"], self.frames, on_corrections)
        gradients = [
            np.asarray(given["exponent"].sum() * self.exponent_slope),
            on_corrections,
            *(_parameter_gradient(name, grad) for name, grad in zip(Parameters._fields, grads, strict=True)),
        ]
        return [None if grad is None else from_numpy(grad) for grad in gradients]
