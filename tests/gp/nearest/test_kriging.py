"""Kriging from neighbours: plain torch against the textbook's system, and the fused kernels against that."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning._backends.nearest import backend
from prospar_lightning.gp.nearest import kriging
from prospar_lightning.gp.nearest.kriging import Variogram


def problem(seed, points, d, sizes, known):
    rng = np.random.default_rng(seed)
    metrics = rng.uniform(0.5, 2, (points, 2, d))
    levels = []
    for level, size in enumerate(sizes):
        offsets = rng.normal(0, 2 ** (len(sizes) - level), (points, size, d))
        order = (offsets**2 * metrics[:, None, min(level, 1)]).sum(2).argsort(1)
        levels.append(np.take_along_axis(offsets, order[:, :, None], 1))
    offsets = np.concatenate(levels, 1)
    shape = (points, sum(sizes), 1)
    columns = [offsets, np.sin(offsets[:, :, :1]) + rng.normal(0, 0.1, shape), rng.integers(1, 4, shape)]
    rows = np.concatenate(columns + [rng.uniform(0, 0.1, shape)] * known, 2)
    variogram = Variogram(*(torch.tensor(rng.uniform(0.1, 0.9, (points, n))) for n in Variogram.widths(d)))
    return torch.tensor(rows), sizes, torch.tensor(metrics).flatten(1), variogram


@pytest.mark.parametrize("d", [1, 3, 6])
def test_it_solves_the_ordinary_kriging_system(d):
    rows, sizes, metrics, variogram = problem(d, 1, d, [3, 8], known=True)
    scale, shear, drift, amplitude, power, (nugget,) = (part[0].numpy() for part in variogram)

    def gamma(h):
        total = 0
        for term in range(2):
            upper = np.eye(d)
            upper[np.triu_indices(d, 1)] = np.split(shear, 2)[term] if len(shear) else 0
            total += amplitude[term] * (
                (1 + ((h * np.split(scale, 2)[term] @ upper.T) ** 2).sum(-1)) ** power[term] - 1
            )
        return total

    levels, edge = np.split(rows[0].numpy(), [3]), []
    for level, metric in zip(levels, metrics.view(2, d).numpy(), strict=True):
        squares = level[:, :d] ** 2 @ metric
        edge += list(((squares[:-1] - 0.8 * squares[0]) / (squares[-1] - 0.8 * squares[0])) ** 3)
    near, edge = np.vstack([level[:-1] for level in levels]), np.array(edge)
    h, (y, count, known) = near[:, :d], near[:, d:].T
    y = y - h @ drift
    noise = (nugget + known) / count + gamma(h) * (1e-5 + 0.1 * edge / (1.001 - edge) ** 2)
    system = np.ones((10, 10))
    system[:9, :9], system[9, 9] = gamma(h[:, None] - h) - np.diag(noise), 0
    solution = np.linalg.solve(system, [*gamma(h), 1])
    misfit = -y @ np.linalg.solve(system, [*y, 0])[:9] / 9 + 1e-5
    found = kriging.krige(rows, sizes, metrics, variogram)
    np.testing.assert_allclose(
        torch.cat(found[:3]), [solution[:9] @ y, solution @ [*gamma(h), 1], misfit], rtol=1e-8
    )


def with_gradients(krige, rows, sizes, metrics, variogram, dtype=torch.float64):
    metrics, *fields = leaves = [part.to(dtype).requires_grad_() for part in (metrics.clone(), *variogram)]
    mean, variance, misfit, statistics, _ = krige(rows.to(dtype), sizes, metrics, Variogram(*fields))
    total = (mean.sin() + variance.log() + 2 * misfit.sqrt()).sum()
    return mean, variance, misfit, statistics, *torch.autograd.grad(total, leaves, materialize_grads=True)


@given(
    seed=st.integers(0, 1000),
    points=st.sampled_from([1, 9, 70]),
    d=st.integers(1, 6),
    sizes=st.sampled_from([[2, 2], [6, 6, 24], [3, 32]]),
    known=st.booleans(),
)
def test_fused_equals_plain_torch(seed, points, d, sizes, known):
    given = problem(seed, points, d, sizes, known)
    torch.testing.assert_close(
        with_gradients(backend.krige, *given), with_gradients(kriging.krige, *given), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("krige", [backend.krige, kriging.krige])
def test_float32_is_close_even_within_a_variograms_scale(krige):
    rows, sizes, metrics, variogram = problem(0, 50, 2, [6, 24], known=False)
    variogram = variogram._replace(scale=variogram.scale / 100, amplitude=variogram.amplitude * 1e4)
    single, double = (
        with_gradients(krige, rows, sizes, metrics, variogram, t) for t in (torch.float32, torch.float64)
    )
    for ours, exact in zip(single, double, strict=True):
        assert (ours - exact).norm() < 1e-2 * exact.norm()


def test_blocks_change_no_result_and_keep_no_matrices(monkeypatch):
    rows, sizes, metrics, variogram = problem(0, 40, 5, [3, 8], known=False)
    leaves = [tensor.requires_grad_() for tensor in (metrics, *variogram) if tensor.numel()]

    def results_and_kept_numbers():
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: kept.append(tensor.numel()) or tensor, lambda tensor: tensor
        ):
            kriged = kriging.krige_in_blocks(rows, sizes, metrics, variogram)
        gradients = torch.autograd.grad((kriged.mean + kriged.variance * kriged.misfit).sum(), leaves)
        return (*kriged, *gradients), sum(kept)

    whole, kept_whole = results_and_kept_numbers()
    monkeypatch.setattr(kriging, "BLOCK_NUMBERS", 2**14)
    in_blocks, kept_in_blocks = results_and_kept_numbers()
    torch.testing.assert_close(in_blocks, whole)
    assert kept_in_blocks < kept_whole / 10
