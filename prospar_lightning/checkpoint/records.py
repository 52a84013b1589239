"""Turns the records that describe a table into plain values for a checkpoint, and back."""

from dataclasses import asdict
from typing import Any

from prospar_lightning.checkpoint.compat.columns import ColumnsOfFormat3
from prospar_lightning.checkpoint.compat.holdout import LastRows
from prospar_lightning.data.holdout import Groups, Holdout, LatestDates, ListedRows, Patches, ScatteredRows
from prospar_lightning.io.columns import Columns

_RULES: dict[str, Any] = {
    rule.kind: rule for rule in (ScatteredRows, Groups, Patches, LatestDates, ListedRows, LastRows)
}


def holdout_as_entry(holdout: Holdout) -> dict[str, Any]:
    return {role: rule and {"kind": rule.kind, **asdict(rule)} for role, rule in vars(holdout).items()}


def holdout_from_entry(entry: dict[str, Any]) -> Holdout:
    rules = {}
    for role, stored in entry.items():
        if stored:
            settings = {name: value for name, value in stored.items() if name != "kind"}
            rules[role] = _RULES[stored["kind"]](**settings)
    return Holdout(**rules)


def columns_from_entry(entry: dict[str, Any]) -> Columns:
    return ColumnsOfFormat3(**entry) if ColumnsOfFormat3.describes(entry) else Columns(**entry)
