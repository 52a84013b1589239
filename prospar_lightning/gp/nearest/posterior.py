"""Predictions, covariances and draws of a trained `NearestMember`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.gp.elementwise import clip, plain
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.nearest import kriging
from prospar_lightning.gp.nearest.index import Neighbours, Query, Scanner, Searcher
from prospar_lightning.gp.nearest.kriging import TERMS
from prospar_lightning.gp.nearest.model import Parameters, predicted, search_metrics
from prospar_lightning.gp.posterior import Posterior, WhiteNoise
from prospar_lightning.gp.transforms.scaling import FARTHEST

if TYPE_CHECKING:
    from prospar_lightning.gp.nearest.member import NearestMember

# Rows times inputs in a block. Plain torch holds every pair of neighbours for each.
BLOCK_CELLS, MAX_BLOCK_ROWS = 2**14, 4096
# Draws are made of this many waves for each term of the variogram, and for the neighbours' noise.
WAVES, NOISE_WAVES = 192, 64
DRAW_ROWS = 128


@dataclass(frozen=True)
class NearestPosterior(Posterior):
    """Draws are conditioned by kriging (Journel 1974): a random field less its kriging from the same rows.

    The field has the experts' average variogram, and the result is rescaled to each row's variance.
    """

    member: "NearestMember"
    parameters: Parameters
    query: Query
    scanner: Scanner | None = None

    def _neighbours(self, x: Tensor) -> Neighbours:
        x, metric = self.member.index.standardized(x), self.parameters.log_metric
        if self.scanner:
            return self.scanner(x, metric, self.parameters.at)
        found = Searcher(self.member.index, self.query)(
            x.detach().cpu().numpy(), search_metrics(self.parameters)
        )
        rows, places, centre = (torch.from_numpy(part).to(x.device) for part in found)
        if x.requires_grad:
            moved = (x.detach() - x) / self.query.spacing
            rows = rows + torch.nn.functional.pad(moved, (0, rows.shape[2] - x.shape[1]))[:, None]
        return Neighbours(rows.to(metric.dtype), places, centre)

    def moments(self, x: Tensor) -> Moments:
        member, own = self.member, self.member.in_region(x)
        found = predicted(self.parameters, self._neighbours(x[own]), self.query.sizes, member.kriging_for(x))
        if isinstance(own, slice):
            return found
        table = x.new_zeros(len(found), len(x)).index_copy(1, own, torch.stack(found).double())
        return Moments._make(member.gp.partition.sum(table))

    def block_rows(self, portable: bool) -> int:
        return max(1, min(MAX_BLOCK_ROWS, BLOCK_CELLS // self.member.index.inputs))

    def one_row(self) -> Callable[[np.ndarray], Moments]:
        from prospar_lightning.gp.nearest.fused.backend import krige_arrays

        index, (experts, metric, layers, *units) = self.member.index, self.parameters
        parameters = Parameters(
            plain(experts), plain(metric), [(plain(a), plain(b)) for a, b in layers], *map(plain, units)
        )
        searcher, scale = Searcher(index, self.query), search_metrics(self.parameters)
        shift, gain = plain(index.scaling.x_shift), plain(index.scaling.x_gain)

        def moments(x: np.ndarray) -> Moments:
            x = index.embedding(torch.from_numpy(x)).numpy() if index.embedding.categorical else x
            found = Neighbours._make(searcher(clip((x - shift) * gain, -FARTHEST, FARTHEST), scale))
            return Moments._make(
                part.item() for part in predicted(parameters, found, self.query.sizes, krige_arrays)
            )

        return moments

    def for_export(self, onnx: bool) -> "NearestPosterior":
        return replace(self, scanner=Scanner(self.member.index, self.query))

    def local_metrics(self, x: Tensor) -> Tensor | None:
        index = self.member.index
        if index.embedding.categorical:
            return None
        variogram = self.parameters.variogram(self.parameters.mixed_at(self._neighbours(x), self.query.sizes))
        axes, total = torch.diag(index.scaling.x_gain).expand(len(x), -1, -1), x.new_zeros(())
        for term, scale in enumerate(variogram.scale.chunk(TERMS, dim=1)):
            # Each term counts by its slope at the rows' spacing.
            power, mapped = variogram.power[:, term], variogram.mapped(axes, term)
            slope = variogram.amplitude[:, term] * power * (1 + scale.square().mean(1)) ** (power - 1)
            total = total + slope[:, None, None] * mapped @ mapped.mT
        return total

    def _waves(self) -> tuple[Tensor, Tensor]:
        """Frequencies (d, waves) and heights. A term is a mixture of Gaussian variograms, one a wave."""
        variogram, d = (
            self.parameters.variogram(self.parameters.experts.mean(0, keepdim=True)),
            len(self.parameters.log_metric),
        )
        generator, frequencies, heights = torch.Generator().manual_seed(0), [], []
        for term, scale in enumerate(variogram.scale.chunk(TERMS, dim=1)):
            # From a hundred spacings to well within the term's scale.
            logs = torch.linspace(
                math.log(min(1e-4 / float(scale.square().mean()), 0.01)), 1.5, WAVES
            ).double()
            power, amplitude = float(variogram.power[0, term]), float(variogram.amplitude[0, term])
            density = amplitude * power / math.gamma(1 - power) * (-logs.exp() - power * logs).exp()
            mapped = variogram.mapped(torch.eye(d, dtype=torch.float64)[None], term)[0]
            frequencies.append(
                mapped @ torch.randn(d, WAVES, generator=generator).double() * (2 * logs.exp()).sqrt()
            )
            heights.append((density * (logs[1] - logs[0])).sqrt())
        # Waves this short are unrelated from row to row.
        frequencies.append(1e3 * torch.randn(d, NOISE_WAVES, generator=generator).double())
        heights.append((variogram.nugget[0] / NOISE_WAVES).sqrt().expand(NOISE_WAVES))
        return torch.cat(frequencies, dim=1), torch.cat(heights)

    def _loadings(self, x: Tensor, scaled: Moments) -> Iterator[Tensor]:
        """On white noise that all rows share, block by block."""
        (frequencies, heights), (_, sizes, spacing, _) = self._waves(), self.query
        at_question = (torch.arange(len(heights)) < TERMS * WAVES).double()
        for block, variance in zip(x.split(DRAW_ROWS), scaled.latent_variance.split(DRAW_ROWS), strict=True):
            found = self._neighbours(block)
            raw = self.parameters.mixed_at(found, sizes)
            weights = kriging.krige(
                found.rows, sizes, self.parameters.metrics(raw), self.parameters.variogram(raw)
            ).weights
            assert weights is not None
            own = self.member.index.standardized(block) / spacing @ frequencies
            theirs = (
                own[:, None]
                + kriging.without_edges(found.rows, sizes)[:, :, : len(frequencies)] @ frequencies
            )
            parts = [
                heights * (at_question * wave(own) - (weights[:, None] @ wave(theirs))[:, 0])
                for wave in (torch.cos, torch.sin)
            ]
            loadings = torch.cat(parts, dim=1)
            yield loadings * (variance / loadings.square().sum(1).clamp(min=1e-300)).sqrt()[:, None]

    def covariance(self, x: Tensor, scaled: Moments, smooth: bool) -> Tensor:
        loadings = torch.cat(list(self._loadings(x, scaled)))
        return loadings @ loadings.T

    def draws(self, x: Tensor, scaled: Moments, white: WhiteNoise, smooth: bool) -> Tensor:
        shared = white(2 * (TERMS * WAVES + NOISE_WAVES))
        return torch.cat([loadings @ shared for loadings in self._loadings(x, scaled)])
