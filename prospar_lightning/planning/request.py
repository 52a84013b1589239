"""What the user asked for. Whatever is left out is the plan's to choose."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from prospar_lightning.errors import ProSparError, require_at_least, require_one_of
from prospar_lightning.gp.names import KERNELS
from prospar_lightning.planning.recipes import EXACT, SETTINGS, recipe_names


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """The model's options."""

    given: dict[str, Any]  # those of `recipes.SETTINGS` that the user chose
    recipes: list[str]
    store_rows: bool
    calibrate: bool
    fused: bool

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Wishes":
        """From those of `ProSparModule`."""
        given = {name: options[name] for name in SETTINGS if options[name] is not None}
        switches = {name: options[name] for name in ("store_rows", "calibrate", "fused")}
        return cls(given=given, recipes=recipe_names(options["recipe"]), **switches)

    def __post_init__(self) -> None:
        for name in ("num_experts", "num_inducing", "active_experts", "shortlist"):
            require_at_least(f"--model.{name}", self.given.get(name), 1)
        require_one_of("--model.kernel", self.given.get("kernel"), KERNELS)
        rate, dropout = self.given.get("learning_rate", 0.1), self.given.get("expert_dropout", 0)
        if not 0 < rate < math.inf:
            raise ProSparError(f"--model.learning_rate is {rate}; it must be above 0, such as 0.05.")
        if not 0 <= dropout <= 0.9:
            raise ProSparError(f"--model.expert_dropout is {dropout}; it must lie between 0 and 0.9.")
        if EXACT in self.recipes and not self.store_rows:
            raise ProSparError(
                "An exact GP stores its rows. Leave out --model.store_rows, or choose another recipe."
            )
        if self.recipes == [EXACT] and self.given:
            raise ProSparError(f"An exact GP has no --model.{next(iter(self.given))}. Leave the option out.")

    def check_against(self, members: dict[str, dict[str, Any]], where: str) -> None:
        """A trained model's architecture is fixed."""
        if not self.store_rows and any(sizes["kind"] == "exact" for sizes in members.values()):
            raise ProSparError(
                f"{where} stores training rows, which --model.store_rows forbids. Start a new run."
            )
        networks = {name: bool(sizes["network"]) for name, sizes in members.items() if "experts" in sizes}
        for name, value in self.given.items():
            found = [members[member]["experts"].get(name, value) for member in shaped(networks)] or [
                "no experts"
            ]
            if found[0] != value:
                raise ProSparError(
                    f"--model.{name} is {value}, but {where} has {found[0]}. Leave the option out, or "
                    "start a new run."
                )


def shaped(has_network: dict[str, bool]) -> list[str]:
    """The members that the user's settings apply to: experts that stand alone or, if there are none, all."""
    return [name for name, network in has_network.items() if not network] or list(has_network)


@dataclass(frozen=True, kw_only=True)
class Run:
    """What the trainer and the data options allow."""

    seed: int = 0
    batch_size: int | None = None
    step_limit: Callable[[int], int | None] = lambda batch_size: None  # noqa: E731
    partitions: int = 1
    device: str = "cpu"
    own_validation: bool = False  # the user's validation rows stand for the questions to come
    keep_validation_out: bool = False  # the user set them aside, so not even an exact GP learns them
