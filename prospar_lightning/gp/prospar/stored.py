"""Describes a `ProSparGP` in plain values, and rebuilds it from those, for checkpoints that hold no code."""

from collections.abc import Mapping
from typing import Any

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp import likelihoods, means
from prospar_lightning.gp.names import ARCHITECTURE
from prospar_lightning.gp.prospar.model import ProSparGP

# Stands in the place of a name, for a class that is the user's own.
OWN_CLASS = "own"
# Two models that differ in any of these predict differently from the same state, or cannot share one.
DECIDES_PREDICTIONS = (
    "num_inputs",
    "num_experts",
    "num_inducing",
    "kernel",
    "mean",
    "likelihood",
    "linear_map",
    "local_noise",
    "learn_routes",
    "active_experts",
    "shortlist",
)


def describe(gp: ProSparGP) -> dict[str, Any]:
    """Return the model's constructor arguments as plain values, which a checkpoint can store.

    The entry "own_classes" names each class of the user's own, such as a kernel, that the model uses.
    """
    mean_names = {kind: name for name, kind in means.BUILT_IN.items()}
    description = gp.architecture()
    description["kernel"] = description["kernel"] or OWN_CLASS
    description["mean"] = None if gp.mean is None else mean_names.get(type(gp.mean), OWN_CLASS)
    description["noise_std"] = gp.fixed_noise_std
    description["likelihood"] = likelihoods.name_of(gp.likelihood) or OWN_CLASS
    fixed_df = gp.likelihood.fixed_df if isinstance(gp.likelihood, likelihoods.StudentT) else None
    description["df"] = fixed_df

    own = {part: getattr(gp, part) for part in ("kernel", "mean") if description[part] == OWN_CLASS}
    if type(gp.likelihood) not in likelihoods.BUILT_IN.values():
        own["likelihood"] = gp.likelihood
    if type(gp) is not ProSparGP:
        own["gp"] = gp
    description["own_classes"] = {part: type(value).__name__ for part, value in own.items()}
    # A checkpoint cannot hold NumPy's scalars, which a search over settings may have passed.
    return {name: value.item() if hasattr(value, "item") else value for name, value in description.items()}


def rebuild(description: Mapping[str, Any], where: object, **parts: Any) -> ProSparGP:
    """Construct a `ProSparGP` from the `description` in a checkpoint, ready to load the saved state.

    `parts` may give its kernel, mean and likelihood, and must give those that are of the user's own classes.
    `where` names the checkpoint in an error message.
    """
    missing = {part: name for part, name in description["own_classes"].items() if part not in parts}
    if missing:
        arguments = ", ".join(f"{part}={name}(...)" for part, name in missing.items())
        raise ProSparError(
            f"{where} uses your own {' and '.join(missing.values())}, and a checkpoint stores no code. Open "
            f"it in Python with ElboModule.load_from_checkpoint(path, {arguments})."
        )
    arguments_of_model = {name: description[name] for name in ARCHITECTURE}
    if description["mean"] in means.BUILT_IN:
        arguments_of_model["mean"] = means.BUILT_IN[description["mean"]]()
    settings = {
        "gaussian": [description["noise_std"]],
        "student_t": [description["df"], description["noise_std"]],
    }
    name = description["likelihood"]
    if name in likelihoods.BUILT_IN:
        arguments_of_model["likelihood"] = likelihoods.BUILT_IN[name](*settings.get(name, []))
    return ProSparGP(**arguments_of_model | parts)
