"""A quick scan of a command's options and config files, before the real parser is built.

The parser's options depend on whether the user names a class for the model or the data, so
`trainer_options.py` and `lightning_cli.py` ask here first. This module does not import torch, and raises no
errors: whatever it cannot read is left for the real parser to explain.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

# The sections of a config for which LightningCLI lets the user choose a class.
_SECTIONS = ("model", "data")


def given_options(arguments: list[str]) -> dict[str, Any]:
    """Return all options that the arguments set, directly or in their configs, by their dotted names."""
    options: dict[str, Any] = {}
    for word, following in itertools.pairwise([*arguments, ""]):
        if not word.startswith("--") and word != "-c":
            continue
        name, equals, value = word.lstrip("-").partition("=")
        value = value if equals else following
        if name in ("config", "c"):
            options.update(_flattened(_parsed(value), prefix=""))
        elif name in _SECTIONS:
            options.update(_flattened({name: _parsed(value)}, prefix=""))
        else:
            options[name] = value
    return options


def names_class(options: dict[str, Any], section: str) -> bool:
    """Return whether the `options` give a class_path for `section`, which is "model" or "data".

    LightningCLI lets the user choose a class in that way. The keys of `options` are dotted names.
    """
    return f"{section}.class_path" in options


def leaves_inputs_open(options: dict[str, Any]) -> bool:
    """Return whether the options describe a GP to train, but do not give its `num_inputs`.

    The GP is the argument `gp` of an `ElboModule`, the LightningModule that trains one model. If the number
    is left out, the caller counts the inputs of the training table. The keys of `options` are dotted names.
    """
    names = {part for key in options if key.startswith("model.") for part in key.split(".")}
    # A subclass may build its model itself, and then has no `gp` among its options.
    takes_gp = "gp" in names or str(options.get("model.class_path")).rpartition(".")[2] == "ElboModule"
    return takes_gp and "num_inputs" not in names


def _parsed(value: str) -> Any:
    """Parse the YAML file that `value` names, or else `value` itself as YAML. Return None on failure."""
    try:
        is_file = "\n" not in value and Path(value).is_file()
        return yaml.safe_load(Path(value).read_text(encoding="utf-8") if is_file else value)
    except (OSError, ValueError, yaml.YAMLError):
        return None


def _flattened(settings: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the value of each setting in nested dicts, unless the value is None."""
    if not isinstance(settings, dict):
        return
    for name, value in settings.items():
        key = f"{prefix}{name}"
        if key in _SECTIONS and isinstance(value, str):
            # The value is a file of its own, or else short for the section's class_path.
            value = _parsed(value) if value.endswith((".yaml", ".yml")) else {"class_path": value}
        if isinstance(value, dict):
            yield from _flattened(value, f"{key}.")
        elif value is not None:
            yield key, value
