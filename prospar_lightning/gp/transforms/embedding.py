"""Categorical inputs as coordinates, in which levels that act alike lie close together."""

import torch
from torch import Tensor, nn

from prospar_lightning.gp.transforms.scaling import Float64Module, Scaling

COORDINATES = 4
# Levels are compared by how the target follows this many smooth functions of the other inputs.
PROBES, PROFILE_ROWS = 24, 100_000
# A level's profile is believed halfway once it has this many rows.
ROWS_TO_BELIEVE = 3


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

    def bounds(self, box: Tensor) -> Tensor:
        """The range (2, width) of the coordinates, from that of the inputs."""
        rows = box[:1].repeat(max([2, *self.categories]), 1)
        rows[1:] = box[1]
        for column in self.categorical:
            rows[:, column] = torch.arange(len(rows)) % self.categories[column]
        return torch.stack(self(rows).aminmax(dim=0))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> list[Tensor]:
        """Lay the levels out along the main directions in which their responses y, (n,) or (n, t), differ.

        Returns the spread along each coordinate, as a share of the target's.
        """
        x, y, scaling = x[:PROFILE_ROWS], y[:PROFILE_ROWS].nan_to_num(), Scaling(x.shape[1])
        if not self.categorical:
            return []
        scaling.fit(x, y.flatten())
        numbers, y, generator = (
            scaling.inputs(x)[:, self.numeric],
            scaling.targets(y).reshape(len(y), -1),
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
            profiles = torch.stack([_ridge(basis[level == i], rest[level == i]) for i in range(len(table))])
            profiles = torch.cat([profiles, 1e-3 * torch.randn(table.shape, generator=generator)], dim=1)
            left, sizes, _ = torch.linalg.svd(profiles - profiles.mean(0), full_matrices=False)
            table.copy_(left[:, : table.shape[1]] * len(table) ** 0.5)
            spreads.append(sizes[: table.shape[1]] / len(table) ** 0.5)
        return spreads


def _ridge(basis: Tensor, y: Tensor) -> Tensor:
    return torch.linalg.solve(
        basis.T @ basis + ROWS_TO_BELIEVE * torch.eye(basis.shape[1]), basis.T @ y
    ).flatten()
