"""The columns of a model from a checkpoint of format 3 or earlier, which spelled some labels differently.

`columns_from_entry` in `checkpoint/records.py` builds them.
"""

from dataclasses import dataclass, fields
from typing import Any

from prospar_lightning.io.columns import Columns
from prospar_lightning.io.spelling import GUARDED, WHOLE_NUMBER


@dataclass(frozen=True, eq=False)
class ColumnsOfFormat3(Columns):
    """Columns that read a category's label such as 10,000 as 10, because models of format 3 stored it so."""

    drop_thousands: bool = True  # This marks the class in a checkpoint.

    @staticmethod
    def describes(entry: dict[str, Any]) -> bool:
        """Return whether `entry`, the stored fields of some `Columns`, belongs to this class."""
        return "drop_thousands" in entry

    def spelling(self, cell: str) -> str:
        """Return the label under which a model of format 3 stored the text of this cell."""
        whole = WHOLE_NUMBER.fullmatch(cell)
        if GUARDED.match(cell):
            return cell
        return whole[1] if whole else super().spelling(cell)

    def __eq__(self, other: object) -> bool:
        """Compare only what all `Columns` have, so that a table's own columns can equal these."""
        return isinstance(other, Columns) and all(
            getattr(self, field.name) == getattr(other, field.name) for field in fields(Columns)
        )
