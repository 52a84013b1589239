"""Initialising the models that were chosen for the blend, at their full size.

They are the winners of model selection, or those that the user named in the option `recipe`. `automatic_fit`
calls `start_winners`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from prospar_lightning.auto.blend.outputs import member_name
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.members.recipe import Recipe, recipes_taking_settings
from prospar_lightning.auto.plan import Plan, Run
from prospar_lightning.auto.schedule import Entry
from prospar_lightning.auto.selection.comparison import Winners

# Under a time limit, initialising a recipe's members for all components gets this share of the time.
TIME_SHARE = 0.5


class _Start(NamedTuple):
    """The arguments with which any rank can initialise one member (a model in the blend)."""

    name: str  # the name of its recipe
    recipe: Recipe
    task: Task
    component: int
    tried: Member | None  # the model that its short run in model selection left, if it had one
    run: Run

    def member(self, sibling: Member | None) -> Member:
        """Create and initialise the model, which for an exact GP is all of its fitting.

        `sibling` is the same kind of model for an earlier target or principal component, if there is one. The
        two may share parts.
        """
        budget = self.run.budget.share(TIME_SHARE / len(self.task.variance_shares))
        kind = kinds.member_class(self.recipe.kind)
        return kind.start(self.recipe, self.task, self.component, sibling, self.tried, budget)


def start_winners(plan: Plan, winners: Winners) -> None:
    """Initialise the models that were chosen for the blend on the whole table, and add them to `plan.model`.

    Those that need training are also listed in `plan.entries`. A local kriging model (`nearest`) stores all
    the rows only here, since model selection shows it just a sample.
    """
    starts = {}
    for component, component_winners in enumerate(winners):
        task = plan.tasks[len(component_winners) > 1]
        for name, (tried, error) in component_winners.items():
            full_name = member_name(name, component)
            starts[full_name] = _Start(
                name, _sized(plan, name, component_winners), task, component, tried, plan.run
            )
            if error is not None:
                plan.errors[full_name] = error

    begun: dict[str, Callable[[], Member]] = {}
    for full_name, start in starts.items():
        sibling = plan.model.sibling(start.name)
        member = begun[full_name]() if full_name in begun else start.member(sibling)
        plan.model.add(full_name, member)
        if start.recipe.trained:
            plan.entries[full_name] = Entry(start.recipe)
        elif not sibling:
            # This recipe is not trained, so initialising it is all of its fitting. Other ranks therefore take
            # some of its further components.
            for other_name, other in starts.items():
                if other.name == start.name and other is not start:
                    begun[other_name] = plan.run.team.submit(partial(other.member, member))


def _sized(plan: Plan, name: str, component_winners: Iterable[str]) -> Recipe:
    """Return the recipe (a model's kind and settings) called `name`, sized for training on the whole table.

    The user's options for experts, such as `num_experts`, go only to the best-suited recipes in a blend.
    `component_winners` names all recipes in this one's blend, which decides whether it gets them.
    """
    recipes = kinds.recipes()
    takes_settings = name in recipes_taking_settings({other: recipes[other] for other in component_winners})
    return recipes[name].sized(plan.sizing if takes_settings else plan.sizing._replace(given={}))
