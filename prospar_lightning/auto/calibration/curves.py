"""Leave-one-out predictions for many targets, such as a curve's points, from their principal components.

`auto/plan.py` scores a model with these predictions if every principal component is modelled by an exact GP.
"""

import numpy as np
import torch

from prospar_lightning.auto.blend.outputs import Model, component_of
from prospar_lightning.auto.calibration.fitting import among_rows_variance
from prospar_lightning.auto.calibration.held_out import OutOfSample
from prospar_lightning.auto.calibration.held_out_errors import HeldOutPrediction
from prospar_lightning.auto.calibration.scores import judged
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.hashing import row_hashes


def left_out_curves(model: Model, rows: Observations) -> HeldOutPrediction:
    """Return leave-one-out predictions of all t targets, for a model that consists of exact GPs alone.

    The GPs model principal components of the targets. Their leave-one-out predictions are mapped back to the
    targets, in the user's units, so that the model can be scored. `rows.y` (n, t) holds the targets, and not
    the components. Only those rows are returned for which every GP has a leave-one-out prediction.
    """
    basis = model.basis
    # These lists have an entry for each exact GP. A position map leads from the hash of a row's inputs to
    # that row's place among the GP's predictions.
    position_maps = []
    member_means = []
    member_variances = []
    for name in sorted(model.members, key=component_of):
        left_out = model.members[name].out_of_sample(OutOfSample())
        assert left_out.rows is not None
        own_rows, moments, _ = left_out.rows
        mean = moments.mean[:, None] if left_out.means_of_outputs is None else left_out.means_of_outputs
        own_hashes = row_hashes(own_rows.x.numpy(), 1).tolist()
        position_maps.append(dict(zip(own_hashes, range(own_rows.rows), strict=True)))
        member_means.append(mean)
        member_variances.append(among_rows_variance(left_out))

    hashes = row_hashes(rows.x.numpy(), 1)
    common_hashes = set.intersection(*(set(positions) for positions in position_maps))
    is_common = np.isin(hashes, list(common_hashes))
    picks = [[positions[key] for key in hashes[is_common].tolist()] for positions in position_maps]
    means = torch.cat([mean[pick] for mean, pick in zip(member_means, picks, strict=True)], dim=1)
    variances = torch.stack(
        [variance[pick] for variance, pick in zip(member_variances, picks, strict=True)], dim=1
    )
    rows = rows.pick(torch.from_numpy(is_common))
    scale = (variances @ basis.squares() + basis.cut + rows.known).sqrt()
    return judged(Predictive(basis.shift + means @ basis.loadings, scale), rows, model.transforms)
