"""The rules by which checkpoints of format 3 or earlier held rows out.

`migrations.py` and `data_state.py` call `as_rules`, and `checkpoint/records.py` rebuilds a `LastRows`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prospar_lightning.data.holdout import Division, ScatteredRows
from prospar_lightning.data.sources import Rows
from prospar_lightning.io.columns import Columns


@dataclass(frozen=True)
class LastRows(ScatteredRows):
    """Holds out all but the first `training_rows` of the shuffled rows, as a fit of format 1 did."""

    kind = "last rows"

    training_rows: int = 0

    def divide(self, rows: Rows, at_hand: np.ndarray, columns: Columns) -> Division | None:
        """Split `rows` into the first `training_rows` and the held-out rest, or return None if none are left.

        `at_hand` holds the first of the rows, which are in memory.
        """
        if len(rows) <= self.training_rows:
            return None
        training, val = rows.split(len(rows) - self.training_rows)
        return Division(training, at_hand[: len(training)], val, None)


def as_rules(old: dict[str, Any], training_rows: int) -> dict[str, Any]:
    """Convert `old`, a checkpoint's record of its held-out rows in format 3 or earlier, to format 4.

    The result has a rule, as a dict of plain values, for each of "rows" (scattered held-out rows), "groups"
    (held-out groups, regions or dates, or None) and "wrong" (rows set aside as wrong). `training_rows` is the
    number of rows that the model was trained on.
    """
    salt = old.get("salt", 0)
    rows: dict[str, Any] = {"kind": "scattered rows", "salt": salt, "share": old.get("row_share", 0.0)}
    if old.get("by_position"):
        rows |= {"kind": "last rows", "training_rows": training_rows}

    groups: dict[str, Any] | None = None
    if old.get("forecasts") and old["patch_radii"]:
        # The latest dates were one patch, with its centre on the last date.
        (position,) = np.flatnonzero(old["patch_gain"]).tolist()
        after = old["patch_centres"][0][position] - old["patch_radii"][0] / old["patch_gain"][position]
        groups = {"kind": "latest dates", "position": position, "after": after}
    elif old.get("group_columns"):
        groups = {"kind": "groups", "positions": old["group_columns"], "salt": salt}
        groups["share"] = old["group_share"]
    elif old.get("patch_gain") and not old.get("forecasts"):
        groups = {"kind": "patches", "gain": old["patch_gain"]}
        groups |= {"centres": old["patch_centres"], "radii": old["patch_radii"]}
    return {
        "rows": rows,
        "groups": groups,
        "wrong": {"kind": "listed rows", "hashes": old.get("wrong_rows", [])},
    }
