"""Which candidates enter a race, in what order, and which go on."""

import logging
import math

from prospar_lightning.auto.calibration.validation import Ranking
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.exact.levels import is_coarse_grid
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.auto.members.recipe import TRIAL_ROWS
from prospar_lightning.auto.plan import Plan
from prospar_lightning.auto.selection.race import MIN_SHARE, Race, efforts_for
from prospar_lightning.auto.timetable import default_steps
from prospar_lightning.optim.budget import clock

log = logging.getLogger(__name__)

EXACT, NEAREST = "exact", "nearest"
# Beside `exact` and `nearest`. `rough` joins them if the inputs have holes, for the sake of its coarse mean.
HEATS, IN_HOLES = ("deep", "curved", "turned"), ("rough",)
# Without stored rows, it takes many small experts to follow detail at every scale.
IN_PLACE_OF_NEAREST = ("rough", "grainy")
# A full exact GP already has curves for its inputs, and detail at every scale.
BESIDE_EXACT = ("deep", "turned")
# On a small table a second member would double the wait, so it must be the better one.
ON_SMALL_TABLES, MIN_SHARE_ON_SMALL_TABLES = ("deep",), 0.5
# With fewer than this, an exact GP is hard to beat.
SMALL_TABLE_ROWS = 2500
# Experts alone cannot share their work among targets. They are tried on a further one if they led
# on an earlier one, or if the other candidates fit it this many times worse than any that they were tried on.
HARDER = 3.0
# If a network would stay behind `nearest` even after its full run, the other members can only help a little,
# and get this share of their steps. If it would have this many times the error, they are not tried.
HELPERS_EFFORT, OUT_OF_REACH = 0.3, 1.5

Efforts = dict[str, float]


def winners(running: Race) -> tuple[list[Ranking], list[Efforts]]:
    """For each component, how the candidates did, and the share of a full run for those that go on."""
    if not running.plan.options.may_store_rows:
        return _race_without_rows(running)
    if running.plan.sizing.points <= MAX_POINTS:
        return _race_beside_exact(running)
    # `nearest` may be perfect at a grid's held-out rows, and is step-like at the questions between them.
    if is_coarse_grid(running.plan.found.rows.x, running.plan.support):
        return _plain_race(running, [*HEATS, EXACT])
    return _race_beside_nearest(running)


def training_work(plan: Plan, efforts: list[Efforts]) -> float:
    """In trials. A shared network trains once for all components, at about twice its trial's time a step."""
    total, recipes = 0.0, kinds.recipes()
    for name, effort in (item for chosen in efforts for item in chosen.items()):
        if (base := recipes[name]).trained:
            batch = (recipe := base.sized(plan.sizing)).batch_size(plan.rows)
            rows = batch * default_steps(recipe, plan.rows, batch, effort)
            trials = rows / (base.trial_steps * base.batch_size(min(plan.rows, TRIAL_ROWS)))
            total += 2 * trials / len(efforts) if recipe.shared else trials
    return total


def _announce(running: Race, names: list[str], more: float) -> None:
    """`more` is the work that is likely to follow the race."""
    starts = sum(kinds.recipes()[name].for_trial(running.plan.sizing).start_work for name in names)
    clock().expect(running.length * len(set(names) - {EXACT}) + starts + more)
    log.info(f"Trying {', '.join(names)}.")


def _race_beside_exact(running: Race) -> tuple[list[Ranking], list[Efforts]]:
    """Of a table that an exact GP holds whole."""
    small = running.plan.sizing.points < SMALL_TABLE_ROWS
    names = [EXACT, *(ON_SMALL_TABLES if small else BESIDE_EXACT)]
    _announce(running, names, 0 if small else training_work(running.plan, [{"deep": 1.0}]))
    rankings = _run(running, names)
    return rankings, efforts_for(rankings, MIN_SHARE_ON_SMALL_TABLES if small else MIN_SHARE)


def _race_without_rows(running: Race) -> tuple[list[Ranking], list[Efforts]]:
    recipes, given = kinds.recipes(), running.plan.options.given
    names = [name for name in HEATS + IN_PLACE_OF_NEAREST if not (recipes[name].shared and given)]
    return _plain_race(running, names)


def _plain_race(running: Race, names: list[str]) -> tuple[list[Ranking], list[Efforts]]:
    _announce(running, names, training_work(running.plan, [{"deep": 1.0}]))
    rankings = _run(running, names)
    return rankings, efforts_for(rankings)


def _race_beside_nearest(running: Race) -> tuple[list[Ranking], list[Efforts]]:
    plan, recipes = running.plan, kinds.recipes()
    in_holes = IN_HOLES * plan.task.holes
    names = [NEAREST, *HEATS, *in_holes, EXACT]
    _announce(running, names, training_work(plan, [{"deep": 1.0}]))
    # Other ranks try these while this one starts `nearest`, and then help to index the rows.
    running.begin(HEATS[0])
    running.shorter.begin(HEATS[0])
    for name in in_holes:
        running.begin(name)
    running.enter(NEAREST, [0])
    if (lead := _lead_of_nearest(running, network=HEATS[0])) > OUT_OF_REACH:
        log.info(f"{HEATS[0]!r} would not catch up with {NEAREST!r}, so the race ends early.")
        for name in in_holes:
            running.enter(name)
        rankings = [running.ranking(component, without=HEATS[0]) for component in plan.components]
        return rankings, efforts_for(rankings)
    rankings, efforts = _run(running, names), []
    # `nearest` is nearly trained after its trial, and the others far from it. So they are weighed without it.
    others = efforts_for([running.ranking(component, without=NEAREST) for component in plan.components])
    for ranking, chosen in zip(rankings, others, strict=True):
        own = {NEAREST: 1.0} if ranking.shares.get(NEAREST, 0) >= MIN_SHARE else {}
        helpers = {
            name: HELPERS_EFFORT * effort if recipes[name].trained else 1.0 for name, effort in chosen.items()
        }
        efforts.append(own | helpers if own and lead else chosen | own)
    return rankings, efforts


def _lead_of_nearest(running: Race, network: str) -> float:
    """The least, over the components, of the network's error after its full run over that of `nearest`.

    It is 0 if the network might catch up.
    """
    running.enter(network)
    errors = []
    for component in running.plan.components:
        running.enter(NEAREST, [component])
        scores = running.ranking(component).scores
        if scores[network] <= scores[NEAREST]:
            return 0.0
        errors.append((max(scores[NEAREST], 1e-300), scores[network]))
    # The projection is the best case, and the trial the worst.
    return min(
        math.sqrt(best * worst) / own if best > own else 0.0
        for (own, worst), best in zip(errors, running.projected(network), strict=True)
    )


def _run(running: Race, names: list[str]) -> list[Ranking]:
    """The trials of these candidates, and a ranking for each component."""
    plan, recipes = running.plan, kinds.recipes()
    alone = [name for name in names if recipes[name].trained and not recipes[name].shared]
    for name in (name for name in names if name != NEAREST):
        running.begin(name, [0] if name in alone else None)
    for name in (name for name in names if name not in alone):
        running.enter(name)
    rankings, hardest, everywhere = [], 0.0, alone == names
    for component in plan.components:
        ranking = running.ranking(component) if component and not everywhere else None
        weight = math.sqrt(plan.task.variance_shares[component])
        if ranking is None or weight * ranking.together > HARDER * hardest:
            for name in (name for name in alone if name != NEAREST):
                running.begin(name, [component])
            for name in alone:
                running.enter(name, [component])
            ranking = running.ranking(component)
            (earned,) = efforts_for([ranking])
            hardest = max(hardest, weight * ranking.together)
            everywhere = everywhere or next(iter(earned)) in alone
        rankings.append(ranking)
    return rankings


def say_what_stored_rows_would_gain(running: Race, ranking: Ranking) -> None:
    """For the first component. The trial's rows stay in memory, and are no part of the model."""
    trial = Race(running.plan, running.length)
    trial.task = trial.task.on_sample()
    trial.enter(NEAREST, [0])
    error = trial.ranking(0).together
    left_out = f"--model.store_rows false leaves out {EXACT!r} and {NEAREST!r}."
    if error < ranking.together:
        log.info(
            f"{left_out} In this race {NEAREST!r} would have an error of {error:.4g}, against "
            f"{ranking.together:.4g} for the others together. Their full runs may make up some of that."
        )
    else:
        log.info(f"{left_out} {NEAREST!r} would not lead this race: its error is {error:.4g}.")
