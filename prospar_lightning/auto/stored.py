"""`Stored`, a model with all that describes it, and its conversion to and from a checkpoint's entries.

`ProSparModule` uses it to save and resume a fit, and `load` to open a trained model. The files themselves are
read and written in `checkpoint/`.
"""

import copy
from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.calibration.held_out_errors import HeldOutErrors
from prospar_lightning.auto.calibration.scores import HeldOutScores
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.description import Description
from prospar_lightning.auto.members.kinds import stored_recipes
from prospar_lightning.auto.members.recipe import recipes_taking_settings
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.plain_models import as_blend
from prospar_lightning.auto.schedule import Schedule
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.checkpoint.compat.models import complete_model
from prospar_lightning.checkpoint.format import FORMAT_VERSION, KEY, is_plain
from prospar_lightning.checkpoint.storage import damaged, reporting_damage, upgraded
from prospar_lightning.gp.bulk import bulks_in
from prospar_lightning.optim.schedules import Stage

# The keys of the model's tensors begin with this in the `state_dict` of a `ProSparModule`.
MODEL_PREFIX = "model."


class Stored(NamedTuple):
    """All that a checkpoint of the automatic fit holds, apart from Lightning's own state."""

    model: Model
    description: Description  # Planning writes it, and it then stays as it is.
    schedule: Schedule  # It changes from round to round of training.
    scores: HeldOutScores  # Calibration fills in these scores on the held-out rows.
    errors: dict[str, HeldOutErrors]  # It also records the errors there, by target or under `ALL_TARGETS`.

    def entry(self) -> dict[str, Any]:
        """Return all but the model's tensors as plain values, which a checkpoint keeps under the key `KEY`.

        They are the format's version, the model's description, its training schedule and its held-out
        results.
        """
        # Cokriging may have added a member since the description was written.
        description = replace(self.description, members=self.model.architecture())
        return {
            "format_version": FORMAT_VERSION,
            **description.as_entry(),
            "schedule": asdict(self.schedule),
            "scores": copy.deepcopy(self.scores),
            "errors": {target: errors._asdict() for target, errors in self.errors.items()},
        }

    def finished_entries(self, state: Mapping[str, torch.Tensor]) -> dict[str, Any]:
        """Return the tensors and the description for a checkpoint that is only to predict.

        They are under the keys "state_dict" and `KEY`, and leave out the models whose weight in the blend is
        zero. `state` is the whole `state_dict`, whose keys begin with `MODEL_PREFIX`.
        """
        entry = self.entry()
        kept = self.model.weights()
        dropped = tuple(
            f"{MODEL_PREFIX}{group}.{name}."
            for name in entry["members"].keys() - kept.keys()
            for group in ("members", "shares")
        )
        entry["members"] = {name: entry["members"][name] for name in kept}
        schedule = entry["schedule"]
        schedule["stages"] = [stage for stage in schedule["stages"] if stage["member"] in kept]
        state = {key: value.cpu() for key, value in state.items() if not key.startswith(dropped)}
        return {"state_dict": state, KEY: entry}

    def finished_checkpoint(self) -> dict[str, Any]:
        """Return a checkpoint that can predict, but lacks what is needed to resume the run.

        It names a version of Lightning, because Lightning's loader requires one.
        """
        entries = self.finished_entries(self.model.state_dict(prefix=MODEL_PREFIX))
        return entries | {"pytorch-lightning_version": version("lightning")}


def use_given_settings(stored: Stored, options: ModelOptions) -> None:
    """Change a resumed run's schedule to use any learning rate and expert dropout that `options` give."""
    schedule = stored.schedule
    given = options.given
    changed = recipes_taking_settings(stored_recipes(stored.description.members))

    def with_given_settings(stage: Stage) -> Stage:
        stage = replace(stage, expert_dropout=given.get("expert_dropout", stage.expert_dropout))
        if "learning_rate" in given:
            return replace(stage, learning_rate=stage.rate_share * given["learning_rate"])
        return stage

    schedule.stages = [
        with_given_settings(stage) if stage.member in changed and not stage.shared else stage
        for stage in schedule.stages
    ]


def _empty_model(description: Description) -> Model:
    """Return a model of the described architecture, ready to load its tensors."""
    support = Support(len(description.transforms.inputs.categories), description.support)
    modelled_columns = len(description.columns.targets) + len(description.transforms.sines)
    basis = Basis(modelled_columns, description.components, description.shared_components)
    return Model.empty(description.transforms, description.members, support, basis)


def restore(checkpoint: Mapping[str, Any], where: str | Path) -> Stored:
    """Rebuild the whole model from a checkpoint, in the precision in which it was saved.

    The checkpoint may be of an older format, or come from an `ElboModule`. If it is damaged, the error names
    it as `where`.
    """
    checkpoint = upgraded(checkpoint, where)
    if is_plain(checkpoint):
        with reporting_damage(where):
            return Stored(*as_blend(checkpoint, where), scores={}, errors={})
    with reporting_damage(where):
        entry = dict(checkpoint[KEY])
        del entry["format_version"]
        schedule = Schedule.from_entry(entry.pop("schedule"))
        scores = copy.deepcopy(entry.pop("scores"))
        errors = {target: HeldOutErrors(**fields) for target, fields in entry.pop("errors").items()}
        description = Description.from_entry(entry)
        state = {key.removeprefix(MODEL_PREFIX): value for key, value in checkpoint["state_dict"].items()}
        # The shapes are checked on the meta device first, so that a false description cannot exhaust the
        # memory.
        with torch.device("meta"):
            shapes = {key: value.shape for key, value in _empty_model(description).state_dict().items()}
        if shapes != {key: value.shape for key, value in state.items()}:
            raise KeyError
        model = _empty_model(description)
        for name, member in model.members.items():
            saved = {value.dtype for key, value in state.items() if key.startswith(f"members.{name}.")}
            member.to(torch.float32 if torch.float32 in saved else torch.float64)
            member.use_kernels(True, description.training_rows)
        model.load_state_dict(state)
    for bulk in bulks_in(model):
        bulk.where = str(where)
    if not model.is_finite() or not all(blend.weights() for blend in model.blends()):
        raise damaged(where)
    complete_model(model.members.values())
    return Stored(model, description, schedule, scores, errors)
