"""Leave-one-out predictions of compressed targets, in their own units."""

import numpy as np
import torch

from prospar_lightning.auto.blend.outputs import Model, component_of
from prospar_lightning.auto.calibration.fitting import among_rows_variance
from prospar_lightning.auto.calibration.held_out import OutOfSample
from prospar_lightning.auto.calibration.held_out_errors import Judged
from prospar_lightning.auto.calibration.scores import judged
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.hashing import row_hashes


def left_out_curves(model: Model, rows: Observations) -> Judged:
    """Return the predictions of a model of exact GPs alone, at the inputs that all of them have left out."""
    basis, held = model.basis, []
    for name in sorted(model.members, key=component_of):
        found = model.members[name].out_of_sample(OutOfSample())
        assert found.rows is not None
        own, moments, _ = found.rows
        mean = moments.mean[:, None] if found.means_of_outputs is None else found.means_of_outputs
        places = dict(zip(row_hashes(own.x.numpy(), 1).tolist(), range(own.rows), strict=True))
        held.append((places, mean, among_rows_variance(found)))
    hashes = row_hashes(rows.x.numpy(), 1)
    among = np.isin(hashes, list(set.intersection(*(set(places) for places, _, _ in held))))
    picks = [[places[key] for key in hashes[among].tolist()] for places, _, _ in held]
    means = torch.cat([mean[pick] for (_, mean, _), pick in zip(held, picks, strict=True)], dim=1)
    variances = torch.stack(
        [variance[pick] for (_, _, variance), pick in zip(held, picks, strict=True)], dim=1
    )
    rows = rows.pick(torch.from_numpy(among))
    scale = (variances @ basis.squares() + basis.cut + rows.known).sqrt()
    return judged(Predictive(basis.shift + means @ basis.loadings, scale), rows, model.transforms)
