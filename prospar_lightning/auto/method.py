"""The automatic fit from start to end. Begin reading here; docs/model.md says the same in words."""

from collections.abc import Iterator

from prospar_lightning.auto.finishing import blend, calibrate, complete, measure
from prospar_lightning.auto.fit import Fit
from prospar_lightning.auto.holdout.choosing import choose_holdout
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.plan import Plan
from prospar_lightning.auto.rounds import begin_closing_round, begin_next_round
from prospar_lightning.auto.selection.candidates import Facts, candidates_for
from prospar_lightning.auto.selection.race import compare_candidates
from prospar_lightning.auto.selection.winners import start_winners
from prospar_lightning.auto.stored import Stored
from prospar_lightning.auto.table import Table, prepare_table
from prospar_lightning.auto.warm_start import can_continue, plan_warm


def automatic_fit(fit: Fit) -> Iterator[None]:
    """Fit a model to a table. At each `yield`, Lightning's Trainer runs the round that has been laid out.

    A resumed fit already has its model and its schedule, and goes on with the round that it was in.
    """
    data, options, run = fit.data, fit.options, fit.run

    def plan_model() -> Stored:
        if fit.earlier and can_continue(data, run, fit.earlier):
            return plan_warm(data, options, run, fit.earlier)
        # 1. Prepare the table: set wrong rows aside, and choose the transforms.
        table = prepare_table(data, options, run.budget)
        # 2. Hold rows out: scattered ones, and any that stand for new places.
        judge_new_places = options.calibrate and not run.own_validation
        holdout = choose_holdout(table, judge_new_places, _may_train(table, fit))
        # 3. Compare the candidates in a short race, and start the winners at their full size.
        plan = Plan(table, holdout, options, run)
        start_winners(plan, compare_candidates(plan))
        return plan.finish()

    if not fit.has_model:
        # The first rank plans, and hands the others what work it can.
        fit.stored = run.team.lead(plan_model, common=[data, run])

    # 4. Train the winners, in ever longer rounds, for as long as that lowers the error.
    yield
    while begin_next_round(fit):
        yield

    # 5. Blend them and 6. calibrate the result, on the rows that they have not learned.
    if not fit.schedule.is_closing:
        calibrators = measure(fit)
        blend(fit, calibrators)
        calibrate(fit, calibrators)
        # Held-out groups have now done their job, and are too useful to waste.
        if begin_closing_round(fit):
            yield
    if fit.schedule.is_closing:
        calibrate(fit, measure(fit))

    yield  # The Trainer has no more to train, and validates for the last time.
    complete(fit)


def _may_train(table: Table, fit: Fit) -> bool:
    """Return whether any member may be trained, and so cannot cross-validate itself."""
    names = fit.options.recipes or candidates_for(Facts(table.points, fit.options))
    return any(kinds.recipes()[name].trained for name in names)
