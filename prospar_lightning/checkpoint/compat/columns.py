"""Describes the columns of a model of checkpoint format 3 or earlier, which read some labels differently.

`columns_from_entry` in `checkpoint/records.py` builds that description as such a checkpoint is loaded.
"""

from dataclasses import dataclass, fields
from typing import Any

from prospar_lightning.io.columns import Columns
from prospar_lightning.io.spelling import GUARDED, WHOLE_NUMBER


@dataclass(frozen=True, eq=False)
class ColumnsOfFormat3(Columns):
    """The description of a table's columns, for a model from a checkpoint of format 3 or earlier.

    Those formats stored a category's label such as "10,000" as "10". This class reads labels in the same way,
    so that new rows match the model's categories.
    """

    drop_thousands: bool = True  # This marks the class in a checkpoint.

    @staticmethod
    def describes(entry: dict[str, Any]) -> bool:
        """Return whether `entry`, a checkpoint's record of the columns, comes from format 3 or earlier."""
        return "drop_thousands" in entry

    def spelling(self, cell: str) -> str:
        """Return the category's label that a model of checkpoint format 3 stored for the text `cell`."""
        whole = WHOLE_NUMBER.fullmatch(cell)
        if GUARDED.match(cell):
            return cell
        return whole[1] if whole else super().spelling(cell)

    def __eq__(self, other: object) -> bool:
        """Compare only what all `Columns` have, so that a table's own columns can equal these."""
        return isinstance(other, Columns) and all(
            getattr(self, field.name) == getattr(other, field.name) for field in fields(Columns)
        )
