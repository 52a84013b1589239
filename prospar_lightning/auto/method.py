"""The automatic fit from start to end. Begin reading here; docs/model.md says the same in words.

`ProSparModule` starts `automatic_fit`, and the callback `RunRounds` resumes it after each round of training.
The docstring of the package, in `__init__.py`, defines the terms.
"""

from collections.abc import Iterator

from prospar_lightning.auto.finishing import blend, calibrate, complete, measure
from prospar_lightning.auto.fit import Fit
from prospar_lightning.auto.holdout.choosing import choose_holdout
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.plan import Plan
from prospar_lightning.auto.rounds import begin_closing_round, begin_next_round
from prospar_lightning.auto.selection.candidates import TableFacts, candidates_for
from prospar_lightning.auto.selection.comparison import compare_candidates
from prospar_lightning.auto.selection.winners import start_winners
from prospar_lightning.auto.stored import Stored
from prospar_lightning.auto.table import Table, prepare_table
from prospar_lightning.auto.warm_start import can_continue, plan_warm


def automatic_fit(fit: Fit) -> Iterator[None]:
    """Choose, train, blend and calibrate the models for a table, and leave the result in `fit.stored`.

    This generator takes no optimiser steps of the main run itself. It writes the next round (a stretch of
    training steps) into `fit.schedule` and yields, and Lightning's Trainer runs those steps before the
    generator is resumed. A fit that is resumed from a checkpoint already has its model and schedule, and goes
    on with the round that it was in.
    """
    data = fit.data
    options = fit.options
    run = fit.run

    def plan_model() -> Stored:
        """Return the model to train, with its schedule. It is newly chosen, except in a warm start."""
        if fit.earlier and can_continue(data, run, fit.earlier):
            return plan_warm(data, options, run, fit.earlier)
        # 1. Prepare the table: set wrong rows aside, and choose the transforms.
        table = prepare_table(data, options, run.budget)
        # 2. Hold rows out: scattered ones, and any groups that stand for predictions at new places.
        judge_new_places = options.calibrate and not run.own_validation
        holdout = choose_holdout(table, judge_new_places, _may_train(table, fit))
        # 3. Compare the candidate models in short runs, and initialise the winners at their full size.
        plan = Plan(table, holdout, options, run)
        start_winners(plan, compare_candidates(plan))
        return plan.finish()

    if not fit.has_model:
        # The first rank plans, and hands parts of that work to the other ranks.
        fit.stored = run.team.lead(plan_model, common=[data, run])

    # 4. Train the winners in ever longer rounds, for as long as that lowers their held-out error.
    yield
    while begin_next_round(fit):
        yield

    # 5. Blend them and 6. calibrate the result, on the held-out rows.
    if not fit.schedule.is_closing:
        calibrators = measure(fit)
        blend(fit, calibrators)
        calibrate(fit, calibrators)
        # Any held-out groups have served their purpose, so they join the training rows for a closing round.
        if begin_closing_round(fit):
            yield
    if fit.schedule.is_closing:
        calibrate(fit, measure(fit))

    yield  # The Trainer has no more to train, and validates for the last time.
    complete(fit)


def _may_train(table: Table, fit: Fit) -> bool:
    """Return whether any model that the fit may choose trains by gradient steps, and so needs held-out rows.

    An exact GP needs none, because it cross-validates itself.
    """
    names = fit.options.recipes or candidates_for(TableFacts(table.points, fit.options))
    return any(kinds.recipes()[name].trained for name in names)
