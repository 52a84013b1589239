"""Kernels, as correlation functions of the scaled distance between two points.

The model that uses a kernel supplies the length-scales and the variance. The experts and the exact GP both
take their correlations from the classes here. Users import them as `prospar_lightning.kernels`.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from prospar_lightning.errors import ProSparError, require_one_of
from prospar_lightning.gp.tensors import cutoff

# Closer than this to the cusp of Matern12, the direction of the gradient is mostly rounding error.
CUSP = 1e-3
# Squared distances are kept above this, so that a square root has a finite gradient at a distance of zero.
SMALLEST_SQUARE = 1e-12


class Kernel(nn.Module, ABC):
    """A stationary correlation function. Subclass it and write `forward` to get a kernel of your own.

    A kernel may have parameters, which all experts share and which are trained with the rest of the model.
    The built-in kernels have compiled code for the CPU. Any other runs in plain torch, which is slower.

    Examples:
        >>> class Cauchy(kernels.Kernel):
        ...     def forward(self, squared_distance):
        ...         return 1 / (1 + squared_distance)
        >>> gp = ProSparGP(num_inputs=2, kernel=Cauchy())
    """

    @abstractmethod
    def forward(self, squared_distance: Tensor) -> Tensor:
        """Return the correlation ρ, which must be 1 at a distance of zero and positive definite.

        Args:
            squared_distance: r², where r is the distance in units of the length-scales. It has any shape.

        Returns:
            The correlations, in the same shape.
        """

    def sample_spectrum(self, count: int, inputs: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw frequencies ω from the kernel's spectral density, so that E cos(ω · h) = ρ(‖h‖²).

        These are the frequencies of random Fourier features (Rahimi and Recht 2007). A kernel of your own
        need not have this method.

        Args:
            count: How many frequencies to draw.
            inputs: The number of inputs, d.
            generator: The source of randomness. Default: torch's global one.

        Returns:
            The frequencies, (count, d), in float64.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define sample_spectrum.")


class BuiltInKernel(Kernel):
    """The base class of the kernels that come with the package: the squared exponential and three Matérns.

    A checkpoint stores such a kernel by its `name`, and the compiled code for the CPU recognises it by its
    `order`.
    """

    name: str
    order: int  # 2ν for a Matérn kernel, and 0 for the squared exponential

    @abstractmethod
    def with_slope(self, squared_distance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the correlation ρ and its derivative by the squared distance, for hand-written gradients."""


class RBF(BuiltInKernel):
    """The squared exponential kernel, ρ = exp(−r² / 2), for very smooth functions. Li and Mak use it."""

    name = "rbf"
    order = 0

    def forward(self, squared_distance: Tensor) -> Tensor:
        return (squared_distance.clamp(max=2 * cutoff(squared_distance.dtype)) * -0.5).exp()

    def with_slope(self, squared_distance: Tensor) -> tuple[Tensor, Tensor]:
        correlation = squared_distance.clamp(max=2 * cutoff(squared_distance.dtype)).mul_(-0.5).exp_()
        return correlation, -0.5 * correlation

    def sample_spectrum(self, count: int, inputs: int, generator: torch.Generator | None = None) -> Tensor:
        return torch.randn(count, inputs, dtype=torch.float64, generator=generator)


class _Matern(BuiltInKernel):
    """A Matérn kernel with ν = order / 2, which is a polynomial in t = √(2ν) r times exp(−t).

    See Rasmussen and Williams (2006), equation 4.16.
    """

    @abstractmethod
    def _correlation(self, t: Tensor, decay: Tensor) -> Tensor:
        """Return the correlation ρ, given the scaled distance t = √(2ν) r and `decay` = exp(−t)."""

    @abstractmethod
    def _slope(self, t: Tensor, decay: Tensor) -> Tensor:
        """Return the correlation's derivative by r², given t = √(2ν) r and `decay` = exp(−t)."""

    def _scaled_distance(self, squared_distance: Tensor) -> Tensor:
        """Return t = √(2ν) r, kept above zero for a finite gradient and capped against underflow."""
        squared = squared_distance.clamp(min=0) * self.order + SMALLEST_SQUARE
        return squared.sqrt().clamp(max=cutoff(squared_distance.dtype))

    def forward(self, squared_distance: Tensor) -> Tensor:
        t = self._scaled_distance(squared_distance)
        return self._correlation(t, (-t).exp())

    def with_slope(self, squared_distance: Tensor) -> tuple[Tensor, Tensor]:
        # These steps are those of `_scaled_distance`, in place, since no gradient is needed.
        t = squared_distance.clamp(min=0).mul_(self.order).add_(SMALLEST_SQUARE).sqrt_()
        decay = t.clamp_(max=cutoff(t.dtype)).neg().exp_()
        return self._correlation(t, decay), self._slope(t, decay)

    def sample_spectrum(self, count: int, inputs: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw frequencies (count, d) from the spectrum, a multivariate t with 2ν degrees of freedom."""
        normal = torch.randn(count, inputs + self.order, dtype=torch.float64, generator=generator)
        directions, degrees = normal.split([inputs, self.order], dim=1)
        return directions / degrees.square().mean(1, keepdim=True).sqrt()


class Matern52(_Matern):
    """The Matérn kernel with ν = 5/2, for functions that can be differentiated twice."""

    name = "matern52"
    order = 5

    def _correlation(self, t: Tensor, decay: Tensor) -> Tensor:
        return torch.addcmul(1 + t, t, t, value=1 / 3) * decay

    def _slope(self, t: Tensor, decay: Tensor) -> Tensor:
        return torch.addcmul(decay, decay, t).mul_(-5 / 6)


class Matern32(_Matern):
    """The Matérn kernel with ν = 3/2, for functions that can be differentiated once."""

    name = "matern32"
    order = 3

    def _correlation(self, t: Tensor, decay: Tensor) -> Tensor:
        return torch.addcmul(decay, decay, t)

    def _slope(self, t: Tensor, decay: Tensor) -> Tensor:
        return -1.5 * decay


class Matern12(_Matern):
    """The exponential kernel, ρ = exp(−r), for rough functions. It is the Matérn kernel with ν = 1/2."""

    name = "matern12"
    order = 1

    def _correlation(self, t: Tensor, decay: Tensor) -> Tensor:
        return torch.where(t < CUSP, decay.detach(), decay)

    def _slope(self, t: Tensor, decay: Tensor) -> Tensor:
        return torch.where(t < CUSP, 0, decay / (-2 * t))


# The class of each built-in kernel, by its name.
BUILT_IN: dict[str, type[BuiltInKernel]] = {kind.name: kind for kind in (RBF, Matern52, Matern32, Matern12)}


def is_built_in(kernel: Kernel) -> bool:
    """Return whether `kernel` is exactly of a built-in class. A subclass may compute something else."""
    return type(kernel) in BUILT_IN.values()


def as_kernel(kernel: str | Kernel) -> Kernel:
    """Turn a user's `kernel` argument, which is a built-in kernel's name or an instance, into a `Kernel`.

    An instance is refused unless it is 1 at a distance of zero, as a correlation must be.
    """
    if isinstance(kernel, str):
        require_one_of("kernel", kernel, BUILT_IN)
        return BUILT_IN[kernel]()
    if not isinstance(kernel, Kernel):
        raise ProSparError(
            f"kernel is {kernel!r}. Give an instance of a subclass of kernels.Kernel, such as "
            f"kernels.Matern32(), or one of the names {', '.join(BUILT_IN)}."
        )
    like = next(kernel.parameters(), torch.empty(0, device="cpu"))
    with torch.no_grad():
        at_zero = float(kernel(like.new_full((1,), SMALLEST_SQUARE)))
    if not abs(at_zero - 1) < 0.01:
        raise ProSparError(
            f"The kernel {type(kernel).__name__} is {at_zero:g} at a distance of zero, but must be 1 there. "
            "Leave the variance out of it, since each expert learns its own."
        )
    return kernel
