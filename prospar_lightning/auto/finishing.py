"""The last steps of the automatic fit: blending the trained models, and calibrating their error bars.

A blend is a weighted mixture of models, which are called its members. There is a blend for each component,
which is a target or a principal component of many targets. `automatic_fit` calls `measure`, `blend`,
`calibrate` and `complete`, in that order. `rounds.py` and `RunRounds` use the other functions while the
members train.
"""

import logging
from functools import partial

import torch

from prospar_lightning.auto.blend.mixture import BlendPrediction
from prospar_lightning.auto.blend.outputs import component_of
from prospar_lightning.auto.calibration.calibrator import Calibrator
from prospar_lightning.auto.calibration.fine_detail import MOST_FEATURES, FineDetail
from prospar_lightning.auto.calibration.outcomes import calibrator_for
from prospar_lightning.auto.calibration.scores import (
    ALL_TARGETS,
    component_label,
    judged,
)
from prospar_lightning.auto.calibration.splitting import measured_detail, patches_of
from prospar_lightning.auto.fidelities import borrow_from_richer_targets
from prospar_lightning.auto.findings.members import members_in_words
from prospar_lightning.auto.fit import Fit
from prospar_lightning.auto.holdout.rows import count_held_groups, split_rows
from prospar_lightning.auto.ranges import suggest_range
from prospar_lightning.auto.steps import trains
from prospar_lightning.gp.observations import Split
from prospar_lightning.optim.budget import Budget

log = logging.getLogger(__name__)

# Compressed targets are scored together, on about this many held-out values (rows times targets).
SCORED_CELLS = 2**21


def restart_late_part(fit: Fit, name: str) -> None:
    """Initialise again the part of the named model that depends on its other parts, alike on every rank.

    `name` is that of a member (a model in the blend). Its "late part" is, for example, the GP experts that
    take a neural network's features as their inputs. They are out of date once the network has trained
    further.
    """
    member = fit.model.members[name]
    state = fit.on_first_rank(
        lambda: member.state_with_new_late_part(fit.rows.learned(fit.schedule.is_closing), fit.run.seed)
    )
    member.load_state_dict(state)


def place_late_parts(fit: Fit) -> None:
    """Initialise the GP experts on top of any neural network whose training stopped before their turn came.

    Such experts are the "late part" of their model: they start from the network's features, after the network
    has trained. If a limit ends the training sooner, they do not match the network until this call.
    """
    for name, member in fit.model.members.items():
        stages = [stage for stage in fit.schedule.stages if trains(stage, name)]
        begun = [stage for stage in stages if stage.start < min(fit.step, stage.stop)]
        keeps_earlier_state = not begun and fit.schedule.start > 0
        ended_in_late_part = bool(begun) and begun[-1].part == member.late_part
        if member.late_part and not keeps_earlier_state and not ended_in_late_part:
            restart_late_part(fit, name)


def has_trained_members(fit: Fit, component: int) -> bool:
    """Return whether any of the models that predict this component is trained by gradient steps.

    A component is a target, or a principal component of many targets.
    """
    return any(component_of(stage.member) == component for stage in fit.schedule.stages)


def calibrator_of(fit: Fit, component: int, most_rows: int | None = None) -> Calibrator:
    """Return a `Calibrator`, which fits the weights and error bars of one component's models.

    A component is a target, or a principal component of many targets. The calibrator gets up to `most_rows`
    of each kind of held-out row: the scattered rows and, until they join the training rows, the rows of whole
    held-out groups.
    """
    found = fit.rows.component(component)
    holdout = fit.stored.description.holdout
    held_out = found.held_out(groups_joined=not fit.schedule.holds_groups_out)
    held_out = {kind: rows.pick(slice(most_rows)) for kind, rows in held_out.items()}
    return calibrator_for(
        fit.model.blend(component), held_out, count_held_groups(found, holdout), holdout.holes
    )


@torch.no_grad()
def measure(fit: Fit) -> dict[int, Calibrator]:
    """Have each model in the blend predict the held-out rows, and fit its own error bars to them.

    Returns a calibrator, which keeps those predictions for the later steps, for each component (a target, or
    a principal component of many). A component gets none if it has no held-out rows, or if none of its models
    is trained by gradient steps, since `Plan.finish` has then calibrated it by cross-validation.
    """
    calibrators = {}
    for component in range(fit.model.basis.own):
        if not has_trained_members(fit, component):
            continue
        calibrator = calibrator_of(fit, component)
        if calibrator.held_out:
            calibrators[component] = calibrator
            if fit.options.calibrate:
                calibrator.calibrate_members()
                calibrator.calibrate_gaps(fit.rows.component(component).learned(fit.schedule.is_closing).x)
    return calibrators


def blend(fit: Fit, calibrators: dict[int, Calibrator]) -> None:
    """Fit the weights with which the trained models are mixed to the held-out rows, and log them.

    `calibrators` holds the models' held-out predictions for each component, which is a target or a principal
    component of many targets.
    """
    for component, calibrator in calibrators.items():
        if len(calibrator.blend.weights()) > 1:
            errors, shares, together = calibrator.weigh()
            label = component_label(fit.model, component, fit.data.columns)
            each = (f"{name} {shares.get(name, 0):.0%} (error {error:.4g})" for name, error in errors.items())
            log.info(
                f"Weights of the models that predict {label!r}: {', '.join(each)}. Together, the error is "
                f"{together:.4g}."
            )


@torch.no_grad()
def calibrate(fit: Fit, calibrators: dict[int, Calibrator]) -> None:
    """Fit the width and the shape of the final error bars, and record the scores on the held-out rows.

    `calibrators` has an entry for each component (a target, or a principal component of many), which holds
    the held-out predictions of the models that are blended for it.
    """
    model = fit.model
    for calibrator in calibrators.values():
        if fit.options.calibrate:
            calibrator.calibrate_blend()
        # All ranks take the first rank's numbers, so that rounding cannot make them differ.
        for part in (calibrator.blend.shares, calibrator.blend.mixing):
            state = {key: value.cpu() for key, value in part.state_dict().items()}
            part.load_state_dict(fit.broadcast(state))
    if not model.basis.compressed:
        _score_each_target(fit, calibrators)
    elif calibrators:
        _score_all_targets(fit)


def _score_each_target(fit: Fit, calibrators: dict[int, Calibrator]) -> None:
    """Score the blended predictions for the held-out rows, target by target, and record the scores in `fit`.

    `calibrators` supplies the predictions. It covers the targets that have a model trained by gradient steps.
    """
    predictions = {component: calibrator.predictions() for component, calibrator in calibrators.items()}
    # An angle needs its cosine and its sine, of which one may have no trained member.
    for pair in fit.model.transforms.sines.items():
        missing = set(pair) - predictions.keys()
        if len(missing) == 1:
            predictions |= {component: calibrator_of(fit, component).predictions() for component in missing}
    fit.keeper.record_targets(predictions)


def _score_all_targets(fit: Fit) -> None:
    """Record one set of held-out scores for many targets that are modelled by their principal components.

    The targets themselves are scored, since the principal components mean nothing to the user.
    """
    model = fit.model
    as_read = split_rows(fit.data, fit.stored.description.holdout, model.transforms)
    for kind, rows in as_read.held_out(groups_joined=not fit.schedule.holds_groups_out).items():
        rows = rows.pick(slice(SCORED_CELLS // rows.y.shape[1]))
        predicted = model.frozen_posterior().of_features().predict(rows.x.to(model.basis.shift.device)).cpu()
        predicted = predicted._replace(scale=(predicted.scale.square() + rows.known).sqrt())
        fit.keeper.record(kind, ALL_TARGETS, judged(predicted, rows, model.transforms))


def admit_groups(fit: Fit) -> None:
    """Add the groups of rows that were held out, such as whole boreholes, to the data that the model knows.

    The models that predict from stored rows may use those groups from here on. The groups' locations also
    count as training locations, so the error bars do not widen near them as they do at a new location.
    """
    fit.model.admit(Split.HELD_OUT_GROUPS)
    fit.model.support.learned_sites.fill_(fit.model.support.shape.sites)


@torch.no_grad()
def _split_noise_from_detail(fit: Fit) -> None:
    """Measure how much of each target's predictive variance is noise, and how much is fine detail of f.

    Fine detail is variation of the true function f that the model is too coarse to follow. It is measured by
    an exact GP on patches of neighbouring rows (see `calibration/splitting.py`), and the result is stored in
    the model. A target that is predicted by an exact GP alone has that division already. Nothing is measured
    with many inputs, categories or groups, since a patch of neighbours then means little, nor for targets
    that are compressed to principal components.
    """
    model = fit.model
    categories = model.transforms.inputs.categories
    if (
        len(categories) > MOST_FEATURES
        or any(categories)
        or model.basis.compressed
        or fit.rows.group is not None
    ):
        return
    for component in range(model.basis.own):
        blend = model.blend(component)
        trained = {stage.member for stage in fit.schedule.stages} & blend.weights().keys()
        patches = patches_of(fit.rows.component(component)) if trained else None
        if patches is None:
            continue
        blend.mixing.detail.load_state_dict(FineDetail().state_dict())
        posterior = blend.posterior(
            {name: blend.members[name].frozen().posterior() for name in blend.weights()}
        )
        forecast = posterior.forecast(patches.probes.to(model.basis.shift.device))
        weights = zip(posterior.members.values(), forecast.weights, strict=True)
        coarse_weight = sum(float(weight.mean()) for member, weight in weights if not member.resolves_detail)
        at_probes = BlendPrediction(forecast.moments.cpu(), forecast.widening.cpu(), [], [])
        budget = Budget((fit.run.budget.seconds_left() + fit.run.reserved_seconds / 4) / model.basis.own)
        measured = fit.on_first_rank(partial(measured_detail, patches, at_probes, coarse_weight, budget))
        blend.mixing.detail.load_state_dict(measured.state_dict())


def complete(fit: Fit) -> None:
    """Finish the model once it is calibrated, and tell the user what the fit has found.

    The models that predict from stored rows get the held-out rows too. Targets with few rows learn from those
    with more, by cokriging. The variance that is left is divided into noise and fine detail of the function.
    """
    model = fit.model
    basis = model.basis
    if not fit.schedule.holds_groups_out:
        admit_groups(fit)
    model.admit(Split.HELD_OUT_ROWS)
    if basis.own > 1 and not basis.compressed and fit.options.store_rows:
        rows = (
            fit.rows.pick(fit.rows.split < Split.HELD_OUT_ROWS) if fit.run.keep_validation_out else fit.rows
        )
        budget = Budget(fit.run.budget.seconds_left() + fit.run.reserved_seconds / 2)
        borrow_from_richer_targets(fit.keeper, rows, budget, fit.on_first_rank)
    if fit.options.calibrate and model.transforms.is_gaussian:
        _split_noise_from_detail(fit)
    for sentence in members_in_words(model, fit.data.columns):
        log.info(sentence)
    suggest_range(model, fit.data)
    fit.schedule.finished = True
