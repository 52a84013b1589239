"""The options of the automatic fit, which are the `--model` options of `prospar fit`.

The command line's help, the estimator's parameters and the manual's reference are all made from the classes
here, so the docstring of `ModelOptions` is text that users read.
"""

import math
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeVar

from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.experts.recipes import SETTINGS
from prospar_lightning.auto.members.recipe import recipes_taking_settings
from prospar_lightning.errors import ProSparError, require_at_least, require_one_of
from prospar_lightning.gp.names import KERNELS, LIKELIHOODS

Class = TypeVar("Class", bound=type)


@dataclass(eq=False, repr=False)
class CommonOptions:
    """The options that `ProSparModule` and the estimator have in common. `ModelOptions` describes them."""

    num_experts: int | None = None
    num_inducing: int | None = None
    _: KW_ONLY
    active_experts: int | None = None
    shortlist: int | None = None
    kernel: str | None = None
    linear_map: bool | None = None
    local_noise: bool | None = None
    learning_rate: float | None = None
    expert_dropout: float | None = None
    likelihood: str = "gaussian"
    effort: float = 1.0
    learning_rate_scale: float = 1.0
    recipe: str | None = None
    store_rows: bool = True
    calibrate: bool = True
    screen_rows: bool = True
    log_inputs: bool = True
    cycle_inputs: bool = True
    transform_target: bool = True


@dataclass(kw_only=True)
class ModelOptions(CommonOptions):
    """The model's options. Whatever is left out is chosen from the data.

    The options up to `expert_dropout` configure the experts. Giving any of them asks for experts alone,
    unless `recipe` names other models too.

    Args:
        num_experts: J, the number of experts.
        num_inducing: m, the inducing points of each expert.
        active_experts: k, the experts that each row uses. J or more gives the paper's dense model.
        shortlist: At most this many experts are scored exactly to find a row's active ones.
        kernel: rbf, matern52, matern32 or matern12.
        linear_map: Let each expert rotate its axes. False gives the paper's diagonal length-scales.
        local_noise: Give each expert its own noise level.
        learning_rate: Adam's peak rate for the experts.
        expert_dropout: The share of experts that sit out each training step.
        likelihood: gaussian; student_t for outliers; bernoulli for 0 or 1; or poisson for counts.
        effort: Scales the work of training. 4 takes about four times as long, for a lower error.
        learning_rate_scale: A factor on the learning rates of all blended models, networks too.
        recipe: The models to blend, joined by +: exact, deep, curved, nearest, turned, axes, stepped,
            rough, grainy, simple, single, broad, few, gentle or paper. Default: those that do best in
            short runs.
        store_rows: Allow a model that holds training rows, as exact and nearest do.
        warm_start: A finished model to continue from, on the old rows and new ones.
        calibrate: Fit the error bars to held-out rows.
        screen_rows: Report rows that disagree with all around them, and give them no weight.
        log_inputs: Put an input that spans decades on a log scale, if that fits better.
        cycle_inputs: Look for cycles in a large table, and add them as inputs.
        transform_target: Take the logarithm of a positive target if that fits much better, and bound one that
            is often 0.
        keep_best: Undo a round of training that raised the held-out error.
        fused: Use the compiled kernels on a CPU.
    """

    warm_start: str | None = None
    keep_best: bool = True
    fused: bool = True

    def __post_init__(self) -> None:
        """Raise an error if an option is out of range, or does not go with another."""
        # The options go into checkpoints, and one that held a Path would not load with `weights_only`.
        self.warm_start = self.warm_start and str(self.warm_start)
        for name in ("num_experts", "num_inducing", "active_experts", "shortlist"):
            require_at_least(f"--model.{name}", getattr(self, name), 1)
        require_one_of("--model.kernel", self.kernel, KERNELS)
        require_one_of("--model.likelihood", str(self.likelihood), LIKELIHOODS)
        if self.local_noise and self.likelihood in ("bernoulli", "poisson"):
            raise ProSparError(
                f"--model.local_noise has no meaning for the likelihood {self.likelihood}. Leave it out."
            )
        for name in ("learning_rate", "learning_rate_scale"):
            rate = getattr(self, name)
            if rate is not None and not 0 < rate < math.inf:
                raise ProSparError(f"--model.{name} is {rate}; it must be above 0, such as 0.05.")
        if not 0 < self.effort < math.inf:
            raise ProSparError(f"--model.effort is {self.effort}; it must be above 0, such as 0.25 or 4.")
        if not 0 <= (self.expert_dropout or 0) <= 0.9:
            raise ProSparError(
                f"--model.expert_dropout is {self.expert_dropout}; it must lie between 0 and 0.9."
            )
        self._check_recipes()

    def _check_recipes(self) -> None:
        """Raise an error if `recipe` names an unknown model, or one that the other options rule out."""
        known = kinds.recipes()
        if not set(self.recipes) <= set(known):
            raise ProSparError(
                f"--model.recipe is {self.recipe!r}; choose from {', '.join(known)}, or join several with +."
            )
        chosen = {name: known[name] for name in self.recipes}
        for name, recipe in chosen.items():
            if recipe.kind != "experts" and not self.is_gaussian:
                raise ProSparError(
                    f"The recipe {name!r} needs Gaussian noise, so it does not go with --model.likelihood "
                    f"{self.likelihood}. Leave out --model.recipe."
                )
            if recipe.stores_rows and not self.store_rows:
                raise ProSparError(
                    f"The recipe {name!r} stores its rows, which --model.store_rows false forbids. Leave "
                    "that option out, or choose another recipe."
                )
        if chosen and self.given and not recipes_taking_settings(chosen):
            raise ProSparError(
                f"The recipe {self.recipe!r} has no --model.{next(iter(self.given))}. Leave the option out."
            )

    @property
    def given(self) -> dict[str, Any]:
        """The options that configure the experts and that the user has set, by name."""
        return {name: getattr(self, name) for name in SETTINGS if getattr(self, name) is not None}

    @property
    def is_gaussian(self) -> bool:
        return self.likelihood == "gaussian"

    @property
    def may_store_rows(self) -> bool:
        """Whether the fit may try the models that store training rows: the exact GP and local kriging.

        These are called `exact` and `nearest`, and they need Gaussian noise. They are also left out if the
        user has set an option of the product of experts, such as `num_experts`, since that asks for experts
        alone.
        """
        return self.store_rows and not self.given and self.is_gaussian

    @property
    def recipes(self) -> list[str]:
        """The names of the models that the user asked for in the option `recipe`, such as "exact+deep".

        They keep their order, without repeats. The list is empty if the option was not given.
        """
        if self.recipe is None:
            return []
        return list(dict.fromkeys(name.strip() for name in self.recipe.split("+")))

    def check_against(self, members: dict[str, dict[str, Any]], where: str, exactly: bool = False) -> None:
        """Raise an error if these options ask for another architecture than a trained model has.

        Args:
            members: The architecture of each model in the trained blend, as in `Description.members`.
            where: The name of the trained model, for the error message.
            exactly: Whether the likelihood must match even if these options leave it at its default.
        """
        recipes = kinds.stored_recipes(members)
        if not self.store_rows and any(recipe.stores_rows for recipe in recipes.values()):
            raise ProSparError(
                f"{where} stores training rows, which --model.store_rows false forbids. Start a new run."
            )
        likelihood = next(iter(members.values())).get("likelihood", "gaussian")
        # A warm start may end in a fresh fit, so its options must name the earlier model's likelihood.
        if likelihood != self.likelihood and (exactly or not self.is_gaussian):
            raise ProSparError(
                f"--model.likelihood is {self.likelihood}, but {where} has {likelihood}. Give the same, or "
                "start a new run."
            )
        shaped = recipes_taking_settings(recipes)
        for name, value in self.given.items():
            found = members[shaped[0]]["experts"].get(name, value) if shaped else "no experts"
            if found != value:
                raise ProSparError(
                    f"--model.{name} is {value}, but {where} has {found}. Leave the option out, or "
                    "start a new run."
                )


def documents_options_from(source: type) -> Callable[[Class], Class]:
    """Return a decorator that completes the `Args:` of a dataclass's docstring from that of `source`.

    Each field that the dataclass does not describe itself gets the entry that `source` has for that name.
    """

    def decorate(cls: Class) -> Class:
        """Insert the missing entries at the top of the class's `Args:`."""
        if cls.__doc__ and source.__doc__:  # Python's -OO removes docstrings.
            names = "|".join(field.name for field in fields(cls) if f" {field.name}: " not in cls.__doc__)
            # An entry goes on for as long as the lines are indented further than its first.
            entries = re.finditer(rf"^( +)({names}): .*\n(\1 .*\n)*", source.__doc__, re.MULTILINE)
            cls.__doc__ = cls.__doc__.replace(
                "Args:\n", "Args:\n" + "".join(entry[0] for entry in entries), 1
            )
        return cls

    return decorate
