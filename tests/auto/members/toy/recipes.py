from dataclasses import dataclass

from prospar_lightning.auto.members.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class ToyRecipe(Recipe):
    kind = "toy"

    features: int = 40


RECIPES = {"toy": ToyRecipe()}
