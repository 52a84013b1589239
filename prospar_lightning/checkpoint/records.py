"""Converts the descriptions of a table's columns and held-out rows to and from a checkpoint's plain values.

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
    """Convert the rules that say which rows are held out of training to plain values for a checkpoint.

    Each rule becomes a dict of its fields, with its type under "kind". An absent rule becomes None.
    """
    return {role: rule and {"kind": rule.kind, **asdict(rule)} for role, rule in vars(holdout).items()}


def holdout_from_entry(entry: dict[str, Any]) -> Holdout:
    """Rebuild the rules that say which rows are held out, from the plain values that a checkpoint stores."""
    rules = {}
    for role, stored in entry.items():
        if stored:
            settings = {name: value for name, value in stored.items() if name != "kind"}
            rules[role] = _RULES[stored["kind"]](**settings)
    return Holdout(**rules)


def columns_from_entry(entry: dict[str, Any]) -> Columns:
    """Rebuild the description of a table's columns from `entry`, the fields that a checkpoint stores.

    A model of format 3 or earlier gets a subclass that spells the labels of categories as that format did.
    """
    return ColumnsOfFormat3(**entry) if ColumnsOfFormat3.describes(entry) else Columns(**entry)
