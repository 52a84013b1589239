"""Leave-one-out scores of compressed targets, in their own units."""

import numpy as np
import torch

from prospar_lightning.auto.blend.outputs import Model, component_of
from prospar_lightning.auto.calibration.validation import target_scores
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.hashing import row_hashes


def left_out_curve_scores(model: Model, rows: Observations) -> dict[str, float]:
    """For a model of exact GPs alone, at the inputs that all of them have left out."""
    basis, held = model.basis, []
    for name in sorted(model.members, key=component_of):
        member = model.members[name]
        assert member.cross_validation is not None
        own, predicted, _ = member.cross_validation.held_out["rows"]
        ((moments, _),), hashes = predicted.values(), row_hashes(own.x.numpy(), 1)
        mean = moments.mean.reshape(own.rows, -1)
        held.append((dict(zip(hashes.tolist(), range(own.rows), strict=True)), mean, moments.variance))
    hashes = row_hashes(rows.x.numpy(), 1)
    among = np.isin(hashes, list(set.intersection(*(set(places) for places, _, _ in held))))
    picks = [[places[key] for key in hashes[among].tolist()] for places, _, _ in held]
    means = torch.cat([mean[pick] for (_, mean, _), pick in zip(held, picks, strict=True)], dim=1)
    variances = torch.stack(
        [variance[pick] for (_, _, variance), pick in zip(held, picks, strict=True)], dim=1
    )
    rows = rows.pick(torch.from_numpy(among))
    scale = (variances @ basis.squares() + basis.cut + rows.known).sqrt()
    return target_scores(Predictive(basis.shift + means @ basis.loadings, scale), rows.y, model.transforms)
