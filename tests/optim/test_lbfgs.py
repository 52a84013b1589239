import numpy as np
import pytest
import torch
from threadpoolctl import ThreadpoolController

from prospar_lightning.optim.lbfgs import lbfgs


def test_descent_stops_at_a_bound():
    found = lbfgs(lambda x: (((x - 3) ** 2).sum(), 2 * (x - 3)), np.zeros(2), [(-1.0, 1.0), (-5.0, 5.0)])
    assert found == pytest.approx([1, 3])


def test_only_torch_has_several_threads_during_a_descent():
    pools, seen = ThreadpoolController().select(threading_layer="pthreads"), set()
    if not len(pools):
        pytest.skip("this BLAS has no threads of its own")

    def threads():
        return max(pool["num_threads"] for pool in pools.info()), torch.get_num_threads()

    def objective(x):
        seen.add(threads())
        return (x**2).sum(), 2 * x

    with pools.limit(limits=2):
        _, of_torch = threads()
        lbfgs(objective, np.ones(2), [(-2.0, 2.0)] * 2)
        assert seen == {(1, of_torch)}
        assert threads() == (2, of_torch)
