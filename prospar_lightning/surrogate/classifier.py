"""`ProSparClassifier`, the scikit-learn estimator for two classes.

It encodes the labels as 0 and 1, and fits a `ProSparRegressor` with the Bernoulli likelihood.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from prospar_lightning.auto.options import documents_options_from
from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import listing
from prospar_lightning.surrogate.estimator import ProSparRegressor
from prospar_lightning.surrogate.loaded import Surrogate

# A label counts as missing if it prints as one of these.
MISSING = ("nan", "inf", "-inf", "<NA>", "NaT")


@documents_options_from(ProSparRegressor)
@dataclass(kw_only=True, eq=False, repr=False)
class ProSparClassifier(ClassifierMixin, BaseEstimator):
    """ProSpar-GP for two classes, in scikit-learn. It is the automatic fit with the Bernoulli likelihood.

    No parameter needs tuning. Each means what it does for `ProSparRegressor`.

    Args:

    Attributes:
        classes_ (ndarray): The two labels, sorted.
        model_: The fitted model of the probability of `classes_[1]`, with intervals, gradients and draws.
        n_features_in_ (int): d, the number of inputs.
        feature_names_in_ (ndarray): Their names, (d,), if X had any.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).random((200, 2))
        >>> y = np.where(X[:, 0] + X[:, 1] > 1, "fails", "holds")
        >>> classifier = ProSparClassifier(max_steps=50).fit(X, y)
    """

    num_experts: int | None = None
    num_inducing: int | None = None
    kernel: str | None = None
    effort: float = 1.0
    learning_rate_scale: float = 1.0
    recipe: str | None = None
    store_rows: bool = True
    log_inputs: bool = True
    cycle_inputs: bool = True
    max_steps: int | None = None
    max_time: float | None = None
    batch_size: int | None = None
    holdout: float | None = None
    categorical: list[str | int] | None = None
    periodic: Any = None
    sphere: Any = None
    keep_missing: bool = False
    warm_start: bool = False
    accelerator: str = "auto"
    random_state: int | np.random.RandomState | None = 0

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Choose and train a model.

        Args:
            X: The inputs, (n, d): an array or a data frame. They need no scaling.
            y: The labels, (n,), which may be numbers, text or booleans.
            groups: Each row's group, (n,). Rows of one group are held out together.
            sample_weight: Each row's weight, relative to the others, (n,). 0 leaves the row out.

        Returns:
            This estimator.

        Examples:
            >>> classifier.classes_.tolist()
            ['fails', 'holds']
        """
        classes, codes = self._encoded(y)
        continuing = self.warm_start and hasattr(self, "classes_")
        if continuing and classes.tolist() != self.classes_.tolist():
            raise ProSparError(
                f"A warm start must keep the classes {self.classes_.tolist()}. To fit other classes, set "
                "warm_start=False."
            )
        regressor = self._regressor if continuing else ProSparRegressor(likelihood="bernoulli")
        regressor.set_params(**self.get_params()).fit(X, codes, groups=groups, sample_weight=sample_weight)
        model = regressor.model_
        # A checkpoint holds only plain values, so it keeps any other label as text.
        labels = [each if type(each) in (bool, int, float) else str(each) for each in classes.tolist()]
        name = y.name if isinstance(getattr(y, "name", None), str) else model.target  # type: ignore[union-attr]
        columns = replace(model.description.columns, target=name)
        model.description = replace(model.description, classes=labels, columns=columns)
        model.stored = model.stored._replace(description=model.description)
        return self.adopt(regressor, classes)

    def _encoded(self, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Check the labels y, and return the two sorted classes and each row's position (n,) among them."""
        if y is None:
            raise ProSparError("ProSparClassifier requires y to be passed, but the target y is None.")
        labels = column_or_1d(y, warn=True)
        missing = [row for row, label in enumerate(labels.tolist()) if label is None or str(label) in MISSING]
        if missing and labels.dtype.kind not in "US":
            raise ProSparError(f"y[{missing[0]}] is {labels[missing[0]]}, which is no label. Drop that row.")
        if labels.dtype != object:
            check_classification_targets(labels)
        try:
            classes, codes = np.unique(labels, return_inverse=True)
        except TypeError:
            raise ProSparError(
                "y mixes labels that cannot be sorted, such as numbers and text. Use one type."
            ) from None
        shown = listing([repr(each) for each in classes.tolist()], 5)
        if len(classes) > 2:
            raise ProSparError(
                f"Only binary classification is supported. y has the classes {shown}, so wrap this estimator "
                f"in scikit-learn's OneVsRestClassifier."
            )
        if len(classes) == 1:
            raise ProSparError(f"y has only one class, {shown}. Give rows of both classes.")
        return classes, codes.astype(np.float64)

    def adopt(self, regressor: ProSparRegressor, classes: np.ndarray) -> Self:
        """Make the fitted `regressor` this classifier's model, with the labels `classes`, and return self."""
        self._regressor = regressor
        self.classes_ = classes
        self.model_: Surrogate = regressor.model_
        self.n_features_in_ = regressor.n_features_in_
        if hasattr(regressor, "feature_names_in_"):
            self.feature_names_in_ = regressor.feature_names_in_
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Predict the probability of each class. `model_.interval(X)` gives an interval for the second's.

        Args:
            X: The inputs, (n, d).

        Returns:
            The probabilities, (n, 2), in the order of `classes_`.

        Examples:
            >>> classifier.predict_proba([[0.9, 0.9]]).shape
            (1, 2)
        """
        check_is_fitted(self)
        of_second = np.ravel(self._regressor.predict(X))
        return np.column_stack([1 - of_second, of_second])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the more likely class of each row.

        Args:
            X: The inputs, (n, d).

        Returns:
            The labels, (n,).

        Examples:
            >>> classifier.predict([[0.9, 0.9], [0.1, 0.1]]).tolist()
            ['fails', 'holds']
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that the command line and `load` accept.

        Args:
            path: The file.

        Examples:
            >>> classifier.save("classifier.ckpt")
        """
        check_is_fitted(self)
        self.model_.save(path)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Open the checkpoint of any model with the Bernoulli likelihood as an estimator.

        Args:
            path: The file.

        Returns:
            A fitted estimator, with default parameters.

        Examples:
            >>> ProSparClassifier.load("classifier.ckpt").classes_.tolist()
            ['fails', 'holds']
        """
        regressor = ProSparRegressor.load(path)
        if regressor.likelihood != "bernoulli":
            raise ProSparError(f"{path} is not a model of two classes. Open it with ProSparRegressor.load.")
        classes = np.array(regressor.model_.description.classes or [0, 1])
        return cls(keep_missing=regressor.keep_missing).adopt(regressor, classes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = bool(self.keep_missing)
        return tags
