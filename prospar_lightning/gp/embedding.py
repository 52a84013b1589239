"""Turns categorical inputs into coordinates, in which categories that act alike lie close together.

The exact GP, the nearest-rows model, the linear trend and the network each have an `Embedding`.
"""

import torch
from torch import Tensor, nn

from prospar_lightning.gp.scaling import Float64Module, Scaling

# A categorical input gets at most this many coordinates.
COORDINATES = 4
# Categories are compared by how the target follows this many smooth functions of the numeric inputs.
PROBES = 24
# The comparison uses at most this many rows.
PROFILE_ROWS = 100_000
# The comparison uses at most this many targets.
PROFILE_TARGETS = 8
# With fewer than `PROBES` rows for each category, a coordinate is used only if its variance is this many
# times the largest that shuffled categories show.
MIN_RATIO_TO_SHUFFLED = 1.5


class Embedding(Float64Module):
    """Replaces each categorical input by a few coordinates, and passes the numeric inputs through.

    `categories` gives each input's number of categories, or 0 for a numeric input. A categorical input holds
    the index of its category. Any value outside the range of those indices stands for an unseen category,
    which is placed at the mean of the others.
    """

    def __init__(self, categories: list[int]) -> None:
        super().__init__()
        self.numeric = [i for i, count in enumerate(categories) if not count]
        self.categorical = [i for i, count in enumerate(categories) if count]
        self.tables = nn.ParameterList(
            nn.Parameter(torch.zeros(count, min(COORDINATES, max(1, count - 1)), dtype=torch.float64), False)
            for count in categories
            if count
        )
        self.categories = categories
        self.width = len(self.numeric) + sum(table.shape[1] for table in self.tables)

    def forward(self, x: Tensor) -> Tensor:
        """Embed the rows x (n, d), and return (n, width).

        The numeric inputs come first. Then come each categorical input's coordinates, standardised over its
        categories.
        """
        if not self.categorical:
            return x
        # Columns are taken one by one, because a list as an index would be copied to the GPU.
        parts = [x[:, column, None] for column in self.numeric]
        for column, table in zip(self.categorical, self.tables, strict=True):
            centred = table - table.mean(0)
            category = x[:, column].detach()
            standardized = centred / (centred.square().mean(0) + 1e-12).sqrt()
            seen = (category >= 0) & (category < len(table))
            parts.append(standardized.index_select(0, torch.where(seen, category, 0).long()) * seen[:, None])
        return torch.cat(parts, dim=1)

    def in_use(self) -> Tensor:
        """Return a mask (width,) of the columns of the embedded inputs that carry information.

        They are all numeric inputs, and each coordinate of a categorical input that is not zero for all of
        its categories.
        """
        return torch.cat(
            [torch.ones(len(self.numeric), dtype=torch.bool), *(table.any(0) for table in self.tables)]
        )

    def bounds(self, box: Tensor) -> Tensor:
        """Return the least and the greatest value of each column of the embedded inputs, as (2, width).

        `box` (2, d) holds the least and the greatest value of each input before the embedding.
        """
        rows = box[:1].repeat(max([2, *self.categories]), 1)
        rows[1:] = box[1]
        for column in self.categorical:
            rows[:, column] = torch.arange(len(rows)) % self.categories[column]
        return torch.stack(self(rows).aminmax(dim=0))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor, every: bool = False) -> list[Tensor]:
        """Set each category's coordinates from the rows, so that categories that act alike lie together.

        A category's response is described by the target's coefficients on a basis of smooth functions of the
        numeric inputs. Its coordinates are its random effects along the leading principal directions of those
        coefficients.

        Args:
            x: The inputs, (n, d).
            y: The targets, (n,) or (n, t).
            every: Fill in every coordinate. Otherwise those that would only reflect noise stay at zero.

        Returns:
            For each categorical input, the spread along each coordinate, as a share of the target's spread.
        """
        y = y.reshape(len(y), -1)[:PROFILE_ROWS, :PROFILE_TARGETS].nan_to_num()
        x = x[:PROFILE_ROWS]
        scaling = Scaling(x.shape[1])
        if not self.categorical:
            return []
        scaling.fit(x, y.flatten())
        numbers = scaling.inputs(x)[:, self.numeric]
        y = scaling.targets(y)
        generator = torch.Generator().manual_seed(0)

        # The basis spans a constant, the numeric inputs, and random Fourier features of those inputs.
        frequencies = torch.randn(len(self.numeric), PROBES, generator=generator, dtype=torch.float64)
        phases = numbers @ frequencies * (1.5 / max(1, len(self.numeric)) ** 0.5) + torch.arange(PROBES)
        features = torch.cat([torch.ones_like(y[:, :1]), numbers[:, :PROBES], phases.cos()], dim=1)
        basis, singular_values, _ = torch.linalg.svd(features, full_matrices=False)
        # It is orthonormal over the rows, so that categories' coefficients differ as much as their
        # responses do.
        basis = basis[:, singular_values > 0.05 * singular_values[0]] * len(y) ** 0.5
        residuals = y - basis @ (basis.T @ y) / len(y)

        spreads = []
        for column, table in zip(self.categorical, self.tables, strict=True):
            category = x[:, column].long()
            variances, directions = _principal_directions(basis, residuals, category, table.shape)
            shuffled = category[torch.randperm(len(x), generator=generator)]
            shuffled_variances, _ = _principal_directions(basis, residuals, shuffled, table.shape)
            significant = variances > MIN_RATIO_TO_SHUFFLED * shuffled_variances[0]
            used = significant | (len(x) >= PROBES * len(table)) | every

            variances = variances.clamp(min=1e-3 * float(residuals.var(correction=0)) + 1e-12)
            loadings = directions * variances.sqrt()
            effects = _best_linear_predictions(basis, residuals, category, loadings, len(table))
            effects = effects * variances.sqrt() + 1e-3 * torch.randn(table.shape, generator=generator)
            spreads.append(effects.std(0, correction=0))
            table.copy_(used * (effects - effects.mean(0)) / spreads[-1].clamp(min=1e-12))
        return spreads


def _principal_directions(
    basis: Tensor, y: Tensor, category: Tensor, shape: torch.Size
) -> tuple[Tensor, Tensor]:
    """Find the main directions in which the categories of an input differ in their effect on the targets.

    Each category has regression coefficients of y (n, t) on the `basis` (n, p). The result is the leading
    variances (c,) and principal directions (p, t, c) of those coefficients across the categories.

    `category` (n,) holds each row's category. `shape` gives the number of categories and the number of
    directions, c. The covariance counts only products of two different rows of a category, which leaves the
    rows' noise out of it.
    """
    num_categories, coordinates = shape
    counts = category.bincount()
    products = (basis[:, :, None] * y[:, None]).flatten(1)
    sums = products.new_zeros(num_categories, products.shape[1]).index_add_(0, category, products)
    covariance = (sums.T @ sums - products.T @ products) / (counts * (counts - 1)).sum().clamp(min=1)
    variances, directions = torch.linalg.eigh(covariance)
    leading = torch.arange(coordinates).clamp(max=len(variances) - 1)
    directions = directions.flip(1)[:, leading] * (leading == torch.arange(coordinates))
    return variances.flip(0)[leading], directions.unflatten(0, (basis.shape[1], -1))


def _best_linear_predictions(
    basis: Tensor, y: Tensor, category: Tensor, loadings: Tensor, num_categories: int
) -> Tensor:
    """Return the best linear unbiased predictions (Henderson 1975) of the categories' random effects.

    The effects are (num_categories, c), and have a prior variance of 1. They act on y (n, t) through the
    `basis` (n, p) and the `loadings` (p, t, c). `category` (n,) holds each row's category.
    """
    design = torch.einsum("np,ptc->ntc", basis, loadings)
    count = loadings.shape[2]
    noise = (y.square().mean() - design.square().sum(2).mean()).clamp(min=0.1 * y.square().mean() + 1e-12)
    gram = y.new_zeros(num_categories, count, count).index_add_(0, category, design.mT @ design)
    right_side = y.new_zeros(num_categories, count).index_add_(0, category, (design * y[:, :, None]).sum(1))
    return torch.linalg.solve(gram + noise * torch.eye(count), right_side)
