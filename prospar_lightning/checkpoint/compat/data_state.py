"""Upgrades the state that `ProSparDataModule` saved in format 3 or earlier.

This is apart from the other migrations, because that state may be in the checkpoint of any LightningModule.
"""

from typing import Any

from prospar_lightning.checkpoint.compat.holdout import as_rules


def upgraded_data_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return a data module's `state` in the current format, with None for whatever was not recorded."""
    holdout = state.get("holdout", {"by_position": True})
    if "rows" not in holdout:
        training_rows, _ = state["identity"]
        holdout = as_rules(holdout, training_rows)
    return {"position": None, "checksum": None} | state | {"holdout": holdout}
