"""Multi-fidelity modelling, by which a target with few rows learns from a related target with many.

The scarce target becomes a multiple of the richer one plus an exact GP of its own, which is cokriging. That
GP is fitted once the richer target's model is final, as Le Gratiet and Garnier (2014) do. So
`finishing.complete` calls this module at the very end of a fit.
"""

import copy
import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from prospar_lightning.auto.blend.blend import Blend, Mixing
from prospar_lightning.auto.blend.outputs import Model, member_name
from prospar_lightning.auto.calibration.calibrator import Calibrator
from prospar_lightning.auto.calibration.scores import LEFT_OUT_ROWS, ScoreKeeper, component_in_user_units
from prospar_lightning.auto.members.exact.cokriging import Cokriging, cokriging
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.gp.observations import Split, SplitRows
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import score_all
from prospar_lightning.optim.budget import Budget

log = logging.getLogger(__name__)

# A target may learn from any other target that has at least this many times its rows.
LEAST_ROW_RATIO = 1.5
# A target keeps its own model for having the lower error only if this many held-out rows measured that error.
FEWEST_ROWS_TO_JUDGE = 10


@torch.no_grad()
def borrow_from_richer_targets(
    keeper: ScoreKeeper, found: SplitRows, budget: Budget, on_first_rank: Callable[[Callable[[], Any]], Any]
) -> None:
    """Let each target with few rows learn from a target with more rows, wherever that predicts better.

    The scarce target is then modelled by cokriging, as a multiple of the richer one plus an exact GP.

    The model and its scores are changed in place. Every rank must call this function.

    Args:
        keeper: Holds the model and its held-out scores.
        found: The rows, with a column of y for each component.
        budget: The time allowed. Once it is spent, the remaining targets stay as they are.
        on_first_rank: Runs a function on the first rank, and returns its result on every rank.
    """
    model = keeper.model
    targets = keeper.data.columns.targets
    scores = keeper.scores
    counts = (~found.rows.y.isnan()).sum(0)[: len(targets)]
    counts[list(model.transforms.sines)] = 0  # An angle is no multiple of anything, so it takes no part.
    for scarce in counts.argsort(descending=True, stable=True).tolist():
        richer = (counts >= LEAST_ROW_RATIO * counts[scarce]).nonzero()[:, 0].tolist()
        name = targets[scarce]
        borrows_already = model.basis.loadings[:, scarce].count_nonzero() > 1
        if not richer or not 1 < counts[scarce] <= MAX_POINTS or borrows_already:
            continue
        rows = found.component(scarce)
        predicted = _standardized_predictions(model, rows.rows.x)
        others = {i: predicted[i] for i in richer}
        fit = on_first_rank(partial(_fit_cokriging, model, rows, others, budget))
        if fit is None:
            continue
        calibrator = _calibrate_residual_gp(model, scarce, fit)
        left_out = calibrator.predictions().get(LEFT_OUT_ROWS)
        if left_out is None:
            continue
        # The exact GP models only the residuals, so the richer target's part is added back before scoring.
        prediction, residuals = left_out
        borrowed = fit.slope * _standardized_predictions(model, residuals.x)[fit.other].location
        prediction = prediction._replace(location=prediction.location + borrowed)
        cokriged = component_in_user_units(
            prediction, residuals._replace(y=residuals.y + borrowed), model, scarce
        )
        error = score_all(cokriged.prediction, cokriged.y)["rmse"]
        is_judged = (rows.split == Split.HELD_OUT_ROWS).sum() >= FEWEST_ROWS_TO_JUDGE
        if is_judged and error > scores.get("rows", {}).get(name, {}).get("rmse", math.inf):
            continue
        _replace_blend(model, scarce, fit, calibrator.blend)
        for kind, by_target in list(scores.items()):
            by_target.pop(name, None)
            if not by_target:
                del scores[kind]
        keeper.record(LEFT_OUT_ROWS, name, cokriged)
        log.info(
            f"{name!r} has {counts[scarce]:,} rows, and learns from the {counts[fit.other]:,} of "
            f"{targets[fit.other]!r}."
        )


def _standardized_predictions(model: Model, x: torch.Tensor) -> list[Predictive]:
    """Return each target's predicted noise-free value at the transformed inputs x (n, d).

    The predictions are standardised with the shift and the scale of `model.basis`, so that they are in the
    units in which the GPs were fitted.
    """
    basis = model.basis
    mean, std, *_ = (
        model.frozen_posterior().of_modelled_columns().predict(x.to(basis.shift.device), latent=True)
    )
    return list(map(Predictive, ((mean - basis.shift) / basis.scale).T.cpu(), (std / basis.scale).T.cpu()))


def _fit_cokriging(
    model: Model, rows: SplitRows, others: dict[int, Predictive], budget: Budget
) -> Cokriging | None:
    """Fit the target of `rows` as a multiple of another target plus an exact GP, which is cokriging.

    `others` holds the predictions at these rows of the targets that have more data, by each target's
    position. The most informative one is used. Returns None if the time is up, or if none of them helps.
    """
    if budget.is_spent():
        return None
    support = copy.deepcopy(model.support).cpu()
    return cokriging(rows, others, support, model.transforms.inputs.categories, budget.share(1))


def _calibrate_residual_gp(model: Model, scarce: int, fit: Cokriging) -> Calibrator:
    """Calibrate the error bars of the exact GP that models the residuals of the cokriging `fit`.

    `scarce` is the position of the target that `fit` predicts. The GP is put alone into a new blend (a
    weighted mixture of models), so that `model` stays unchanged until the caller accepts the result. The
    returned calibrator holds that blend, and gives its leave-one-out predictions.
    """
    mixing = Mixing()
    mixing.target_variance.copy_(model.mixings[scarce].target_variance)
    blend = Blend(copy.deepcopy(model.support).cpu(), mixing)
    blend.add(member_name("exact", scarce), fit.rest)
    calibrator = Calibrator(blend, held_out={})
    calibrator.calibrate_members()
    calibrator.calibrate_gaps(torch.empty(0))
    return calibrator


def _replace_blend(model: Model, scarce: int, fit: Cokriging, blend: Blend) -> None:
    """Change `model` so that it predicts the target at position `scarce` by the cokriging `fit` alone.

    The prediction becomes a multiple of a target with more rows, plus an exact GP for the residuals. The
    multiple is added to the loadings of `model.basis`, and the models that predicted the target before get a
    weight of zero. `blend` holds the calibration of the exact GP's error bars.
    """
    basis = model.basis
    name = member_name("exact", scarce)
    for share in model.blend(scarce).shares.values():
        share.weight.zero_()
    model.add(name, fit.rest, blend.shares[name])
    model.to(basis.shift.device)
    basis.loadings[:, scarce] += (
        fit.slope * basis.scale[scarce] / basis.scale[fit.other] * basis.loadings[:, fit.other]
    )
