"""`ProSparRegressor`, the scikit-learn estimator.

Its `fit` runs the same Lightning module and data module as `prospar fit`, on arrays in memory, and keeps the
result as a `Surrogate`. `ProSparClassifier` is built on it.
"""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.auto.options import CommonOptions, ModelOptions, documents_options_from
from prospar_lightning.auto.stored import restore
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.io.columns import Columns
from prospar_lightning.io.meanings import calendar_inputs
from prospar_lightning.surrogate.arrays import as_rows
from prospar_lightning.surrogate.estimator_table import (
    input_columns,
    target_names,
    with_checked_meanings,
    with_outputs,
)
from prospar_lightning.surrogate.labelled_arrays import is_field, training_table
from prospar_lightning.surrogate.loaded import Surrogate, load
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.devices import default_accelerator
from prospar_lightning.training.environment import quiet_lightning
from prospar_lightning.training.saving import DivergenceGuard


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C raise `KeyboardInterrupt` out of a Lightning fit, and restore the signal's handler.

    On Ctrl-C, Lightning starts to ignore further ones, and exits the process. A library must do neither.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


@documents_options_from(ModelOptions)
@dataclass(kw_only=True, eq=False, repr=False)
class ProSparRegressor(RegressorMixin, BaseEstimator, CommonOptions):
    """ProSpar-GP for scikit-learn. It trains as `prospar fit` does, on one device and without files.

    No parameter needs tuning: None means "choose from the data". The parameters up to `expert_dropout` shape
    the experts. Giving any of them fits experts alone, unless `recipe` names other kinds of model too.

    Args:
        max_steps: The number of optimiser steps.
        max_time: Seconds within which to finish. Model selection and training shrink to fit.
        batch_size: The number of rows in each step.
        holdout: Rows to hold out for calibration: a count, a fraction, or 0 for none.
        log_target: Model the logarithm of a positive target.
        categorical: Inputs that are unordered categories, by name or position. A data frame's columns of text
            and of dates are recognised without this.
        target_range: Where the target can lie: "0..", "0..1" or (0, 1); or a dict of such, by target.
        periodic: Inputs or targets that are periodic, such as {"heading": 360, "time": "year"}. A date takes
            "day", "week" or "year". X's columns may be given by position. A target without a name is "y".
        sphere: The longitude and the latitude, in degrees, by name or position.
        keep_missing: Learn and predict rows with NaN in their inputs.
        warm_start: Let `fit` continue from the fitted model. Give it the old rows with the new.
        accelerator: "cpu", "cuda", or "auto" for a GPU if there is one.
        random_state: A seed, a `RandomState`, or None for another result each time.

    Attributes:
        model_: The fitted model, with intervals, gradients, draws and suggestions.
        n_features_in_ (int): d, the number of inputs.
        feature_names_in_ (ndarray): Their names, (d,), if X had any.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).random((60, 2))
        >>> y = np.sin(6 * X[:, 0]) * X[:, 1]
        >>> estimator = ProSparRegressor().fit(X[:50], y[:50])
        >>> estimator.score(X[50:], y[50:]) > 0.99
        True
    """

    max_steps: int | None = None
    max_time: float | None = None
    batch_size: int | None = None
    holdout: float | None = None
    log_target: bool = False
    categorical: list[str | int] | None = None
    target_range: Any = None
    periodic: Any = None
    sphere: Any = None
    keep_missing: bool = False
    warm_start: bool = False
    accelerator: str = "auto"
    random_state: int | np.random.RandomState | None = 0

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Choose, train and calibrate a model.

        Args:
            X: The inputs, (n, d): an array or a data frame. They need no scaling. Or an xarray field.
            y: The target, (n,); or several, (n, t), with NaN in any gaps. If X is an xarray Dataset, the name
                of the target's variable.
            noise_std: Each row's known noise as a standard deviation, in the shape of y.
            groups: Each row's label, (n,). Rows with the same label are held out together.
            sample_weight: Each row's weight, relative to the others, (n,). 0 leaves the row out.

        Returns:
            This estimator.

        Examples:
            >>> estimator = ProSparRegressor().fit(X, y, noise_std=np.full(60, 0.01))
        """
        # Grid searches pass NumPy scalars, which a checkpoint may not hold.
        options = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self.get_params().items()
        }
        require_at_least("max_steps", options["max_steps"], 1)
        seconds = options["max_time"]
        require_at_least("max_time", seconds, 0)
        continuing = self.warm_start and hasattr(self, "model_")
        X, y, has_target = training_table(X, y)
        if has_target is not None:
            # X was a grid, and its cells without a target are dropped from the other arguments too.
            noise_std, groups, sample_weight = (
                np.ravel(each)[has_target] if each is not None and np.size(each) == len(has_target) else each
                for each in (noise_std, groups, sample_weight)
            )
        values, columns = self._table(X, y, noise_std, groups, sample_weight, continuing)
        data = ProSparDataModule(batch_size=options["batch_size"], holdout=options["holdout"])
        seed = options["random_state"]
        if not isinstance(seed, int):
            seed = int(check_random_state(seed).randint(2**31))
        data.use_array(values, columns, seed)
        module = ProSparModule(**{field.name: options[field.name] for field in fields(CommonOptions)})
        if continuing:
            module.warm_start.use(restore(self.model_.checkpoint(), "the fitted model"), "the fitted model")
        with _interruptible(), quiet_lightning(), torch.inference_mode(False), torch.enable_grad():
            Trainer(
                accelerator=default_accelerator(self.accelerator),
                devices=1,
                max_steps=options["max_steps"] or -1,
                max_epochs=-1,
                max_time=None if seconds is None else timedelta(seconds=seconds),
                limit_val_batches=0,
                callbacks=[DivergenceGuard()],
                plugins=[LightningEnvironment()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            ).fit(module, datamodule=data)
        self.model_: Surrogate = Surrogate(module.stored.finished_checkpoint())
        return self

    def _table(
        self,
        X: ArrayLike,
        y: Any,
        noise_std: ArrayLike | None,
        groups: ArrayLike | None,
        weight: ArrayLike | None,
        continuing: bool,
    ) -> tuple[np.ndarray, Columns]:
        """Check the arguments of `fit`, and return them as one table of numbers with its `Columns`.

        `continuing` says that this is a warm start, whose columns must agree with the fitted model's.
        """
        old = self.model_.description.columns if continuing else None
        categorical: Any = self.categorical
        if old:
            categorical = list(old.levels) or None
        columns = input_columns(X, categorical, calendar_inputs(self.periodic))
        columns = replace(columns, keep_missing=bool(self.keep_missing))
        # If a warm start brings no new categories, they keep the positions that the fitted model gave them.
        if old and all(
            set(levels) <= set(old.levels.get(name, [])) for name, levels in columns.levels.items()
        ):
            columns = replace(columns, levels=old.levels)
        x = self._inputs(X, columns, reset=not continuing)
        values = self._targets(x, y)
        named = hasattr(self, "feature_names_in_")
        if named:
            inputs = list(map(str, self.feature_names_in_))
        else:
            inputs = [f"column{i + 1}" for i in range(x.shape[1])]
        columns = replace(columns, inputs=inputs, named=named, log_target=bool(self.log_target))
        rows, columns = with_outputs(
            x, columns, values.astype(np.float64), target_names(y, values.shape[1]), noise_std, groups, weight
        )
        columns = with_checked_meanings(rows, columns, self.target_range, self.periodic, self.sphere)
        if old is None:
            return rows, columns
        self._require_same_columns(rows, old, columns)
        return rows, replace(old, levels=columns.levels)

    def _targets(self, x: np.ndarray, y: Any) -> np.ndarray:
        """Check the targets y against the inputs x (n, d), and return them as (n, t).

        y may hold NaN only if it has several targets.
        """
        is_array_like = hasattr(y, "shape") or isinstance(y, list)
        if is_array_like and np.ndim(y) == 2 and np.shape(y)[1] > 1:
            values = check_array(y, dtype=np.float64, ensure_all_finite="allow-nan", input_name="y")
            check_consistent_length(x, values)
            return values
        array = np.asarray(y)
        if array.dtype.kind == "f" and np.isnan(array).any():
            raise ProSparError(
                f"y[{np.isnan(array).argmax()}] is NaN. Drop that row. If the run failed, give it to "
                f"suggest as failed=."
            )
        _, values = check_X_y(np.nan_to_num(x), y, y_numeric=True, multi_output=True, estimator=self)
        return values.reshape(len(x), -1)

    def _require_same_columns(self, rows: np.ndarray, old: Columns, new: Columns) -> None:
        """Raise an error if a warm start is given other kinds of column than the model was fitted with.

        `old` describes the fitted model's columns, and `new` those of the new table `rows`. They must agree
        in the number of targets, in having known noise, groups or weights, and in options such as
        `log_target` and `periodic`.
        """
        old_layout, new_layout = (
            (each.training_width, len(each.targets), each.log_target, each.keep_missing, bool(each.weight))
            for each in (old, new)
        )
        if (
            old_layout != new_layout
            or with_checked_meanings(rows, old, self.target_range, self.periodic, self.sphere) != old
        ):
            raise ProSparError(
                "A warm start must keep the targets, log_target, target_range, periodic, sphere and "
                "keep_missing, and give noise_std, groups and sample_weight if and only if the first fit "
                "did. To change any of them, set warm_start=False."
            )

    def _inputs(self, X: ArrayLike, columns: Columns, reset: bool) -> np.ndarray:
        """Check X by scikit-learn's rules, and return it as numbers (n, d).

        With `reset`, X's width and column names are recorded. Otherwise they must match the recorded ones.
        """
        if not columns.levels and not columns.dates:
            return validate_data(
                self,
                X,
                dtype=np.float64,
                reset=reset,
                ensure_all_finite="allow-nan" if columns.keep_missing else True,
            )
        validate_data(self, X, skip_check_array=True, reset=reset)
        return as_rows(X, columns).astype(np.float64)

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict the mean of a new observation and, on request, its standard deviation or covariance.

        Args:
            X: The inputs, (n, d).
            return_std: Also return the standard deviation.
            return_cov: Also return the covariance.

        Returns:
            The mean (n,); or that and the standard deviation (n,); or that and the covariance (n, n).
                With t targets, each gains a last axis.

        Examples:
            >>> mean, std = estimator.predict(X[:3], return_std=True)
            >>> std.shape
            (3,)
        """
        check_is_fitted(self)
        columns = self.model_.description.columns
        by_name = columns.levels or columns.dates or is_field(X, columns.inputs)
        x = X if by_name else self._inputs(X, columns, reset=False)
        return self.model_.predict(x, return_std, return_cov=return_cov)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = bool(self.keep_missing)
        return tags

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that the command line and `load` accept.

        Later releases can read a checkpoint, which is not promised of a pickled estimator.

        Args:
            path: The file.

        Examples:
            >>> estimator.save("fitted.ckpt")
        """
        check_is_fitted(self)
        self.model_.save(path)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Open any ProSpar checkpoint as an estimator.

        Args:
            path: The file.

        Returns:
            A fitted estimator, with default parameters.

        Examples:
            >>> ProSparRegressor.load("fitted.ckpt").n_features_in_
            2
        """
        model = load(path)
        columns = model.description.columns
        estimator = cls(
            log_target=columns.log_target, keep_missing=columns.keep_missing, likelihood=model.likelihood
        )
        estimator.model_ = model
        estimator.n_features_in_ = len(model.inputs)
        if columns.named:
            estimator.feature_names_in_ = np.array(model.inputs, object)
        return estimator
