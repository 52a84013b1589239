"""Letting a target with few rows learn from a related one with many.

It is fitted once the other is final, as Le Gratiet and Garnier (2014) do.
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
from prospar_lightning.auto.calibration.scores import LEFT_OUT_ROWS, ScoreKeeper, judged_component
from prospar_lightning.auto.members.exact.cokriging import Cokriging, cokriging
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.gp.observations import Split, SplitRows
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import score_all
from prospar_lightning.optim.budget import Budget

log = logging.getLogger(__name__)

# A target may learn from those with this many times its rows.
RICHER = 1.5
# A trained member is kept for its lower error only if this many held-out rows have measured that.
FEWEST_ROWS_TO_JUDGE = 10


@torch.no_grad()
def borrow_from_richer_targets(
    keeper: ScoreKeeper, found: SplitRows, budget: Budget, on_first_rank: Callable[[Callable[[], Any]], Any]
) -> None:
    """Change the model and its scores wherever a target gains by another. Every rank must take part.

    `on_first_rank` runs a function there, and returns its result on every rank. Once the `budget` is spent,
    the remaining targets stay as they are.
    """
    model, targets, scores = keeper.model, keeper.data.columns.targets, keeper.scores
    counts = (~found.rows.y.isnan()).sum(0)[: len(targets)]
    counts[list(model.transforms.sines)] = 0  # An angle is no multiple of anything, so it takes no part.
    for scarce in counts.argsort(descending=True, stable=True).tolist():
        richer, name = (counts >= RICHER * counts[scarce]).nonzero()[:, 0].tolist(), targets[scarce]
        borrows_already = model.basis.loadings[:, scarce].count_nonzero() > 1
        if not richer or not 1 < counts[scarce] <= MAX_POINTS or borrows_already:
            continue
        rows = found.component(scarce)
        predicted = _standardized(model, rows.rows.x)
        others = {i: predicted[i] for i in richer}
        fit = on_first_rank(partial(_fitted, model, rows, others, budget))
        if fit is None:
            continue
        calibrator = _calibrator(model, scarce, fit)
        left_out = calibrator.predictions().get(LEFT_OUT_ROWS)
        if left_out is None:
            continue
        # Those rows hold what the other target leaves, so its part is put back.
        prediction, rest = left_out
        borrowed = fit.slope * _standardized(model, rest.x)[fit.other].location
        prediction = prediction._replace(location=prediction.location + borrowed)
        own = judged_component(prediction, rest._replace(y=rest.y + borrowed), model, scarce)
        error = score_all(own.prediction, own.y)["rmse"]
        is_judged = (rows.split == Split.HELD_OUT_ROWS).sum() >= FEWEST_ROWS_TO_JUDGE
        if is_judged and error > scores.get("rows", {}).get(name, {}).get("rmse", math.inf):
            continue
        _adopt(model, scarce, fit, calibrator.blend)
        for kind, by_target in list(scores.items()):
            by_target.pop(name, None)
            if not by_target:
                del scores[kind]
        keeper.record(LEFT_OUT_ROWS, name, own)
        log.info(
            f"{name!r} has {counts[scarce]:,} rows, and learns from the {counts[fit.other]:,} of "
            f"{targets[fit.other]!r}."
        )


def _standardized(model: Model, x: torch.Tensor) -> list[Predictive]:
    """Predict each target's f, on the scale of its component."""
    basis = model.basis
    mean, std, *_ = (
        model.frozen_posterior().of_modelled_columns().predict(x.to(basis.shift.device), latent=True)
    )
    return list(map(Predictive, ((mean - basis.shift) / basis.scale).T.cpu(), (std / basis.scale).T.cpu()))


def _fitted(model: Model, rows: SplitRows, others: dict[int, Predictive], budget: Budget) -> Cokriging | None:
    if budget.is_spent():
        return None
    support = copy.deepcopy(model.support).cpu()
    return cokriging(rows, others, support, model.transforms.inputs.categories, budget.share(1))


def _calibrator(model: Model, scarce: int, fit: Cokriging) -> Calibrator:
    """Calibrate the new member in a blend of its own, which leaves the model alone."""
    mixing = Mixing()
    mixing.target_variance.copy_(model.mixings[scarce].target_variance)
    blend = Blend(copy.deepcopy(model.support).cpu(), mixing)
    blend.add(member_name("exact", scarce), fit.rest)
    calibrator = Calibrator(blend, held_out={})
    calibrator.calibrate_members()
    calibrator.calibrate_gaps(torch.empty(0))
    return calibrator


def _adopt(model: Model, scarce: int, fit: Cokriging, blend: Blend) -> None:
    basis, name = model.basis, member_name("exact", scarce)
    for share in model.blend(scarce).shares.values():
        share.weight.zero_()
    model.add(name, fit.rest, blend.shares[name])
    model.to(basis.shift.device)
    basis.loadings[:, scarce] += (
        fit.slope * basis.scale[scarce] / basis.scale[fit.other] * basis.loadings[:, fit.other]
    )
