"""Turns a table's `Columns` and `Holdout` into plain values for a checkpoint, and back.

`ProSparDataModule` and the code in `auto/` that describes a stored model call it.
"""

from dataclasses import asdict
from typing import Any

from prospar_lightning.checkpoint.compat.columns import ColumnsOfFormat3
from prospar_lightning.checkpoint.compat.holdout import LastRows
from prospar_lightning.data.holdout import Groups, Holdout, LatestDates, ListedRows, Patches, ScatteredRows
from prospar_lightning.io.columns import Columns

# The class of each rule for holding rows out, by the `kind` that a checkpoint stores.
_RULES: dict[str, Any] = {
    rule.kind: rule for rule in (ScatteredRows, Groups, Patches, LatestDates, ListedRows, LastRows)
}


def holdout_as_entry(holdout: Holdout) -> dict[str, Any]:
    """Return the rules of `holdout` as dicts of their `kind` and fields, with None for an absent rule."""
    return {role: rule and {"kind": rule.kind, **asdict(rule)} for role, rule in vars(holdout).items()}


def holdout_from_entry(entry: dict[str, Any]) -> Holdout:
    """Rebuild the `Holdout` from which `holdout_as_entry` made this `entry`."""
    rules = {}
    for role, stored in entry.items():
        if stored:
            settings = {name: value for name, value in stored.items() if name != "kind"}
            rules[role] = _RULES[stored["kind"]](**settings)
    return Holdout(**rules)


def columns_from_entry(entry: dict[str, Any]) -> Columns:
    """Rebuild `Columns` from their stored fields, as `ColumnsOfFormat3` if they come from an old model."""
    return ColumnsOfFormat3(**entry) if ColumnsOfFormat3.describes(entry) else Columns(**entry)
