"""Each step takes a checkpoint from one format version to the next."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.checkpoint.format import BEST_WEIGHTS, KEY
from prospar_lightning.gp.predictive import CURVE_KNOTS

Checkpoint = dict[str, Any]


def _to_version_2(old: Checkpoint) -> Checkpoint:
    """The one ProSpar-GP becomes the only member of a blend, with a mean of zero."""
    entry, state = old[KEY], old["state_dict"]
    inputs, schedule = entry["architecture"]["num_inputs"], entry["schedule"]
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
    new_state |= {f"model.members.experts.gp.{key}": value for key, value in _experts(state, "gp.").items()}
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
    new = old | {KEY: new_entry, "state_dict": new_state}
    if "best.error" in state and state["best.error"].isfinite():
        weights = {f"gp.{key}": value for key, value in _experts(state, "best.gp.").items()}
        best = {"error": float(state["best.error"]), "step": int(state["best.step"]), "weights": weights}
        new["callbacks"] = old.get("callbacks", {}) | {BEST_WEIGHTS: {"experts": best}}
    return new


def _float64(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64).clone()


def _experts(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        key.removeprefix(prefix): value
        for key, value in state.items()
        if key.startswith(prefix) and not key.endswith(("scaling.calibration", "scaling.trusted"))
    }


# Parts of the keys of tensors.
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
    """New names, and stages that say what used to follow from their part, and take the whole batch."""

    def renamed(state: dict[str, Tensor]) -> dict[str, Tensor]:
        for pattern, new in _RENAMED_IN_3.items():
            state = {re.sub(pattern, new, key): value for key, value in state.items()}
        return state

    def with_holdout(holder: dict[str, Any]) -> dict[str, Any]:
        rule = {key.replace("near_share", "row_share"): value for key, value in holder["holdout"].items()}
        return holder | {"holdout": rule}

    entry, schedule = with_holdout(old[KEY]), old[KEY]["schedule"]
    of_networks = {"shared": True, "decay_share": 0.8}
    stages = [stage | of_networks if stage["part"] == "network" else stage for stage in schedule["stages"]]
    stages = [{name: value for name, value in stage.items() if name != "stride"} for stage in stages]
    scores = {
        kind.replace("near", "rows").replace("far", "groups"): each
        for kind, each in entry.get("scores", {}).items()
    }
    entry |= {"format_version": 3, "schedule": schedule | {"stages": stages}, "scores": scores}
    state = renamed(old["state_dict"])
    for name in (name for name, sizes in entry["members"].items() if sizes["kind"] == "exact"):
        member, categories = f"model.members.{name}.", len(entry["columns"].get("levels", {}))
        del state[member + "optimism"], state[member + "judged_points"]
        # It had no random intercepts, and no switches.
        none = torch.zeros_like(state[member + "kernel.gap"])
        added = {
            "log_intercept": [-700] * categories,
            "log_switch_trend": 0,
            "switch": none,
            "switch_gain": none,
            "log_switch_noise": none,
        }
        state |= {f"{member}kernel.{key}": _float64(value) for key, value in added.items()}
    new = old | {KEY: entry, "state_dict": state}
    if "holdout" in old.get("ProSparDataModule", {}):
        new["ProSparDataModule"] = with_holdout(old["ProSparDataModule"])
    if best := old.get("callbacks", {}).get(BEST_WEIGHTS):
        best = {name: each | {"weights": renamed(each["weights"])} for name, each in best.items()}
        new["callbacks"] = old["callbacks"] | {BEST_WEIGHTS: best}
    return new


def _with_renamed_priors(member: dict[str, Any]) -> dict[str, Any]:
    if member["kind"] != "experts":
        return member
    new_names = {"likeness": "hyperparameter_precision", "stillness": "inducing_precision"}
    return member | {"experts": {new_names.get(key, key): value for key, value in member["experts"].items()}}


def _to_version_4(old: Checkpoint) -> Checkpoint:
    """Note how labels were spelled, rename two priors, and correct the length over which confidence fades.

    That length was too long between distant clusters of rows.
    """
    entry, state = old[KEY], dict(old["state_dict"])
    sites = state["model.support.sites"]
    if len(sites) and not entry["support"].get("forecasts"):
        # This is a quarter of the diagonal of a cube that holds the sites loosely, as in format 4.
        count, inputs = sites.shape
        longest = count ** (1 / inputs) * inputs**0.5
        state["model.support.site_fade"] = state["model.support.site_fade"].clamp(max=longest)
    entry = entry | {
        "format_version": 4,
        "columns": entry["columns"] | {"drop_thousands": True},
        "members": {name: _with_renamed_priors(member) for name, member in entry["members"].items()},
    }
    return old | {KEY: entry, "state_dict": state}


# By the version that each starts from.
MIGRATIONS: dict[int, Callable[[Checkpoint], Checkpoint]] = {
    1: _to_version_2,
    2: _to_version_3,
    3: _to_version_4,
}
