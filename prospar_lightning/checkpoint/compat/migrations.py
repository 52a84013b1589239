"""Migrations, each of which takes a checkpoint from one format version to the next.

`upgraded` in `checkpoint/storage.py` applies them in turn. Each spells its keys as they were in the two
versions that it connects, which may differ from the names in the rest of the package.
"""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.checkpoint.compat.holdout import as_rules
from prospar_lightning.checkpoint.compat.schedule import as_round
from prospar_lightning.checkpoint.format import KEY
from prospar_lightning.gp.predictive import CURVE_KNOTS
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM
from prospar_lightning.io.columns import Columns

Checkpoint = dict[str, Any]


def _to_version_2(old: Checkpoint) -> Checkpoint:
    """Convert a checkpoint of version 1, which held a single ProSpar-GP, to version 2.

    Version 2 holds a blend, which is a weighted average of models. The GP becomes its only model, under the
    name "experts", with a mean function of zero. The GP's variance calibration and its range of inputs move
    to the blend. Whatever else version 2 adds is given a value at which it has no effect.
    """
    entry = old[KEY]
    state = old["state_dict"]
    inputs = entry["architecture"]["num_inputs"]
    schedule = entry["schedule"]
    scaling = {
        key.removeprefix("gp.scaling."): value
        for key, value in state.items()
        if key.startswith("gp.scaling.")
    }
    variance = scaling["y_scale"] ** 2
    on_residual, on_explained, on_noise, floor, threshold, on_excess = scaling["calibration"]
    # Version 1 held the range in standardised units, ±1e6 meaning none, and ignored constant inputs.
    bounded = (scaling["trusted"].abs() < 1e6).all(0) & (scaling["x_gain"] > 0)
    box = torch.where(
        bounded, _float64([entry["input_min"], entry["input_max"]]), _float64([[-1e300], [1e300]])
    )
    # A member's share is its weight in the blend and its calibration.
    share = {
        "on_residual": on_residual,
        "on_explained": on_explained,
        "on_noise": on_noise,
        "floor": floor * variance,
        "threshold": threshold * variance,
        "on_excess": on_excess,
        "ceiling": 1e300,
        "site_variance": 0,
        "site_factor": 0,
        "site_power": 1,
        "site_handover": 0,
        "level_variance": [],
        "weight": 1,
    }
    added = {f"shares.experts.{name}": value for name, value in share.items()} | {
        "members.experts.ground.centre": [0] * inputs,
        "members.experts.ground.slopes": [0] * inputs,
        "basis.shift": [0],
        "basis.scale": [1],
        "basis.loadings": [[1]],
        "basis.cut": [0],
        "support.box": box,
        "support.sites": torch.zeros(0, 0),
        "support.site_shift": [],
        "support.site_gain": [],
        "support.site_radius": 0,
        "support.site_reach": 0,
        "support.site_fade": 0,
        "support.levels": torch.zeros(0, 0),
        "mixings.0.sharpness": 1,
        "mixings.0.width": 1,
        "mixings.0.target_variance": variance,
        "mixings.0.curve": CURVE_KNOTS,
    }
    new_state = {f"model.{key}": _float64(value) for key, value in added.items()}
    new_state["model.support.learned_sites"] = torch.tensor(0)
    new_state |= {
        f"model.members.experts.gp.{key}": value for key, value in _gp_tensors(state, "gp.").items()
    }
    intercept, *slopes, spread = entry["baseline"]
    stage = {"member": "experts", "part": "experts", "start": 0, "stop": schedule["steps"]}
    stage |= {name: schedule[name] for name in ("learning_rate", "expert_dropout")}
    new_entry = {name: entry[name] for name in ("columns", "input_min", "input_max", "training_rows")} | {
        "format_version": 2,
        "members": {"experts": {"kind": "experts", "experts": entry["architecture"], "network": None}},
        "support": {},
        "holdout": {"by_position": True},
        "schedule": {"steps": schedule["steps"], "batch_size": schedule["batch_size"], "stages": [stage]},
        "baselines": [{"intercept": intercept, "slopes": slopes, "spread": spread}],
        "components": 1,
        "smooth_draws": False,
        "finished": old.get("global_step", schedule["steps"]) >= schedule["steps"],
    }
    return old | {KEY: new_entry, "state_dict": new_state}


def _float64(value: Any) -> Tensor:
    """Return a copy of `value` as a tensor of float64."""
    return torch.as_tensor(value, dtype=torch.float64).clone()


def _gp_tensors(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the tensors of a version 1 GP whose keys begin with `prefix`, with that prefix removed.

    The calibration and the trusted range of inputs are left out, because version 2 keeps them elsewhere.
    """
    return {
        key.removeprefix(prefix): value
        for key, value in state.items()
        if key.startswith(prefix) and not key.endswith(("scaling.calibration", "scaling.trusted"))
    }


# Version 3 renames these parts of the tensors' keys. The regular expressions are applied in this order.
_RENAMED_IN_3 = {
    r"\bground\.emptiness\.": "mean.coarse.scarcity.",
    r"\bground\.(map|cells|heights|softness)$": r"mean.coarse.\1",
    r"\bground\.": "mean.",
    r"\.frame\.": ".extrapolation.",
    r"\.on_explained$": ".on_variational",
    r"\.tier$": ".split",
    r"\.stretch$": ".warp",
    r"\.swell$": ".amplitude_field",
    r"\.unrest$": ".noise_field",
}


def _to_version_3(old: Checkpoint) -> Checkpoint:
    """Convert a checkpoint of version 2 to version 3.

    Many keys are renamed. In the training schedule, each stage (a span of steps that trains one part of a
    model) loses its `stride`, and so takes the whole batch. A stage that trains a network states the settings
    that version 2 left implicit. An exact GP gains further terms in its kernel, with values at which they
    have no effect.
    """

    def with_new_keys(state: dict[str, Tensor]) -> dict[str, Tensor]:
        for pattern, new in _RENAMED_IN_3.items():
            state = {re.sub(pattern, new, key): value for key, value in state.items()}
        return state

    def with_renamed_holdout(holder: dict[str, Any]) -> dict[str, Any]:
        rule = {key.replace("near_share", "row_share"): value for key, value in holder["holdout"].items()}
        return holder | {"holdout": rule}

    entry = with_renamed_holdout(old[KEY])
    schedule = old[KEY]["schedule"]
    network_settings = {"shared": True, "decay_share": 0.8}
    stages = [
        stage | network_settings if stage["part"] == "network" else stage for stage in schedule["stages"]
    ]
    stages = [{name: value for name, value in stage.items() if name != "stride"} for stage in stages]
    scores = {
        kind.replace("near", "rows").replace("far", "groups"): values
        for kind, values in entry.get("scores", {}).items()
    }
    entry |= {"format_version": 3, "schedule": schedule | {"stages": stages}, "scores": scores}
    state = with_new_keys(old["state_dict"])
    for name in (name for name, sizes in entry["members"].items() if sizes["kind"] == "exact"):
        member = f"model.members.{name}."
        categories = len(entry["columns"].get("levels", {}))
        del state[member + "optimism"]
        del state[member + "judged_points"]
        # The kernel of version 2 had no random intercepts and no switches. exp(-700) stands for zero.
        zeros = torch.zeros_like(state[member + "kernel.gap"])
        added = {
            "log_intercept": [-700] * categories,
            "log_switch_trend": 0,
            "switch": zeros,
            "switch_gain": zeros,
            "log_switch_noise": zeros,
        }
        state |= {f"{member}kernel.{key}": _float64(value) for key, value in added.items()}
    new = old | {KEY: entry, "state_dict": state}
    if "holdout" in old.get("ProSparDataModule", {}):
        new["ProSparDataModule"] = with_renamed_holdout(old["ProSparDataModule"])
    return new


def _member_of_version_4(member: dict[str, Any]) -> dict[str, Any]:
    """Convert the architecture of one member, which is one model in the blend, from version 3 to version 4.

    A ProSpar-GP's settings for two priors are renamed. An exact GP's list of kernel names becomes a list of
    the terms of its kernel. The nearest-neighbour model gets an entry for its network's width, which was
    fixed at 32.
    """
    if member["kind"] == "exact":
        terms = [{"kernel": name} for name in member["kernels"]]
        kept = {key: value for key, value in member.items() if key not in ("kernels", "waves")}
        return kept | {"terms": terms, "cosines": member["waves"], "grouped": False}
    if member["kind"] == "nearest":
        return member | {"hidden": 32}
    if member["kind"] != "experts":
        return member
    new_names = {"likeness": "hyperparameter_precision", "stillness": "inducing_precision"}
    return member | {"experts": {new_names.get(key, key): value for key, value in member["experts"].items()}}


def _split_into_terms(state: dict[str, Tensor], member: str) -> None:
    """Split an exact GP's stacked kernel parameters in `state` into one set for each term of the kernel.

    This is part of converting a checkpoint to version 4, and changes `state` in place. `member` is the prefix
    of that GP's keys. The tensors that version 4 adds say that all of its training points have noise, and
    that none has an offset.
    """
    for name in ("log_lengthscale", "log_variance"):
        for i, value in enumerate(state.pop(f"{member}kernel.{name}")):
            state[f"{member}kernel.terms.{i}.{name}"] = value.clone()
    known = state[member + "known"]
    state[member + "kernel.log_offset"] = _float64([])
    state[member + "noisy"] = torch.ones_like(known)
    state[member + "group"] = torch.zeros_like(known, dtype=torch.long)


def _to_version_4(old: Checkpoint) -> Checkpoint:
    """Convert a checkpoint of version 3 to version 4.

    The one record of held-out rows becomes several rules, and the training schedule is cut to the round (the
    span of steps) that the run is in. The columns are marked to read labels as version 3 did, two priors are
    renamed, and each term of an exact GP's kernel gets its own parameters. Whatever versions 1 and 2 left out
    is filled in. The length over which error bars widen away from the training rows is capped, because in
    version 3 it was too long between distant clusters of rows.

    The best weights of an unfinished run are dropped, since they were judged by another measure of error.
    """
    entry = old[KEY]
    state = dict(old["state_dict"])
    for name, member in entry["members"].items():
        if member["kind"] == "exact":
            _split_into_terms(state, f"model.members.{name}.")
    # These values leave the split between the noise and f as it was.
    no_detail = {"latent_odds": 1, "transform": torch.zeros(4, 4)} | dict.fromkeys(
        ["fine_share", "order", "noise", "unknown"], 0
    )
    width_keys = [key for key in state if re.fullmatch(r"model\.mixings\.\d+\.width", key)]
    for key in width_keys:
        mixing = key.removesuffix("width")
        state |= {f"{mixing}detail.{name}": _float64(value) for name, value in no_detail.items()}
    sites = state["model.support.sites"]
    if len(sites) and not entry["support"].get("forecasts"):
        # This is a quarter of the diagonal of a cube that holds the sites loosely, as in format 4.
        count, inputs = sites.shape
        longest = count ** (1 / inputs) * inputs**0.5
        state["model.support.site_fade"] = state["model.support.site_fade"].clamp(max=longest)
    step = old.get("global_step", entry["schedule"]["steps"])
    new_entry = (
        {"scores": {}, "errors": {}, "pattern": {}}
        | entry
        | {
            "format_version": 4,
            "columns": entry["columns"] | {"drop_thousands": True},
            "members": {name: _member_of_version_4(member) for name, member in entry["members"].items()},
            "holdout": as_rules(entry["holdout"], entry["training_rows"]),
            "schedule": as_round(entry["schedule"], step, entry.get("finished", False)),
            "transforms": _transforms_of_version_4(entry),
        }
    )
    new_entry.pop("finished", None)
    new = old | {KEY: new_entry, "state_dict": state}
    if "callbacks" in old:
        new["callbacks"] = {key: value for key, value in old["callbacks"].items() if key != "KeepBest"}
    return new


def _transforms_of_version_4(entry: dict[str, Any]) -> dict[str, Any]:
    """Return the transforms of the inputs and targets for a checkpoint's `entry`, as version 4 stores them.

    A checkpoint from before version 3 stored none, and gets only those that its columns declare.
    """
    transforms = entry.get("transforms")
    if transforms is None:
        columns = Columns(**entry["columns"])
        warp = LOGARITHM if columns.log_target else IDENTITY
        inputs = {"levels": columns.categories, "cycles": []}
        transforms = {"inputs": inputs, "warps": [warp._asdict()], "mean_weight": 1.0, "shaped": False}
    predictive = "Predictive" if transforms["shaped"] else "PredictiveOfFormat2"
    return {key: value for key, value in transforms.items() if key != "shaped"} | {
        "predictive": predictive,
        "likelihood": "gaussian",
    }


# Each migration is listed under the version that it starts from.
MIGRATIONS: dict[int, Callable[[Checkpoint], Checkpoint]] = {
    1: _to_version_2,
    2: _to_version_3,
    3: _to_version_4,
}
