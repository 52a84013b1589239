"""What plain torch asks of a GPU."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from prospar_lightning.gp.prospar import tiles
from prospar_lightning.gp.prospar.routing import StepRouting
from scripts.speed.counting import LonePartition
from scripts.speed.device import count_step
from tests.helpers import Precisions, random_model


def test_partitions_write_no_more_than_replicas():
    replicas, partitions = (count_step(2048, 65_536, 5, *layout) for layout in [(8, 1), (1, 8)])
    assert partitions.written < 1.25 * replicas.written
    assert max(replicas.waits, partitions.waits) <= 4


def test_a_small_step_never_waits():
    assert count_step(200, 1024, 5, 1, 1).waits == 0


def test_routing_holds_little_however_many_experts_there_are():
    assert count_step(32_768, 2**20, 8, 1, 8).peak < 4 * 2**30


def test_blocks_and_counted_slots_change_nothing(monkeypatch):
    model, x, y = random_model(0, experts=150, active_experts=6, shortlist=64, fused=False)
    model.split(LonePartition(4))

    def result():
        elbo = model.elbo(x, y)
        return elbo, *torch.autograd.grad(elbo, list(model.parameters()))

    expected = result()
    slots = model.route(model.standardized(x), model.factors()).slots
    assert (slots < 0).double().mean() > 0.5
    monkeypatch.setattr(tiles, "BLOCK_NUMBERS", 2000)
    monkeypatch.setattr(tiles, "SLOTS_WORTH_COUNTING", 0)
    torch.testing.assert_close(result(), expected)


@pytest.mark.parametrize("partitions", [1, 4])
def test_a_recorded_step_replays_on_other_rows_and_weights(monkeypatch, partitions):
    """As in a CUDA graph, no Python runs in the replay, and reading a value while recording is an error."""
    monkeypatch.setattr(tiles, "SLOTS_WORTH_COUNTING", 0)
    monkeypatch.setattr(tiles, "may_wait", lambda _: False)
    model, x, y = random_model(
        0, experts=150, active_experts=6, shortlist=64, fused=False, hyperparameter_precision=1.0
    )
    model.split(LonePartition(partitions))
    kept = torch.rand(2, len(model.experts.ids), generator=torch.Generator().manual_seed(0)) < 0.8

    def step(x, y, kept):
        monkeypatch.setattr(model, "_routing_at", lambda *_: StepRouting(kept))
        return torch.autograd.grad(model.elbo(x, y), list(model.parameters()))

    replay = make_fx(step)(x[:100], y[:100], kept[0])
    with torch.no_grad():
        model.experts.offsets.mul_(1.5)
    torch.testing.assert_close(replay(x[-100:], y[-100:], kept[1]), step(x[-100:], y[-100:], kept[1]))


def test_products_keep_full_precision_when_tf32_is_on(tf32):
    model, x, y = random_model(0, experts=100, active_experts=4, dtype=torch.float32, fused=False)
    with Precisions() as seen:
        model.elbo(x, y).backward()
        model(x)[1].sum().backward()
    assert seen.settings == {"highest"}
    assert torch.get_float32_matmul_precision() == "high"
