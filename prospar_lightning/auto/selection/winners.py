"""Starting the members that won the race, or that the user named, at their full size."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from prospar_lightning.auto.blend.outputs import member_name
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.members.recipe import Recipe, given_settings_go_to
from prospar_lightning.auto.plan import Plan, Run
from prospar_lightning.auto.schedule import Entry
from prospar_lightning.auto.selection.race import Winners

# Under a time limit, the members' starts get this share of it together.
TIME_SHARE = 0.5


class _Start(NamedTuple):
    """All that it takes to start one member, on any rank."""

    name: str
    recipe: Recipe
    task: Task
    component: int
    tried: Member | None
    run: Run

    def member(self, sibling: Member | None) -> Member:
        budget = self.run.budget.share(TIME_SHARE / len(self.task.variance_shares))
        kind = kinds.member_class(self.recipe.kind)
        return kind.start(self.recipe, self.task, self.component, sibling, self.tried, budget)


def start_winners(plan: Plan, winners: Winners) -> None:
    """Add the winners to the plan's model. Only now does `nearest` store all the rows."""
    starts = {}
    for component, among in enumerate(winners):
        task = plan.tasks[len(among) > 1]
        for name, (tried, error) in among.items():
            full_name = member_name(name, component)
            starts[full_name] = _Start(name, _sized(plan, name, among), task, component, tried, plan.run)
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
            # Its start is all its fitting, so other ranks take some of the further components.
            for other_name, other in starts.items():
                if other.name == start.name and other is not start:
                    begun[other_name] = plan.run.team.submit(partial(other.member, member))


def _sized(plan: Plan, name: str, among: Iterable[str]) -> Recipe:
    """Return a recipe at its full size, with the user's settings if they are meant for it."""
    recipes = kinds.recipes()
    takes_settings = name in given_settings_go_to({other: recipes[other] for other in among})
    return recipes[name].sized(plan.sizing if takes_settings else plan.sizing._replace(given={}))
