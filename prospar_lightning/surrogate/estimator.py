"""The scikit-learn estimator."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from prospar_lightning.checkpoint.storage import finished_checkpoint, restore
from prospar_lightning.data.columns import Columns
from prospar_lightning.data.datamodule import ProSparDataModule
from prospar_lightning.data.tables.labels import group_keys
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.surrogate.loaded import Surrogate, load
from prospar_lightning.training.environment import default_accelerator, quiet_lightning
from prospar_lightning.training.module import ProSparModule
from prospar_lightning.training.saving import DivergenceGuard

# What stands for the labels among the columns. No input can have this name by chance.
GROUPS = "the groups given to fit"


class ProSparRegressor(RegressorMixin, BaseEstimator):
    """ProSpar-GP for scikit-learn. It trains as `prospar fit` does, on one device and without files.

    The parameters are those of `ProSparModule` and `ProSparDataModule`; None means "choose from the
    data". With `warm_start`, `fit` continues from the fitted model. After `fit`, `model_` is what
    `load` returns, with intervals, gradients and draws.
    """

    model_: Surrogate

    def __init__(
        self,
        num_experts: int | None = None,
        num_inducing: int | None = None,
        *,
        active_experts: int | None = None,
        shortlist: int | None = None,
        kernel: str | None = None,
        linear_map: bool | None = None,
        local_noise: bool | None = None,
        learning_rate: float | None = None,
        expert_dropout: float | None = None,
        recipe: str | None = None,
        store_rows: bool = True,
        calibrate: bool = True,
        max_steps: int | None = None,
        batch_size: int | None = None,
        holdout: float | None = None,
        log_target: bool = False,
        warm_start: bool = False,
        accelerator: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.num_experts = num_experts
        self.num_inducing = num_inducing
        self.active_experts = active_experts
        self.shortlist = shortlist
        self.kernel = kernel
        self.linear_map = linear_map
        self.local_noise = local_noise
        self.learning_rate = learning_rate
        self.expert_dropout = expert_dropout
        self.recipe = recipe
        self.store_rows = store_rows
        self.calibrate = calibrate
        self.max_steps = max_steps
        self.batch_size = batch_size
        self.holdout = holdout
        self.log_target = log_target
        self.warm_start = warm_start
        self.accelerator = accelerator
        self.random_state = random_state

    def fit(self, X: Any, y: Any, noise_std: Any = None, groups: Any = None) -> Self:
        """`noise_std` is each row's known noise, as a standard deviation, and `groups` its group's label."""
        # Grid searches pass NumPy scalars, which a checkpoint may not hold.
        options = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self.get_params().items()
        }
        require_at_least("max_steps", options["max_steps"], 1)
        continuing = options.pop("warm_start") and hasattr(self, "model_")
        values, columns = self._table(X, y, noise_std, groups, continuing)
        data = ProSparDataModule(batch_size=options.pop("batch_size"), holdout=options.pop("holdout"))
        seed = options.pop("random_state")
        data.use_array(
            values, columns, seed if isinstance(seed, int) else int(check_random_state(seed).randint(2**31))
        )
        steps, accelerator, _ = (options.pop(name) for name in ("max_steps", "accelerator", "log_target"))
        module = ProSparModule(**options)
        if continuing:
            module.warm_start.use(restore(self.model_.checkpoint(), "the fitted model"), "the fitted model")
        with quiet_lightning(), torch.inference_mode(False), torch.enable_grad():
            Trainer(
                accelerator=default_accelerator(accelerator),
                devices=1,
                max_steps=steps or -1,
                max_epochs=-1,
                limit_val_batches=0,
                callbacks=[DivergenceGuard()],
                plugins=[LightningEnvironment()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            ).fit(module, datamodule=data)
        self.model_ = Surrogate(finished_checkpoint(module.model, module.description))
        return self

    def _table(
        self, X: Any, y: Any, noise_std: Any, groups: Any, continuing: bool
    ) -> tuple[np.ndarray, Columns]:
        target = getattr(y, "name", None)
        X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64, reset=not continuing)
        if self.log_target and y.min() <= 0:
            raise ProSparError(f"y[{y.argmin()}] is {y.min()}, which has no logarithm. Leave log_target off.")
        noise = [] if noise_std is None else [np.asarray(noise_std, np.float64)]
        if noise and (
            noise[0].shape not in ((), y.shape) or not np.all((noise[0] >= 0) & (noise[0] < np.inf))
        ):
            raise ProSparError(f"noise_std must be one number or {len(y)}, all finite and not negative.")
        named = hasattr(self, "feature_names_in_")
        inputs = (
            [str(name) for name in self.feature_names_in_]
            if named
            else [f"column{i + 1}" for i in range(X.shape[1])]
        )
        columns = Columns(
            inputs,
            target if isinstance(target, str) else "y",
            "noise_std" if noise else None,
            bool(self.log_target),
            None,
            named,
            None if groups is None else [GROUPS],
        )
        if groups is not None and np.shape(groups) != y.shape:
            raise ProSparError(
                f"groups has shape {np.shape(groups)}; give one label for each of the {len(y)} rows."
            )
        keys = [] if groups is None else [group_keys([pa.array(np.asarray(groups).astype(str))])]
        if continuing:
            old = self.model_.description.columns
            if (old.noise_std is None, old.keyed, old.log_target) != (not noise, bool(keys), self.log_target):
                raise ProSparError(
                    "A warm start must keep log_target, and give noise_std and groups if and only if "
                    "the first fit did."
                )
            columns = old
        return np.column_stack([X, y, *(np.broadcast_to(part, y.shape) for part in noise), *keys]).astype(
            np.float64
        ), columns

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean of y, and on request its standard deviation or covariance."""
        check_is_fitted(self)
        return self.model_.predict(
            validate_data(self, X, dtype=np.float64, reset=False), return_std, return_cov=return_cov
        )

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that the command line and `load` accept."""
        check_is_fitted(self)
        self.model_.save(path)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """A fitted estimator from any ProSpar checkpoint."""
        model = load(path)
        columns = model.description.columns
        estimator = cls(log_target=columns.log_target)
        estimator.model_, estimator.n_features_in_ = model, len(model.inputs)
        if columns.named:
            estimator.feature_names_in_ = np.array(model.inputs, object)
        return estimator
