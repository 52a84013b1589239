"""Letting a target with few rows learn from a related one with many.

It is fitted once the other is final, as Le Gratiet and Garnier (2014) do.
"""

import copy
import logging
import math
from dataclasses import replace

import torch

from prospar_lightning.auto.blend.outputs import Model, member_name
from prospar_lightning.auto.calibration.validation import LEFT_OUT_ROWS, component_scores, cross_validated
from prospar_lightning.auto.description import Description
from prospar_lightning.auto.members.exact.cokriging import Cokriging, cokriging
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.predictive import Predictive

log = logging.getLogger(__name__)

# A target may learn from those with this many times its rows.
RICHER = 1.5


@torch.no_grad()
def with_borrowing(model: Model, about: Description, found: SplitRows) -> Description:
    """Changes the model wherever a target gains by another. Every rank of it must take part."""
    basis, targets = model.basis, about.columns.targets
    counts, scores = (~found.rows.y.isnan()).sum(0), copy.deepcopy(about.scores)
    for scarce in counts.argsort(descending=True, stable=True).tolist():
        richer, name = (counts >= RICHER * counts[scarce]).nonzero()[:, 0].tolist(), targets[scarce]
        if (
            not richer
            or not 1 < counts[scarce] <= MAX_POINTS
            or basis.loadings[:, scarce].count_nonzero() > 1
        ):
            continue
        fit = _fitted(model, found.component(scarce), richer, model.transforms.inputs.categories)
        if fit is None or fit.rest.cross_validation is None:
            continue
        held = fit.rest.cross_validation.held_out["rows"]
        # The rows there are what the other target leaves, so its part is put back.
        borrowed = fit.slope * _standardized(model, held.rows.x)[fit.other].location
        predicted = cross_validated(held)
        own = component_scores(
            predicted._replace(location=predicted.location + borrowed), held.rows.y + borrowed, model, scarce
        )
        if own["rmse"] > scores.get("rows", {}).get(name, {}).get("rmse", math.inf):
            continue
        _adopt(model, scarce, fit)
        for each in scores.values():
            each.pop(name, None)
        scores.setdefault(LEFT_OUT_ROWS, {})[name] = own
        log.info(
            f"{name!r} has {counts[scarce]:,} rows, and learns from the {counts[fit.other]:,} of "
            f"{targets[fit.other]!r}."
        )
    return replace(
        about, members=model.architecture(), scores={kind: each for kind, each in scores.items() if each}
    )


def _standardized(model: Model, x: torch.Tensor) -> list[Predictive]:
    """Each target's f, on the scale of its component."""
    basis = model.basis
    mean, std, *_ = model.frozen_posterior().of_features().predict(x.to(basis.shift.device), latent=True)
    return list(map(Predictive, ((mean - basis.shift) / basis.scale).T.cpu(), (std / basis.scale).T.cpu()))


def _fitted(model: Model, rows: SplitRows, richer: list[int], categories: list[int]) -> Cokriging | None:
    predicted = _standardized(model, rows.rows.x)
    return cokriging(rows, {i: predicted[i] for i in richer}, copy.deepcopy(model.support).cpu(), categories)


def _adopt(model: Model, scarce: int, fit: Cokriging) -> None:
    basis = model.basis
    for share in model.blend(scarce).shares.values():
        share.weight.zero_()
    model.add_calibrated(member_name("exact", scarce), fit.rest)
    model.to(basis.shift.device)
    basis.loadings[:, scarce] += (
        fit.slope * basis.scale[scarce] / basis.scale[fit.other] * basis.loadings[:, fit.other]
    )
