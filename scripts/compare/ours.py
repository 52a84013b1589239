"""Our own entries in the comparison: the automatic fit, and Li and Mak's model trained by `ElboModule`.

`trial.METHODS` lists them. They take the table in its own units, as they would from a user.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from lightning.pytorch import Trainer, seed_everything

from prospar_lightning import ElboModule, ProSparDataModule, ProSparGP, ProSparRegressor
from scripts.compare.problems import Predictor

CONFIGS = Path(__file__).parents[2] / "configs"


class AutomaticFit:
    """The automatic fit as a `Predictor`. Creating it fits it, with the estimator's `options`.

    Its attribute `members` names the models that have weight in the blend, with the heaviest first.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, seed: int, **options: Any) -> None:
        model = ProSparRegressor(random_state=seed, **options).fit(x, y).model_
        weights = model.posterior.model.weights()
        self.members = sorted(weights, key=weights.__getitem__, reverse=True)
        self._predict = partial(model.predict, return_std=True)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._predict(x)


def train_paper_model(x: np.ndarray, y: np.ndarray, seed: int, **sizes: int) -> ElboModule:
    """Train Li and Mak's model on x (n, d) and y (n,), with the settings in configs/paper_elbo.yaml.

    `sizes` replaces arguments of `ProSparGP` in that file, such as `num_experts`.
    """
    config = yaml.safe_load((CONFIGS / "paper_elbo.yaml").read_text())
    arguments = config["model"]["init_args"]
    seed_everything(seed, verbose=False)
    gp = ProSparGP(num_inputs=x.shape[1], **arguments.pop("gp")["init_args"] | sizes)
    module = ElboModule(gp, **arguments)
    trainer = Trainer(accelerator="cpu", barebones=True, limit_val_batches=0, **config["trainer"])
    trainer.fit(module, ProSparDataModule((x, y), **config["data"]))
    return module


def predictor_of(module: ElboModule) -> Predictor:
    """Return a `Predictor` with the trained module's own error bars, which are not calibrated."""

    @torch.no_grad()
    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = module(torch.tensor(new))
        return mean.numpy(), variance.sqrt().numpy()

    return predict


def paper_model(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Train Li and Mak's model at the size of their experiments, and return its `Predictor`."""
    return predictor_of(train_paper_model(x, y, seed))
