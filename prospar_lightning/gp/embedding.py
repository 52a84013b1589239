"""Categorical inputs as coordinates, in which levels that act alike lie close together."""

import torch
from torch import Tensor, nn

from prospar_lightning.gp.scaling import Float64Module, Scaling

COORDINATES = 4
# Levels are compared by how the target follows this many smooth functions of the other inputs.
PROBES, PROFILE_ROWS, PROFILE_TARGETS = 24, 100_000, 8
# With fewer rows for each level than probes, a direction must stand out this far over those of shuffled
# levels.
OVER_CHANCE = 1.5


class Embedding(Float64Module):
    """`categories` gives, for each input, its number of levels, or 0 if it is a number.

    Such an input holds a level's position. Any other value stands for an unseen level, which lies in
    the middle.
    """

    def __init__(self, categories: list[int]) -> None:
        super().__init__()
        self.numeric = [i for i, levels in enumerate(categories) if not levels]
        self.categorical = [i for i, levels in enumerate(categories) if levels]
        self.tables = nn.ParameterList(
            nn.Parameter(
                torch.zeros(levels, min(COORDINATES, max(1, levels - 1)), dtype=torch.float64), False
            )
            for levels in categories
            if levels
        )
        self.categories, self.width = (
            categories,
            len(self.numeric) + sum(table.shape[1] for table in self.tables),
        )

    def forward(self, x: Tensor) -> Tensor:
        """The numeric inputs, then each category's coordinates, standardised over its levels."""
        if not self.categorical:
            return x
        parts = [x[:, column, None] for column in self.numeric]  # a list as index would be copied to the GPU
        for column, table in zip(self.categorical, self.tables, strict=True):
            centred, level = table - table.mean(0), x[:, column].detach()
            unit = centred / (centred.square().mean(0) + 1e-12).sqrt()
            seen = (level >= 0) & (level < len(table))
            parts.append(unit.index_select(0, torch.where(seen, level, 0).long()) * seen[:, None])
        return torch.cat(parts, dim=1)

    def in_use(self) -> Tensor:
        """Which of the embedded inputs are numbers, or coordinates in which levels differ."""
        return torch.cat(
            [torch.ones(len(self.numeric), dtype=torch.bool), *(table.any(0) for table in self.tables)]
        )

    def bounds(self, box: Tensor) -> Tensor:
        """The range (2, width) of the coordinates, from that of the inputs."""
        rows = box[:1].repeat(max([2, *self.categories]), 1)
        rows[1:] = box[1]
        for column in self.categorical:
            rows[:, column] = torch.arange(len(rows)) % self.categories[column]
        return torch.stack(self(rows).aminmax(dim=0))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor, every: bool = False) -> list[Tensor]:
        """Lay the levels out along the main directions in which their responses y, (n,) or (n, t), differ.

        Unless `every` one is wanted, coordinates that would only tell the rows' noise stay at zero.
        Returns the spread along each coordinate, as a share of the target's.
        """
        y = y.reshape(len(y), -1)[:PROFILE_ROWS, :PROFILE_TARGETS].nan_to_num()
        x, scaling = x[:PROFILE_ROWS], Scaling(x.shape[1])
        if not self.categorical:
            return []
        scaling.fit(x, y.flatten())
        numbers, y, generator = (
            scaling.inputs(x)[:, self.numeric],
            scaling.targets(y),
            torch.Generator().manual_seed(0),
        )
        waves = torch.randn(len(self.numeric), PROBES, generator=generator, dtype=torch.float64)
        waves = numbers @ waves * (1.5 / max(1, len(self.numeric)) ** 0.5) + torch.arange(PROBES)
        probes = torch.cat([torch.ones_like(y[:, :1]), numbers[:, :PROBES], waves.cos()], dim=1)
        basis, sizes, _ = torch.linalg.svd(probes, full_matrices=False)
        # Orthonormal over the rows, so that profiles differ as much as the responses do.
        basis = basis[:, sizes > 0.05 * sizes[0]] * len(y) ** 0.5
        rest, spreads = y - basis @ (basis.T @ y) / len(y), []
        for column, table in zip(self.categorical, self.tables, strict=True):
            level = x[:, column].long()
            sizes, directions = _between_levels(basis, rest, level, table.shape)
            chance, _ = _between_levels(
                basis, rest, level[torch.randperm(len(x), generator=generator)], table.shape
            )
            shown = (sizes > OVER_CHANCE * chance[0]) | (len(x) >= PROBES * len(table)) | every
            sizes = sizes.clamp(min=1e-3 * float(rest.var(correction=0)) + 1e-12)
            profiles = _best_linear_predictions(basis, rest, level, directions * sizes.sqrt(), len(table))
            profiles = profiles * sizes.sqrt() + 1e-3 * torch.randn(table.shape, generator=generator)
            spreads.append(profiles.std(0, correction=0))
            table.copy_(shown * (profiles - profiles.mean(0)) / spreads[-1].clamp(min=1e-12))
        return spreads


def _between_levels(basis: Tensor, y: Tensor, level: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """The leading variances (c,) and directions (probes, t, c) of the levels' coefficients on the basis.

    Only products of two different rows of a level count, which leaves their noise out.
    """
    (levels, coordinates), counts = shape, level.bincount()
    products = (basis[:, :, None] * y[:, None]).flatten(1)
    sums = products.new_zeros(levels, products.shape[1]).index_add_(0, level, products)
    covariance = (sums.T @ sums - products.T @ products) / (counts * (counts - 1)).sum().clamp(min=1)
    sizes, directions = torch.linalg.eigh(covariance)
    leading = torch.arange(coordinates).clamp(max=len(sizes) - 1)
    directions = directions.flip(1)[:, leading] * (leading == torch.arange(coordinates))
    return sizes.flip(0)[leading], directions.unflatten(0, (basis.shape[1], -1))


def _best_linear_predictions(
    basis: Tensor, y: Tensor, level: Tensor, loadings: Tensor, levels: int
) -> Tensor:
    """Of each level's random effects, of variance 1, along the `loadings` (Henderson 1975)."""
    design, count = torch.einsum("np,ptc->ntc", basis, loadings), loadings.shape[2]
    noise = (y.square().mean() - design.square().sum(2).mean()).clamp(min=0.1 * y.square().mean() + 1e-12)
    gram = y.new_zeros(levels, count, count).index_add_(0, level, design.mT @ design)
    pull = y.new_zeros(levels, count).index_add_(0, level, (design * y[:, :, None]).sum(1))
    return torch.linalg.solve(gram + noise * torch.eye(count), pull)
