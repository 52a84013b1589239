import sys

from tests.helpers import ROOT, run_process

# ddp_spawn differs from ddp_fork only in that it pickles the module, and takes far longer to start.
SCRIPT = """
import pickle
import torch
from prospar_lightning import ElboModule, ProSparDataModule, ProSparModule, load
from tests.training.plain import loader, rows, small, trainer

module = pickle.loads(pickle.dumps(small()))
fitter = trainer(max_steps=60, devices=2, strategy="ddp_fork", enable_checkpointing=True)
fitter.fit(module, loader())
saved = ElboModule.load_from_checkpoint(fitter.checkpoint_callback.best_model_path)
torch.testing.assert_close(module.state_dict(), saved.state_dict())
x, y = rows(seed=1)
print(float((module(x)[0] - y).square().mean().sqrt() / y.std()))

automatic = pickle.loads(pickle.dumps(ProSparModule(4, 5, recipe="axes")))
fitter = trainer(max_steps=60, devices=2, strategy="ddp_fork")
fitter.fit(automatic, datamodule=ProSparDataModule(rows()))
fitter.save_checkpoint("automatic.ckpt")
torch.testing.assert_close(torch.tensor(load("automatic.ckpt").predict(x)), automatic(x)[0])
print(float((automatic(x)[0] - y).square().mean().sqrt() / y.std()))
"""


def test_the_calling_process_has_the_trained_model_after_its_ranks_were_forked(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert max(map(float, run_process(sys.executable, "-c", SCRIPT).split()[-2:])) < 0.75
