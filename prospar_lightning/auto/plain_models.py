"""Converts an `ElboModule`'s checkpoint to the automatic fit's form, which `load` and the commands use.

That form is a weighted mixture (a blend) of models, which here holds just the one GP. `stored.restore` calls
this module. The result predicts exactly as the `ElboModule` does: nothing is calibrated, and no error bar is
widened.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.description import Description, declared_transforms
from prospar_lightning.auto.members.experts.plain import as_member
from prospar_lightning.auto.schedule import Schedule
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.checkpoint.format import KEY
from prospar_lightning.checkpoint.records import columns_from_entry, holdout_from_entry
from prospar_lightning.gp.prospar import stored
from prospar_lightning.io.columns import Columns

# This is the name of the only model in the blend.
MEMBER_NAME = "experts"


def as_blend(checkpoint: Mapping[str, Any], where: str | Path) -> tuple[Model, Description, Schedule]:
    """Wrap the GP of an `ElboModule`'s checkpoint as a blend of one model, the form that `load` expects.

    Returns that model, a description of its columns and sizes, and a training schedule without any steps. A
    GP that uses a class of the user's own is refused. `where` names the checkpoint in error messages.
    """
    entry = checkpoint[KEY]
    state = checkpoint["state_dict"]
    gp_state = {key.removeprefix("gp."): value for key, value in state.items() if key.startswith("gp.")}
    # The shapes are checked on the meta device first, so that a false description cannot exhaust the memory.
    with torch.device("meta"):
        shapes = {key: value.shape for key, value in stored.rebuild(entry["gp"], where).state_dict().items()}
    if shapes != {key: value.shape for key, value in gp_state.items()}:
        raise KeyError("The stored tensors are not those of the described model.")
    gp = stored.rebuild(entry["gp"], where).to(gp_state["log_noise"].dtype)
    gp.load_state_dict(gp_state)

    columns = columns_from_entry(entry["columns"]) if entry["columns"] else Columns.by_position(gp.num_inputs)
    likelihood = entry["gp"]["likelihood"]
    model = Model(
        Support.none(gp.num_inputs), Basis(1, 1), declared_transforms(columns).with_likelihood(likelihood)
    )
    model.add(MEMBER_NAME, as_member(gp))
    model.mixings[0].target_variance.copy_(gp.scaling.y_scale**2)

    input_range = state["input_range"].double()
    if input_range.isnan().any():
        input_range = torch.stack(gp.inducing_points().flatten(0, 1).aminmax(dim=0))
    description = Description(
        members=model.architecture(),
        components=1,
        support=model.support.shape,
        columns=columns,
        holdout=holdout_from_entry(checkpoint.get("ProSparDataModule", {}).get("holdout", {})),
        input_min=input_range[0].tolist(),
        input_max=input_range[1].tolist(),
        training_rows=1,  # The count only serves to train a member further, which a warm start does anew.
        baselines=[],
        transforms=model.transforms,
        smooth_draws=False,
    )
    return model, description, Schedule(batch_size=1, finished=gp.is_initialized)
