"""What the kernels lean on in Numba and LLVM."""

import math
import sys

import numpy as np
import pytest
import torch
from numba.core.errors import TypingError

from prospar_lightning._backends import jit, simd
from prospar_lightning._backends.prospar import backend
from prospar_lightning._backends.simd import add_totals, exp, load, log, store
from tests.helpers import ROOT, random_model, run_process


@jit.threaded
def _vectors(worker, workers, x, out):
    if worker == workers - 1:
        store(out, 0, 0, exp(load(x, 0, 0)))
        store(out, 1, 0, log(load(x, 1, 0)))
        add_totals(out, 2, 0, load(x, 0, 0), load(x, 1, 0), load(x, 2, 0), load(x, 3, 0))
    elif x[0, 0] > 0:
        raise MemoryError


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-6), (np.float64, 5e-15)])
def test_vectors_on_threads(dtype, error):
    lanes = simd.VECTOR_BYTES // np.dtype(dtype).itemsize
    x = np.array(
        [np.linspace(-20, 20, lanes), np.geomspace(1e-6, 30, lanes), np.ones(lanes), np.arange(lanes)], dtype
    )
    out = np.zeros_like(x)
    _vectors(x, out, threads=2)
    np.testing.assert_allclose(out[:2], [np.exp(x[0].astype(float)), np.log(x[1].astype(float))], rtol=error)
    assert out[2, :4] == pytest.approx([math.fsum(row) for row in x], abs=1e-4)
    assert torch.get_num_threads() == 1


ON_A_MAC = """
import sys, numba, torch
from tests.helpers import random_model
platform, sys.platform = sys.platform, "darwin"
import prospar_lightning._backends.jit
sys.platform = platform
model, x, _ = random_model(0, experts=40)
expected = model(x)
torch.set_num_threads(2)
torch.testing.assert_close(model(x), expected)
print(numba.threading_layer())
"""


def test_on_a_mac_the_kernels_bring_no_second_openmp(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    assert run_process(sys.executable, "-c", ON_A_MAC, cwd=ROOT) == "workqueue\n"


def test_a_helper_really_counts_no_references():
    with pytest.raises((TypingError, RuntimeError), match="NRT"):
        jit.helper(lambda: np.empty(3)).compile(())


def test_threads_that_take_whole_chunks_of_rows_change_nothing(monkeypatch):
    model, x, _ = random_model(0, experts=100, active_experts=4, learn_routes=True)
    expected = model(x)
    monkeypatch.setattr(backend, "CHUNK_SLOTS", 1000)
    torch.set_num_threads(2)
    try:
        with torch.no_grad():
            torch.testing.assert_close(model(x), expected, rtol=1e-12, atol=0)
    finally:
        torch.set_num_threads(1)
