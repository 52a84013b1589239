"""Mean functions for `ProSparGP`. Users import them as `prospar_lightning.means`.

The experts model what the mean function leaves of the target, and far from all rows a prediction returns to
the mean function.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.scaling import Float64Module, Scaling


class Mean(nn.Module, ABC):
    """A prior mean function. Subclass it and write `forward` to get one of your own.

    It takes the inputs and returns the target in your own units, so it can be a physical model. Any
    parameters are trained with the rest of the model.

    Examples:
        >>> class FreeFall(means.Mean):
        ...     def forward(self, x):
        ...         return -4.9 * x[:, 0] ** 2
        >>> gp = ProSparGP(num_inputs=2, mean=FreeFall())
    """

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return the prior mean of the target.

        Args:
            x: The inputs, (n, d), in the precision of this module's parameters if it has any.

        Returns:
            The mean, (n,).
        """

    def build(self, num_inputs: int) -> None:
        """Create any parameters whose shape depends on the number of inputs. `ProSparGP` calls it once.

        Args:
            num_inputs: The number of inputs, d.
        """

    def initialize(self, x: Tensor, y: Tensor) -> None:
        """Set starting values from a sample of the rows. `ProSparGP.initialize` calls it without gradients.

        Args:
            x: The inputs, (n, d), in float64.
            y: The targets, (n,), in float64.
        """


class Zero(Mean):
    """A mean of zero in the target's own units, for a target that is a difference or an anomaly."""

    def forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[0])


class Constant(Mean, Float64Module):
    """A learned constant, which starts at the mean of the targets."""

    def __init__(self) -> None:
        super().__init__()
        # The parameters are in standardised units, so that one learning rate suits a target of any size.
        self.intercept = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def build(self, num_inputs: int) -> None:
        self.scaling = Scaling(num_inputs)

    def initialize(self, x: Tensor, y: Tensor) -> None:
        self.scaling.fit(x, y)
        self.intercept.zero_()

    def forward(self, x: Tensor) -> Tensor:
        return (self.scaling.y_shift + self.scaling.y_scale * self.intercept).expand(x.shape[0])


class Linear(Constant):
    """A learned linear function of the inputs, which starts at the least-squares fit."""

    def build(self, num_inputs: int) -> None:
        super().build(num_inputs)
        self.weights = nn.Parameter(torch.zeros(num_inputs, dtype=torch.float64))

    def initialize(self, x: Tensor, y: Tensor) -> None:
        """Start at the least-squares fit to a sample of the rows.

        Args:
            x: The inputs, (n, d), in float64.
            y: The targets, (n,), in float64.
        """
        super().initialize(x, y)
        inputs = self.scaling.inputs(x).cpu()
        targets = self.scaling.targets(y).cpu()
        slopes = torch.linalg.lstsq(inputs, targets[:, None], driver="gelsd").solution[:, 0]
        # From here on the unit is the size of the residuals. In the target's unit, one step of the optimiser
        # could move a steep plane by far more than the experts have to explain.
        unit = (targets - inputs @ slopes).square().mean().sqrt().clamp(min=1e-9)
        self.scaling.y_scale = self.scaling.y_scale * float(unit)
        self.weights.copy_(slopes / unit)

    @property
    def slopes(self) -> Tensor:
        """The slope along each input, (d,), in units of the target per unit of that input."""
        return self.scaling.y_scale * self.weights * self.scaling.x_gain

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) + (x - self.scaling.x_shift) @ self.slopes


# The class of each built-in mean function, by the name that a checkpoint stores.
BUILT_IN: dict[str, type[Mean]] = {"zero": Zero, "constant": Constant, "linear": Linear}


def evaluate(mean: Mean, x: Tensor) -> Tensor:
    """Return a mean function's values (n,) in float64, whatever precision it works in."""
    values = mean(x.to(next(mean.parameters(), x).dtype))
    if values.shape not in ((x.shape[0],), (x.shape[0], 1)):
        raise ProSparError(
            f"The mean function {type(mean).__name__} returned the shape {tuple(values.shape)} for "
            f"{x.shape[0]} rows. It must return one value for each row."
        )
    return values.flatten().double()
