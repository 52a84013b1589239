"""A trained blend with its description, and the way between it and a checkpoint's entries."""

from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.description import MODEL_PREFIX, Description
from prospar_lightning.auto.plain_models import as_blend
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.checkpoint.format import KEY, is_plain
from prospar_lightning.checkpoint.storage import damaged, reporting_damage, upgraded
from prospar_lightning.gp.bulk import bulks_in


class Stored(NamedTuple):
    model: Model
    description: Description


def finished_entries(state: Mapping[str, torch.Tensor], description: Description) -> dict[str, Any]:
    """The state and description of a model without the members that earned no weight."""
    kept = {
        name: sizes
        for name, sizes in description.members.items()
        if state[f"{MODEL_PREFIX}shares.{name}.weight"]
    }
    dropped = tuple(
        f"{MODEL_PREFIX}{group}.{name}."
        for name in description.members.keys() - kept
        for group in ("members", "shares")
    )
    stages = [stage for stage in description.schedule.stages if stage.member in kept]
    description = replace(description, members=kept, schedule=replace(description.schedule, stages=stages))
    state = {key: value.cpu() for key, value in state.items() if not key.startswith(dropped)}
    return {"state_dict": state, **description.as_entry()}


def finished_checkpoint(model: Model, description: Description) -> dict[str, Any]:
    """A model alone, without what resuming needs. Lightning's loader wants a version of its own."""
    entries = finished_entries(model.state_dict(prefix=MODEL_PREFIX), description)
    return entries | {"pytorch-lightning_version": version("lightning")}


def _empty_model(about: Description) -> Model:
    support, basis = (
        Support(len(about.transforms.inputs.categories), about.support),
        Basis(len(about.columns.targets), about.components, about.shared_components),
    )
    return Model.empty(about.transforms, about.members, support, basis)


def restore(checkpoint: Mapping[str, Any], where: str | Path) -> Stored:
    """The whole model, in the precision it was saved in."""
    checkpoint = upgraded(checkpoint, where)
    if is_plain(checkpoint):
        with reporting_damage(where):
            return Stored(*as_blend(checkpoint, where))
    with reporting_damage(where):
        about = Description.from_entry(checkpoint[KEY])
        state = {key.removeprefix(MODEL_PREFIX): value for key, value in checkpoint["state_dict"].items()}
        # A trial without memory first, so that a false description cannot claim all there is.
        with torch.device("meta"):
            shapes = {key: value.shape for key, value in _empty_model(about).state_dict().items()}
        if shapes != {key: value.shape for key, value in state.items()}:
            raise KeyError
        model = _empty_model(about)
        for name, member in model.members.items():
            saved = {value.dtype for key, value in state.items() if key.startswith(f"members.{name}.")}
            member.to(torch.float32 if torch.float32 in saved else torch.float64)
            member.use_kernels(True, about.training_rows)
        model.load_state_dict(state)
    for bulk in bulks_in(model):
        bulk.where = str(where)
    if not model.is_finite() or not all(blend.weights() for blend in model.blends()):
        raise damaged(where)
    return Stored(model, about)
