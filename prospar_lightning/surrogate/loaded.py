"""`Surrogate`, the Python interface to a trained model, and `load`, which opens one from a checkpoint.

Users call both directly. The estimators and the commands that read a checkpoint are built on them too.
"""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from prospar_lightning.auto.blend.one_row import OneRow
from prospar_lightning.auto.blend.outputs import ModelPosterior
from prospar_lightning.auto.caveats import caveat
from prospar_lightning.auto.description import Description
from prospar_lightning.auto.findings.members import members_in_words
from prospar_lightning.auto.findings.transforms import transforms_in_words
from prospar_lightning.auto.stored import Stored, restore
from prospar_lightning.checkpoint.storage import read_checkpoint, write_checkpoint
from prospar_lightning.errors import CheckpointWarning, ProSparError
from prospar_lightning.gp.accelerators import usable_device
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.threads import limit_threads_after_fork
from prospar_lightning.gp.warps import LOGARITHM
from prospar_lightning.io.columns import locate
from prospar_lightning.surrogate.arrays import as_rows, as_user_columns
from prospar_lightning.surrogate.design.constraints import relations
from prospar_lightning.surrogate.gradients import gradients
from prospar_lightning.surrogate.held_out import held_out_table
from prospar_lightning.surrogate.labelled_arrays import is_field, like_grid, on_grid
from prospar_lightning.surrogate.lengthscales import lengthscales_at
from prospar_lightning.surrogate.limits import Limits
from prospar_lightning.surrogate.paths import Paths, checked_weights, std_of_sum
from prospar_lightning.surrogate.propagation import FAR_SAMPLES, Propagation, require_room, warn_if_far
from prospar_lightning.surrogate.torch_module import SurrogateModule
from prospar_lightning.surrogate.uncertain_inputs import sample_inputs

if TYPE_CHECKING:
    from prospar_lightning.surrogate.sensitivity import Sensitivity
    from prospar_lightning.surrogate.space import Bounds, Space

# The most query points for which `predict` returns a covariance matrix, if the model has one target.
MAX_COVARIANCE_ROWS = 20_000


def load(path: str | Path, device: str | torch.device = "cpu") -> "Surrogate":
    """Open a checkpoint written by `prospar fit` or `ProSparRegressor.save`.

    It warns if the checkpoint was saved before its fit had finished, or if its error bars are not calibrated.

    Args:
        path: The checkpoint, of this release or any earlier one.
        device: Where to compute means, error bars and probabilities, such as "cuda". Arguments and results
            are NumPy arrays on any device. Single rows, draws, covariances and gradients use the CPU.

    Returns:
        The trained model.

    Examples:
        >>> model = load("model.ckpt")
        >>> model.inputs, model.target
        (['speed', 'angle'], 'drag')
    """
    model = Surrogate(read_checkpoint(path), path, device)
    message = caveat(model.stored, path)
    if message:
        warnings.warn(message, CheckpointWarning, stacklevel=2)
    return model


class Surrogate:
    """A trained model, as `load` returns it. It computes in float64 and in your units.

    The methods take query points X: an array (n, d) with the columns in the order of `inputs`, a single row
    (d,), or a data frame, whose columns are matched by name. Give categories by name, and dates as date
    objects or as text. With t > 1 `targets`, every result gains a last axis of length t.

    For two classes, the mean is the probability of a 1, and error bars and limits refer to that probability.
    For counts, the mean is the expected count, and `latent=True` predicts the rate.

    Examples:
        >>> model = load("model.ckpt")
        >>> X = [[5200.0, 0.1], [5400.0, 0.2], [5600.0, 0.3]]
        >>> model.predict(X).shape
        (3,)
    """

    def __init__(
        self,
        checkpoint: Mapping[str, Any],
        where: str | Path = "the checkpoint",
        device: str | torch.device = "cpu",
    ) -> None:
        limit_threads_after_fork()
        self.device = usable_device(device)
        self.stored: Stored = restore(checkpoint, where)
        self.description: Description = self.stored.description
        self.posterior: ModelPosterior = self.stored.model.double().requires_grad_(False).posterior()
        self._quick: OneRow | None = None
        self._on_device: ModelPosterior | None = None
        if self.device.type != "cpu":
            self._on_device = copy.deepcopy(self.stored.model).to(self.device).posterior()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to copy or pickle, without the model's GPU copy or the cache for single rows.

        Both are built from `posterior`. Without them, a copy predicts on the CPU, and may be given another
        posterior.
        """
        return self.__dict__ | {"_quick": None, "_on_device": None, "device": torch.device("cpu")}

    @property
    def inputs(self) -> list[str]:
        """The names of the d inputs, in the order of X's columns."""
        return list(self.description.columns.inputs)

    @property
    def target(self) -> str:
        """The name of the target or, if there are several `targets`, of the first."""
        return self.description.columns.target

    @property
    def targets(self) -> list[str]:
        """The names of the t targets, in the order of the results' last axis."""
        return self.description.columns.targets

    @property
    def likelihood(self) -> str:
        """The name of the likelihood: gaussian, student_t, bernoulli or poisson."""
        return self.description.transforms.likelihood

    @property
    def findings(self) -> list[str]:
        """What the fit has found in the table, such as cycles and rotations, in plain sentences."""
        about = self.description
        of_transforms = transforms_in_words(about.transforms, about.columns)
        return of_transforms + members_in_words(self.stored.model, about.columns)

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        *,
        return_cov: bool = False,
        latent: bool = False,
        smooth: bool | None = None,
    ) -> Any:
        """Predict the mean at the query points and, on request, the standard deviation or the covariance.

        Args:
            X: The inputs, (n, d). For an xarray object, the mean and the error bar lie on its grid.
            return_std: Also return the standard deviation.
            return_cov: Also return the covariance, for at most 20,000 rows.
            latent: Ask about the noise-free f rather than about a new observation.
            smooth: Whether the covariance is that of smooth draws. See the same argument of `sample`.

        Returns:
            The mean (n,); or that and the standard deviation (n,); or that and the covariance (n, n).

        Examples:
            >>> mean, std = model.predict(X, return_std=True)
            >>> mean.shape, std.shape
            ((3,), (3,))
        """
        if return_std and return_cov:
            raise ProSparError(
                "Set return_std or return_cov, not both. The covariance has the variances on its diagonal."
            )
        x = self._rows(X)
        if len(x) == 1 and not self.description.transforms.sines and self.posterior.likelihood is None:
            mean, std = self._one_row(x, latent)
        else:
            mean, std = self.by_blocks(x, lambda found: (found.mean, found.std), latent)
        if return_cov:
            return mean, self._covariance(x, mean, std, latent, smooth)
        return (self._like(X, mean), self._like(X, std)) if return_std else self._like(X, mean)

    def median(self, X: ArrayLike) -> np.ndarray:
        """Predict the median, which differs from the mean only for a target on a log scale or with a range.

        Args:
            X: The inputs, (n, d).

        Returns:
            The median, (n,).

        Examples:
            >>> model.median(X).shape
            (3,)
        """
        (median,) = self.by_blocks(self._rows(X), lambda found: (found.median,))
        return self._like(X, median)

    def interval(
        self, X: ArrayLike, level: float = 0.95, *, latent: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predict the central interval of the target at each query point.

        The interval follows the measured shape of the errors, which need not be normal. An angle's interval
        is not wrapped round, so that its lower end is the smaller: 5 ± 15 is −10 to 20.

        Args:
            X: The inputs, (n, d).
            level: The coverage, which is the probability that the target lies between the two ends.
            latent: Ask about the noise-free f rather than about a new observation.

        Returns:
            The lower and the upper end, each (n,).

        Examples:
            >>> lower, upper = model.interval(X, level=0.9)
            >>> bool((lower < upper).all())
            True
        """
        lower, upper = self.by_blocks(self._rows(X), lambda found: found.interval(level), latent)
        return self._like(X, lower), self._like(X, upper)

    def is_far(self, X: ArrayLike) -> np.ndarray:
        """Tell which points are far from the training data, so that their predictions are extrapolations.

        A point is far if it is clearly farther from the nearest training row than the rows are from each
        other. That includes points between clusters of rows, which lie within every input's range. A model
        that stores no rows measures to its inducing points instead.

        Args:
            X: The inputs, (n, d).

        Returns:
            True for each point that is far, (n,), however many targets there are.

        Examples:
            >>> model.is_far([[5500.0, 0.0], [9000.0, 0.0]]).tolist()
            [False, True]
        """
        far = self.far_rows(self._rows(X))
        return on_grid(far, X, self.inputs, ["far"]) if is_field(X, self.inputs) else far

    def gradient(self, X: ArrayLike, *, latent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients of the predicted mean and standard deviation with respect to the inputs.

        They are zero along a categorical input, and per second along a date.

        Args:
            X: The inputs, (n, d).
            latent: Ask about the noise-free f rather than about a new observation.

        Returns:
            The gradients of the mean and of the standard deviation, each (n, d).

        Examples:
            >>> of_mean, of_std = model.gradient(X)
            >>> of_mean.shape
            (3, 2)
        """
        x = self._rows(X)
        of_mean, of_std = np.empty((2, *x.shape, *self._target_axis))
        for rows, block in self._blocks(x):
            of_mean[rows], of_std[rows] = gradients(self.posterior, block, latent)
        return of_mean, of_std

    def sample(
        self,
        X: ArrayLike,
        draws: int = 1,
        *,
        seed: int | None = None,
        latent: bool = False,
        smooth: bool | None = None,
    ) -> np.ndarray:
        """Draw values of the target jointly at the query points, from the model's posterior.

        They are the values of the functions that `sample_paths` draws, plus noise unless `latent` is set.

        Args:
            X: The inputs, (n, d). For an xarray object, the draws lie on its grid, along a dimension "draw".
            draws: The number of draws.
            seed: The same seed gives the same functions, whichever points are asked for.
            latent: Ask about the noise-free f rather than about a new observation.
            smooth: Whether draws of f are smooth surfaces. If not, the variance that the experts' inducing
                points leave unexplained is drawn independently at each point. Default: smooth, unless release
                0.1 fitted the model.

        Returns:
            The draws, (draws, n).

        Examples:
            >>> model.sample(X, 100, seed=0, latent=True).shape
            (100, 3)
        """
        paths = Paths(self.posterior, self.description.columns, draws, seed, self._smooth_draws(smooth))
        return paths.sample(X, latent)

    def sample_paths(self, count: int = 1, *, seed: int | None = None) -> Paths:
        """Draw functions from the posterior of the noise-free target.

        Each can be evaluated anywhere, in any order and in blocks, and can be differentiated. The draws of
        several targets are independent of each other, unless those are the points of one curve.

        Args:
            count: How many functions.
            seed: The same seed and count give the same functions.

        Returns:
            The functions. Calling them with X gives an array (count, n).

        Examples:
            >>> paths = model.sample_paths(100, seed=0)
            >>> paths(X).shape
            (100, 3)
        """
        return Paths(self.posterior, self.description.columns, count, seed)

    def average(self, X: ArrayLike, weights: ArrayLike | None = None) -> tuple[Any, Any]:
        """Predict the weighted average of the noise-free target over some points, with its error bar.

        Args:
            X: The points, (n, d).
            weights: One for each point, in the order of X's rows or cells. If none is negative, only their
                ratios matter. Otherwise they are used as they are, so +1 and −1 give a difference.

        Returns:
            The average and its standard deviation.

        Examples:
            >>> mean, std = model.average(X)
            >>> difference, std = model.average(X[:2], weights=[1, -1])
        """
        self.refuse_angles("has no plain average")
        x = self._rows(X)
        point_weights = checked_weights(like_grid(weights, X, self.inputs), len(x))
        (means,) = self.by_blocks(x, lambda found: (found.mean,), latent=True)
        std = std_of_sum(self.posterior, self.description.columns, x, point_weights)
        # Indexing with () turns an array without axes into a number.
        return point_weights @ means, std[()]

    def probability(
        self, X: ArrayLike, *, above: float | None = None, below: float | None = None, latent: bool = False
    ) -> np.ndarray:
        """Return the probability, at each query point, that the target lies above or below a limit.

        Args:
            X: The inputs, (n, d).
            above: The limit that the target must exceed.
            below: The limit that the target must stay under. With both limits, it must lie between them.
            latent: Ask about the noise-free f rather than about a new observation.

        Returns:
            The probabilities, (n,).

        Examples:
            >>> model.probability(X, above=3.0).shape
            (3,)
        """
        self.refuse_angles("is not above or below anything")
        limits = Limits.checked(above, below)
        (chances,) = self.by_blocks(self._rows(X), lambda found: (limits.probability(found),), latent)
        return self._like(X, chances)

    def propagate(
        self,
        inputs: Any,
        *,
        target: str | None = None,
        samples: int = 20_000,
        draws: int = 200,
        latent: bool = True,
        seed: int | None = 0,
    ) -> Propagation:
        """Estimate the distribution of the target when the inputs are uncertain.

        It warns if over a twentieth of the sampled inputs lie far from the training rows.

        Args:
            inputs: A dict that gives every input, by name, a SciPy distribution, one fixed value, or an array
                of samples. The distributions are independent. For inputs that depend on each other, give a
                table of samples, (n, d), instead.
            target: The name of the one target to follow, if there are several. Default: all.
            samples: How many values of the inputs to draw. If you give samples, at most this many are used.
            draws: How many functions to draw, as `sample_paths` does, and evaluate at every sample.
            latent: Ask about the noise-free f. False adds the noise of an observation.
            seed: The seed for the samples of the inputs and for the functions.

        Returns:
            The distribution, whose statistics each come with an interval.

        Examples:
            >>> from scipy import stats
            >>> result = model.propagate({"speed": stats.norm(5200, 20), "angle": 0.1}, samples=1000)
            >>> value, lower, upper = result.probability(above=3.0)
        """
        model = self if target is None else self.only(locate([target], self.targets, "The model")[0])
        model.refuse_angles("has no plain mean or quantiles")
        rng = np.random.default_rng(seed)
        x = sample_inputs(inputs, self.description.columns, samples, rng)
        require_room(len(x), draws, len(model.targets))
        values = model.sample_paths(draws, seed=int(rng.integers(2**63))).values(x, latent)
        far_share = float(self.far_rows(x[:FAR_SAMPLES]).mean())
        warn_if_far(far_share)
        return Propagation(values, far_share, rng)

    def lengthscales(self, X: ArrayLike) -> np.ndarray:
        """Return the model's local length-scales, which are short where the target changes quickly.

        Each is the step along one input, in that input's units, over which the model's kernel has a scaled
        distance of 1. Those of several experts, or of several members (the models in the blend), are averaged
        by their weights at the point. The member `nearest` has a variogram instead of a kernel. It gives the
        lag at which the variogram reaches 39% of the target's variance, as that of a squared exponential
        kernel does at one length-scale.

        Args:
            X: The inputs, (n, d).

        Returns:
            The length-scales, (n, d). They are infinite along an input that was constant, NaN along a
                categorical input, and in seconds along a date.

        Examples:
            >>> model.lengthscales(X).shape
            (3, 2)
        """
        x = self._rows(X)
        result = np.empty((*x.shape, len(self.targets)))
        # A block holds a step along every input for each of its rows.
        size = max(1, self.posterior.block_rows(portable=True) // x.shape[1])
        for start in range(0, len(x), size):
            block = torch.from_numpy(x[start : start + size].astype(np.float64))
            result[start : start + size] = lengthscales_at(self.posterior, block)
        return result.reshape(*x.shape, *self._target_axis)

    def as_module(self) -> torch.nn.Module:
        """Return a frozen copy of the model as a torch module, to use inside your own torch code.

        The module maps a tensor x (..., d) to the mean and the standard deviation of a new observation. They
        can be differentiated with respect to x to any order, also under `torch.func`. Give a category as its
        position in the input's sorted list of categories, and a date as seconds since 1970.

        Returns:
            The module. It computes in float64, and returns the precision of x.

        Examples:
            >>> import torch
            >>> x = torch.tensor(X, requires_grad=True)
            >>> mean, std = model.as_module()(x)
            >>> mean.sum().backward()
            >>> x.grad.shape
            torch.Size([3, 2])
        """
        return SurrogateModule(self.posterior)

    def smooth(self, around: ArrayLike | None = None) -> "Surrogate":
        """Return a copy of the model whose prediction has no jumps, for use in an optimiser.

        A model normally picks a few experts for each query point, and its prediction jumps slightly where
        that choice changes. The copy uses one fixed set of experts everywhere.

        Args:
            around: A point (d,), or several (n, d), whose experts are used. The result is accurate near
                them, so call this again as an optimiser moves. Default: all experts, which is slower and
                less accurate.

        Returns:
            A copy of the model. Around a single point, it equals this model there.

        Examples:
            >>> local = model.smooth(around=X[0])
            >>> bool(abs(local.predict(X[0]) - model.predict(X[0]))[0] < 1e-9)
            True
        """
        points = None if around is None else torch.from_numpy(self._rows(around).astype(np.float64))
        if points is not None and not len(points):
            raise ProSparError("`around` has no rows. Give at least one point.")
        fixed = copy.copy(self)
        fixed.posterior = self.posterior.without_jumps(points)
        return fixed

    def sensitivity(
        self, bounds: "Bounds | None" = None, *, seed: int | None = 0, level: float | None = None
    ) -> "Sensitivity":
        """Estimate the Sobol indices of the predicted mean, which say how much each input matters.

        The indices assume that the inputs are independent. If the inputs are correlated in the training data,
        the indices rest on predictions at places where the model has no data.

        Args:
            bounds: A dict by input name. An entry gives the bounds of a uniform input, as in `suggest`, or a
                SciPy distribution. Default: uniform over the training range.
            seed: The seed for the points at which the model is evaluated.
            level: If given, each result is an `Estimate`, with an interval of this coverage. The interval
                shows both the model's own uncertainty and the sampling error.

        Returns:
            The first-order and the total indices, each (d,).

        Examples:
            >>> first_order, total = model.sensitivity()
            >>> total.shape
            (2,)
        """
        from prospar_lightning.surrogate import sensitivity

        columns = self.description.columns
        equalities = relations(self.description.pattern.relations, columns)
        if equalities:
            warnings.warn(sensitivity.dependence_note(equalities), stacklevel=2)
        uniform, distributions = sensitivity.split_bounds(bounds, columns)
        space = self.space(uniform)
        indices = sensitivity.sobol_indices(self.mean_at, space, seed, distributions)
        if level is None:
            return indices
        return sensitivity.with_intervals(indices, self.sample_paths, space, seed, distributions, level)

    def suggest(
        self,
        count: int,
        goal: str | Sequence[str] = "accuracy",
        *,
        bounds: "Bounds | None" = None,
        candidates: ArrayLike | None = None,
        target: str | Sequence[str] | Mapping[str, str] | None = None,
        constraints: str | Sequence[str] | None = None,
        pending: ArrayLike | None = None,
        failed: ArrayLike | None = None,
        seed: int | None = 0,
    ) -> np.ndarray:
        """Choose the inputs at which to run the simulator or the experiment next.

        Args:
            count: How many runs. They are spread out, so that all are worth making at once.
            goal: "accuracy" reduces the model's error most. "minimize" and "maximize" seek the optimum, by
                expected improvement. With several targets, give one goal for all, or a list.
            bounds: For any inputs, by name: (low, high), (low, high, step), one value to fix it at, or a list
                of categories. Default: the training range.
            candidates: Rows to choose from, (n, d), in place of bounds.
            target: Which of several targets the goal applies to: a name, a list, or a dict from name to goal.
                With more than one to optimise, the runs enlarge their Pareto front. Default for "accuracy":
                all.
            constraints: Linear constraints on inputs or targets, such as "a + 2*b <= 1; stress <= 4".
            pending: Runs that are under way, (n, d). They count as made.
            failed: Runs that gave no result, (n, d). The new runs keep away from the region where those lie.
            seed: The seed for the random points among which the runs are chosen.

        Returns:
            The runs, (count, d), best first. With categories or dates, the array holds objects.

        Examples:
            >>> model.suggest(5, goal="minimize", bounds={"speed": (5200, 5400)}).shape
            (5, 2)
        """
        self.refuse_classes_and_counts("suggest")
        from prospar_lightning.surrogate.design import search
        from prospar_lightning.surrogate.design.request import Request

        def numbers(rows: Any) -> np.ndarray:
            if rows is None or not len(rows):
                return np.empty((0, len(self.inputs)))
            return self._rows(rows).astype(np.float64)

        columns = self.description.columns
        rng = np.random.default_rng(seed)
        request = Request.of(columns, count, goal, target, constraints, numbers(pending), numbers(failed))
        if candidates is None:
            x = search.within_bounds(self.posterior, self.description, request, bounds, rng)
        elif bounds:
            raise ProSparError("Give suggest either bounds or candidates, not both.")
        else:
            x, _ = search.among_candidates(
                self.posterior, self.description, request, [numbers(candidates)], rng
            )
        if columns.levels or columns.dates:
            return np.array(list(as_user_columns(x, columns).values()), object).T
        return x

    def held_out_errors(self) -> dict[str, Any]:
        """Return a sample of the fit's predictions for held-out rows, or of its leave-one-out predictions.

        Returns:
            A table's columns by name, for `pandas.DataFrame`: the inputs, and then target, observed, mean,
                std, and the lower and the upper end of the 95% interval.

        Examples:
            >>> list(model.held_out_errors())[:4]
            ['speed', 'angle', 'target', 'observed']
        """
        return held_out_table(self.stored, self.posterior)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that the command line and `load` accept.

        Args:
            path: The file. It is replaced only once the new one is whole.

        Examples:
            >>> model.save("copy.ckpt")
        """
        write_checkpoint(self.checkpoint(), path)

    def __repr__(self) -> str:
        return (
            f"<ProSpar model of {self.description.columns.quoted_targets()} from {len(self.inputs)} inputs>"
        )

    # The methods below, like `description` and `posterior`, serve the rest of the package and are not part of
    # the public interface. They take x as numbers, with categories as their positions and dates as seconds.

    def checkpoint(self) -> dict[str, Any]:
        """Return the contents of the checkpoint that `save` writes."""
        return self.stored.finished_checkpoint()

    def only(self, target: int) -> "Surrogate":
        """Return a view that predicts only the target at the position `target`. The view cannot be saved."""
        about = self.description
        view = copy.copy(self)
        one = slice(target, target + 1)
        columns = about.columns.with_outputs(about.columns.targets[one], about.columns.noises[one])
        view.posterior = self.posterior.only(target)
        view.description = replace(
            about, columns=columns, baselines=about.baselines[one], transforms=view.posterior.transforms
        )
        return view

    def space(self, bounds: "Bounds | None") -> "Space":
        """Return the ranges of the inputs over which to suggest runs or to compute Sobol indices.

        Each input has its training range, unless the user's `bounds`, a dict by input name, give another.
        """
        from prospar_lightning.surrogate.space import Space

        limit_threads_after_fork()
        return Space.of(self.description, self.posterior.model.support, bounds)

    def predictive(self, x: Tensor, latent: bool = False, noise_std: Tensor | None = None) -> Predictive:
        """Return the distribution of the target at the query points x (n, d).

        x and the result are on the CPU, whichever device does the work. `noise_std` is any known noise.
        """
        if self._on_device is None:
            return self.posterior.predict(x, latent, noise_std)
        known = None if noise_std is None else noise_std.to(self.device)
        return self._on_device.predict(x.to(self.device), latent, known).cpu()

    def far_rows(self, x: np.ndarray) -> np.ndarray:
        """Return whether each row of x (n, d) is far from the training data, as a mask (n,)."""
        return np.concatenate([self.posterior.is_far(block) for _, block in self._blocks(x)])

    def mean_at(self, x: np.ndarray) -> np.ndarray:
        """Return the predicted mean, (n,) or (n, t), at the query points x (n, d)."""
        (mean,) = self.by_blocks(x, lambda found: (found.mean,))
        return mean

    def by_blocks(
        self, x: np.ndarray, pick: Callable[[Predictive], tuple[Tensor, ...]], latent: bool = False
    ) -> list[np.ndarray]:
        """Predict at x (n, d) a block of rows at a time, and return the statistics that `pick` selects.

        `pick` maps a block's predictive distribution to a tuple of statistics, such as its mean and its
        standard deviation. Each is gathered into an array (n,) or (n, t). Blocks bound the memory in use.
        """
        results: list[np.ndarray] = []
        for rows, block in self._blocks(x):
            picked = pick(self.predictive(block, latent))
            results = results or [np.empty((len(x), *self._target_axis)) for _ in picked]
            for result, values in zip(results, picked, strict=True):
                result[rows] = values
        return results

    @property
    def _target_axis(self) -> tuple[int, ...]:
        """The shape of a result's last axis: (t,) for several targets, and () for one."""
        return (len(self.targets),) if len(self.targets) > 1 else ()

    def _one_row(self, x: np.ndarray, latent: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation at a single point x (1, d), with little overhead."""
        self._quick = self._quick or OneRow(self.posterior)
        return self._quick(x.astype(np.float64), latent)

    def _rows(self, X: ArrayLike) -> np.ndarray:
        """Check the user's query points, and return them as numbers (n, d)."""
        limit_threads_after_fork()
        return as_rows(X, self.description.columns)

    def _like(self, X: ArrayLike, values: np.ndarray) -> Any:
        """Return the predictions `values` for the query points X in the form in which the user gave X.

        If X is an xarray object on a grid, the result is a DataArray on that grid. Otherwise `values` is
        returned unchanged.
        """
        return on_grid(values, X, self.inputs, self.targets) if is_field(X, self.inputs) else values

    def _blocks(self, x: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        """Yield the slice and the float64 tensor of each block of x's rows. An empty x gives one block."""
        size = self.posterior.block_rows()
        for start in range(0, max(1, len(x)), size):
            yield slice(start, start + size), torch.from_numpy(x[start : start + size].astype(np.float64))

    def refuse_angles(self, problem: str) -> None:
        """Raise an error if a target is an angle, on behalf of a method that makes no sense for angles.

        `problem` gives the reason, and completes the message "The target ... is an angle, which ...".
        """
        angles = [name for name in self.targets if name in self.description.columns.periods]
        if angles:
            raise ProSparError(
                f"The target {angles[0]!r} is an angle, which {problem}. Work with its draws instead, from "
                "sample() or prospar predict --draws."
            )

    def refuse_classes_and_counts(self, feature: str) -> None:
        """Raise an error if the target is a class or a count, which the named `feature` does not support."""
        if self.likelihood in ("bernoulli", "poisson"):
            raise ProSparError(
                f"{feature} assumes noise that is added to the target, so it does not work with the "
                f"likelihood {self.likelihood}. Predict at some candidate points with latent set to true, "
                "and choose among them by their intervals."
            )

    def _smooth_draws(self, asked: bool | None) -> bool:
        """Return whether to draw smooth functions: as the user `asked`, or else the model's default."""
        return self.description.smooth_draws if asked is None else asked

    def _covariance(
        self, x: np.ndarray, mean: np.ndarray, std: np.ndarray, latent: bool, smooth: bool | None
    ) -> np.ndarray:
        """Return the covariance, (n, n) or (n, n, t), of the target at x (n, d), in the user's units.

        `mean` and `std` are the predictions at x. They carry the covariance C of a warped target back to the
        user's scale. For a logarithm, the result is the log-normal's meanᵢ meanⱼ (exp(Cᵢⱼ) − 1).
        """
        most = int(MAX_COVARIANCE_ROWS / len(self.targets) ** 0.5)
        if len(x) > most:
            raise ProSparError(
                f"A covariance of {len(x):,} rows is over the limit of {most:,}. Give fewer rows, or draw "
                "joint values with sample()."
            )
        if not latent and self.posterior.likelihood is not None:
            # New observations are independent given f, so their covariance is that of f off the diagonal.
            latent_mean, latent_std = self.by_blocks(x, lambda found: (found.mean, found.std), latent=True)
            observed = self._covariance(x, latent_mean, latent_std, latent=True, smooth=smooth)
            np.fill_diagonal(observed, std**2)
            return observed
        covariance = self.posterior.covariance(
            torch.from_numpy(x.astype(np.float64)), latent, self._smooth_draws(smooth)
        ).squeeze(2)
        warps = self.description.transforms.warps
        if set(warps) == {LOGARITHM}:
            return mean[:, None] * mean * covariance.expm1().numpy()
        if any(warp.bounded for warp in warps):
            # The correlation on the user's scale is approximated by that on the warped scale.
            gain = std / covariance.diagonal().movedim(-1, 0).sqrt().numpy()
            return np.asarray(gain[:, None] * gain * covariance.numpy())
        return covariance.numpy()
