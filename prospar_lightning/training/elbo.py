"""`ElboModule`, the LightningModule that trains a `ProSparGP` by its evidence lower bound.

Users give it to a Trainer of their own, or name it in a config for `prospar fit`.
"""

import math
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.likelihoods import NoisyLikelihood
from prospar_lightning.gp.outcomes import score_names
from prospar_lightning.gp.prospar.model import ProSparGP
from prospar_lightning.optim.schedules import rate_factor
from prospar_lightning.training import elbo_checkpoint
from prospar_lightning.training.batches import inputs_of, rows_of
from prospar_lightning.training.metrics import ScoresByLoader
from prospar_lightning.training.training_rows import table_data_of, training_rows_of

# The decay rates of Adam's two moments. Gradients grow as the noise estimate falls, so the second moment
# needs a shorter memory than usual.
ADAM_BETAS = (0.9, 0.99)


def check_device(trainer: Trainer) -> None:
    """Raise an error if the Trainer uses Apple's GPU, or a precision other than 32-true or 64-true."""
    if trainer.strategy.root_device.type == "mps":
        raise ProSparError(
            "Apple's GPU (MPS) has no float64, which a GP needs. Use Trainer(accelerator='cpu'), or "
            "--trainer.accelerator cpu."
        )
    if trainer.precision not in ("32-true", "64-true"):
        raise ProSparError(f"--trainer.precision is {trainer.precision}; a GP needs 32-true or 64-true.")


class ElboModule(LightningModule):
    """Trains a `ProSparGP` by maximising its ELBO, on batches of `(x, y)` from any loader.

    The Trainer's limits, validation settings, loggers, strategies and callbacks all keep their meaning. If
    the model is not initialized yet, the module does that from a sample of the training rows.

    Each step logs `train/loss`, `train/noise_std`, `train/log_prior`, and `train/elbo` with its terms
    `train/expected_log_likelihood` and `train/kl`. The loss, the prior and the ELBO are divided by N, the
    number of training rows. Validation and testing log `rmse`, `rmspe`, `crps`, `nlpd` and the `coverage` of
    the 95% interval, under `val/` and `test/`. Other likelihoods have scores of their own.
    docs/framework.md explains them, and lists the module's few limitations.

    Args:
        gp: The model.
        num_rows: The number of training rows on all ranks together, N. Default: it is taken from the
            loader's length. Give it for a stream that has none, or whose length counts only one rank's rows.
        learning_rate: The peak learning rate of the default optimiser.

    Examples:
        >>> import torch
        >>> from lightning.pytorch import Trainer
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> x = torch.rand(500, 2)
        >>> loader = DataLoader(TensorDataset(x, (6 * x[:, 0]).sin() * x[:, 1]), batch_size=100, shuffle=True)
        >>> module = ElboModule(ProSparGP(2, num_experts=8, num_inducing=10))
        >>> trainer = Trainer(max_steps=30, accelerator="cpu", logger=False, enable_progress_bar=False,
        ...                   enable_model_summary=False)
        >>> trainer.fit(module, loader)
    """

    input_range: Tensor  # (2, d), the least and the greatest training inputs, or NaN if they are not known

    def __init__(self, gp: ProSparGP, num_rows: int | None = None, learning_rate: float = 0.08) -> None:
        super().__init__()
        if not isinstance(gp, ProSparGP):
            raise ProSparError(f"gp is {gp!r}. Give a model, as in ElboModule(ProSparGP(num_inputs=3)).")
        require_at_least("num_rows", num_rows, 1)
        require_at_least("learning_rate", learning_rate, 0)
        self.save_hyperparameters(ignore=["gp"])
        self.gp = gp
        self.num_rows = num_rows
        self.learning_rate = learning_rate
        self.register_buffer("input_range", torch.full((2, gp.num_inputs), torch.nan, dtype=torch.float64))
        self.columns: dict[str, Any] | None = None  # the fields of the table's `Columns`, if they are known
        self._counted_rows: int | None = None
        self._total_steps = math.inf
        self._scores = ScoresByLoader(score_names(gp.likelihood))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the loss, which is minus the ELBO per training row, and log it with its terms.

        Args:
            batch: The pair of inputs (B, d) and targets (B,).
            batch_idx: The batch's number.

        Returns:
            The loss. It includes minus the log prior of the hyperparameters, if the model has one.
        """
        rows = rows_of(batch, self.gp.num_inputs)
        num_rows = self.num_rows or self._counted_rows or rows.rows
        known = rows.known if self.gp.is_gaussian else None
        elbo = self.gp.elbo(
            rows.x, rows.y, num_rows, known_variance=known, weights=rows.weight, step=self.global_step
        )
        loss = -elbo / num_rows
        self.log("train/loss", loss, prog_bar=True, batch_size=rows.rows)
        self.log_dict(self._elbo_terms(rows.weight, num_rows), batch_size=rows.rows)
        return loss

    def _elbo_terms(self, weight: Tensor | None, num_rows: int) -> dict[str, Tensor]:
        """Return the latest batch's ELBO, expected log-likelihood, KL term and log prior, by their log names.

        Each is divided by `num_rows`, the number of training rows. The noise's standard deviation is included
        too, undivided, if the likelihood has one. `weight` (B,) holds the weights of the batch's rows, if
        they have any.
        """
        terms = self.gp.last_terms
        if terms is None:
            return {}  # torch.compile keeps no record of the terms.
        log_likelihood = (terms.log_likelihood if weight is None else weight * terms.log_likelihood).mean()
        logged = {
            "train/elbo": log_likelihood - terms.kl / num_rows,
            "train/expected_log_likelihood": log_likelihood,
            "train/kl": terms.kl / num_rows,
            "train/log_prior": terms.log_prior / num_rows,
        }
        if isinstance(self.gp.likelihood, NoisyLikelihood):
            logged["train/noise_std"] = terms.noise.mean().sqrt() * self.gp.scaling.y_scale
        return logged

    def configure_optimizers(self) -> Any:
        """Return Adam with a learning rate that warms up, holds, and falls to zero as the run ends.

        Override this method, or give `optimizer` and `lr_scheduler` in a config, to train in another way.

        Returns:
            The optimiser and its scheduler, in the form that Lightning expects.
        """
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=ADAM_BETAS)
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: rate_factor(step, self._total_steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict a new observation. The variance is the model's own, without any calibration.

        Args:
            x: The inputs, (n, d).

        Returns:
            The mean and the variance, each (n,), in float64.

        Examples:
            >>> mean, variance = module(x[:3])
        """
        return self.gp(x)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> tuple[Tensor, Tensor]:
        """Predict a new observation at each row of a batch, for `Trainer.predict`.

        Unlike `forward`, it adds each row's measurement error if `ProSparDataModule` supplies one.

        Args:
            batch: The inputs (n, d), alone or followed by targets, which are ignored.
            batch_idx: The batch's number.
            dataloader_idx: The loader's number.

        Returns:
            The mean and the variance, each (n,), in float64.
        """
        x, known_variance = inputs_of(batch, self.gp.num_inputs)
        mean, variance = self(x)
        return mean, variance + known_variance

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(batch, dataloader_idx)

    def _score(self, batch: Any, dataloader_idx: int) -> None:
        """Predict at the rows of a validation or test batch, and add the scores to its loader's totals."""
        rows = rows_of(batch, self.gp.num_inputs)
        self._scores.update(dataloader_idx, self.gp.predictive(rows.x, rows.known), rows.y)

    def on_validation_epoch_end(self) -> None:
        scores = self._scores.finish("val", len(self.trainer.num_val_batches), self.device)
        self.log_dict(scores, add_dataloader_idx=False, sync_dist=True)

    def on_test_epoch_end(self) -> None:
        scores = self._scores.finish("test", len(self.trainer.num_test_batches), self.device)
        self.log_dict(scores, add_dataloader_idx=False, sync_dist=True)

    def setup(self, stage: str) -> None:
        """Check the device and the data's columns, and initialize the GP from a sample of the training rows.

        The GP is initialized only for a fit, and not if it is initialized already or a checkpoint is given.
        """
        check_device(self.trainer)
        if self.trainer.precision == "64-true":
            self.double()  # Lightning would do this only after any checkpoint had been rounded to float32.
        if self.trainer.ckpt_path is not None:
            return
        self._match_table()
        if stage == "fit" and not self.gp.is_initialized:
            x, y, input_range = training_rows_of(self).sample()
            self.gp.initialize(x, y)
            self.input_range.copy_(input_range)

    def on_fit_start(self) -> None:
        """Count the training rows, by which the ELBO is scaled, unless the user gave `num_rows`."""
        if self.num_rows is None:
            self._counted_rows = training_rows_of(self).count()

    def on_train_start(self) -> None:
        """Note how many steps the run will take, so that the learning rate can fall to zero at its end."""
        steps = self.trainer.estimated_stepping_batches
        self._total_steps = steps if steps > 0 else math.inf

    def on_train_epoch_start(self) -> None:
        """Count the training rows anew if the Trainer reloads its loader, whose length may then change."""
        if self.trainer.reload_dataloaders_every_n_epochs and self.num_rows is None:  # type: ignore[attr-defined]
            self._counted_rows = training_rows_of(self, self.trainer.train_dataloader).count()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the GP's architecture and the table's columns to the checkpoint, so that it can be rebuilt."""
        checkpoint.update(elbo_checkpoint.describe(self.gp, self._match_table()))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Check that the checkpoint's GP was built like this module's, and adopt its table's columns."""
        self.columns = elbo_checkpoint.check_against(checkpoint, self.gp)["columns"]
        self._match_table()

    def _match_table(self) -> dict[str, Any] | None:
        """Have the Trainer's `ProSparDataModule`, if there is one, read the columns that this model expects.

        A model that knows no columns yet adopts those of the table. Returns the columns' names and roles as a
        dict for the checkpoint, or None if they are not known.
        """
        data = table_data_of(self)
        if data:
            self.columns = data.use_plain_columns(self.columns, self.gp.num_inputs)
            if self.columns["noise_std"] and not self.gp.is_gaussian:
                raise ProSparError(
                    "noise_std needs the Gaussian likelihood, but the model has another. Leave out "
                    "noise_std, or use the Gaussian likelihood."
                )
        return self.columns

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Self:  # type: ignore[override]
        """Open a checkpoint, and rebuild its model.

        A checkpoint stores no code. If the model has a part of your own class, pass a new instance of it as
        `kernel=`, `mean=` or `likelihood=`, or pass a whole model as `gp=`. The stored values are loaded into
        those.

        Args:
            checkpoint_path: The file.
            *arguments: As in Lightning.
            **keywords: As in Lightning, and also `kernel`, `mean` and `likelihood`.

        Returns:
            The module.

        Examples:
            >>> trainer.save_checkpoint("elbo.ckpt")
            >>> ElboModule.load_from_checkpoint("elbo.ckpt").gp.num_experts
            8
        """
        keywords = elbo_checkpoint.with_model(cls, checkpoint_path, keywords)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **keywords)
