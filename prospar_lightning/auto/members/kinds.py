"""The registry of the kinds of member, where a member is one model in the blend.

A kind is a package with two modules. `recipes` has `RECIPES`, its `Recipe`s by name, and imports no torch.
`member` has `MEMBER`, its subclass of `Member`. The options, model selection and the loading of a checkpoint
all look those up here.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from prospar_lightning.auto.members.recipe import Recipe

if TYPE_CHECKING:
    from prospar_lightning.auto.members.member import Member

# The package that implements each kind.
KINDS = {
    "exact": "prospar_lightning.auto.members.exact",
    "nearest": "prospar_lightning.auto.members.nearest",
    "experts": "prospar_lightning.auto.members.experts",
}


def recipes() -> dict[str, Recipe]:
    """Return the settings (`Recipe`) of every model on offer, by the names that `--model.recipe` accepts."""
    modules = (import_module(f"{package}.recipes") for package in KINDS.values())
    return {name: recipe for module in modules for name, recipe in module.RECIPES.items()}


def stored_recipes(members: Mapping[str, Mapping[str, Any]]) -> dict[str, Recipe]:
    """Rebuild the settings (`Recipe`) of each model in a saved blend, and return them by the models' names.

    `members` maps each model's name to the sizes that the checkpoint holds for it, its `Member.architecture`.
    """
    by_kind = {recipe.kind: recipe for recipe in recipes().values()}
    return {name: by_kind[sizes["kind"]].of(sizes) for name, sizes in members.items()}


def member_class(kind: str) -> type["Member"]:
    """Import and return the class that implements one kind of GP: "exact", "nearest" or "experts"."""
    return import_module(f"{KINDS[kind]}.member").MEMBER
