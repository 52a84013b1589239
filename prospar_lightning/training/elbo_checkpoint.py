"""Records the GP's architecture in a checkpoint of `ElboModule`, and rebuilds the GP from that record.

`ElboModule` calls this module as it saves and loads. A checkpoint stores no code, only the names of the
built-in kernel and mean. A class of the user's own is only noted by its name, for messages, and is never
imported.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem

from prospar_lightning.checkpoint.format import ELBO_MODULE, FORMAT_VERSION, KEY
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.prospar import stored
from prospar_lightning.gp.prospar.model import ProSparGP

# The parts of a model for which `load_from_checkpoint` takes an instance of the user's own class.
_PARTS = ("kernel", "mean", "likelihood")


def describe(gp: ProSparGP, columns: dict[str, Any] | None) -> dict[str, Any]:
    """Return the metadata that `ElboModule` adds to a checkpoint, from which `gp` can be rebuilt.

    It holds the format version, the GP's architecture, and `columns`, which are the names and roles of the
    training table's columns, or None if they are not known.
    """
    entry = {"format_version": FORMAT_VERSION, "module": ELBO_MODULE, "columns": columns}
    return {KEY: entry | {"gp": stored.describe(gp)}}


def _entry(checkpoint: Any, where: object) -> dict[str, Any]:
    """Return the metadata that `ElboModule` stored in a checkpoint: the GP's architecture and the columns.

    `where` is the checkpoint's name for error messages.

    Raises an error if no `ElboModule` wrote the checkpoint, or if it is of a later format version.
    """
    entry = checkpoint.get(KEY) if isinstance(checkpoint, Mapping) else None
    if not isinstance(entry, dict) or entry.get("module") != ELBO_MODULE:
        raise ProSparError(
            f"{where} was not written by an ElboModule. If the automatic fit wrote it, open it with "
            "prospar_lightning.load or ProSparModule.load_from_checkpoint."
        )
    if entry["format_version"] > FORMAT_VERSION:
        raise ProSparError(
            f"{where} has format version {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade prospar-lightning."
        )
    return entry


def check_against(checkpoint: Mapping[str, Any], gp: ProSparGP) -> dict[str, Any]:
    """Raise an error unless `gp` has the same architecture as the model that is saved in `checkpoint`.

    `load_state_dict` would not notice another kernel, for example, since it has the same parameters. Returns
    the checkpoint's metadata, which describes the saved model and its table's columns.
    """
    entry = _entry(checkpoint, "The checkpoint")
    given = stored.describe(gp)
    for name in stored.DECIDES_PREDICTIONS:
        if given[name] != entry["gp"][name]:
            raise ProSparError(
                f"The checkpoint's model has {name}={entry['gp'][name]!r}, but the given one has "
                f"{given[name]!r}. Build the model as it was when it was saved."
            )
    return entry


def with_model(module_class: type, path: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return `keywords` for Lightning's `load_from_checkpoint`, with a `ProSparGP` added under "gp".

    Unless the user gave a GP, it is rebuilt from the architecture that the checkpoint at `path` records.
    `module_class` is `ElboModule` or a subclass, and no GP is added if its constructor does not take one.
    """
    keywords = {"weights_only": True} | keywords
    parameters = inspect.signature(module_class).parameters
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if "gp" not in parameters and not passes_on:
        return keywords  # This subclass builds its model itself.
    checkpoint = _read(path, keywords["weights_only"])
    entry = _entry(checkpoint, path)
    state = checkpoint["state_dict"]
    parts = {name: keywords.pop(name) for name in _PARTS if name in keywords}
    gp = keywords.get("gp") or stored.rebuild(entry["gp"], path, **parts)
    return keywords | {"gp": gp.to(state["gp.log_noise"].dtype)}


def _read(path: Any, weights_only: bool) -> Any:
    """Load a checkpoint onto the CPU from a path, a URL or an open file, whose position is then restored."""
    if hasattr(path, "read"):
        start = path.tell()
        checkpoint = torch.load(path, "cpu", weights_only=weights_only)
        path.seek(start)
        return checkpoint
    with get_filesystem(path).open(path, "rb") as file:
        return torch.load(file, "cpu", weights_only=weights_only)
