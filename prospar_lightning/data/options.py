"""The `--data` options, declared once for both the command line and `ProSparDataModule`.

The command line checks the options before it imports torch, so this module must not import it.
"""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, TypeAlias

from prospar_lightning.errors import require_at_least
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.roles import Roles

# Marks an option that only a fit uses, so that the help of the other commands leaves it out.
FIT_ONLY = {"fit_only": True}

# An option that names columns or files takes one string, or a list of them.
Names = str | list[str] | None
# From Python, rows may also be arrays, tensors or data frames. The command line, which reads its types at run
# time, can only name files.
if TYPE_CHECKING:
    GivenRows: TypeAlias = Any
else:
    GivenRows = Names


@dataclass(frozen=True, kw_only=True)
class DataOptions(ReadOptions):
    """Says where the rows are, what their columns mean, and how they are batched.

    Args:
        train: Training rows: a table, a list or pattern of tables, or a folder or URL of shards.
        val: Validation rows. Default: the shards' own, or a few held out of the training rows.
        test: Rows for `prospar test`.
        predict: Tables of inputs for `prospar predict`.
        target: The column to predict, or several: as a,b,c, a list, or a pattern such as 'p_*'.
            Default: the last.
        inputs: Input columns, as a,b,c or a list. Default: every other column of numbers.
        noise_std: A column with each row's known noise, as a standard deviation. One for each target.
        log_target: Model the logarithm of a positive target.
        group: Columns that name each row's group, such as a run or a site, as a,b or a list. Whole groups
            judge the fit. Default: rows that agree on some inputs, if there are such.
        categorical: Input columns of unordered categories, in text or numbers, as a,b or a list.
        dates: Input columns of dates or times.
        target_range: Where the target can lie, as 0.. or 0..1; or each one, as yield=0..100,rain=0..
        weight: A column that says how many rows each row counts as. 0 leaves it out.
        periodic: Inputs or targets that repeat, as heading=360,time=year. A date takes day, week or year.
        sphere: A longitude and a latitude in degrees, as lon,lat; or none. Default: a global NetCDF field's.
        keep_missing: Learn and predict rows with empty inputs.
        carry: Columns to copy into the predictions, such as an id.
        batch_size: Rows per batch, over all devices together. Default: from the data.
        holdout: Rows to hold out for validation: a count, a fraction, or 0 for none.
        num_workers: Threads that read ahead, for each device.
        max_memory_mb: Tables that need more megabytes are sharded into the run folder.
        allow_pipe: Let a "pipe:COMMAND {}" location run its command.
    """

    train: GivenRows = field(default=None, metadata=FIT_ONLY)
    val: GivenRows = None
    test: GivenRows = None
    predict: GivenRows = None
    target: Names = field(default=None, metadata=FIT_ONLY)
    inputs: Names = field(default=None, metadata=FIT_ONLY)
    noise_std: Names = field(default=None, metadata=FIT_ONLY)
    log_target: bool = field(default=False, metadata=FIT_ONLY)
    group: Names = field(default=None, metadata=FIT_ONLY)
    categorical: Names = field(default=None, metadata=FIT_ONLY)
    dates: Names = field(default=None, metadata=FIT_ONLY)
    target_range: Names = field(default=None, metadata=FIT_ONLY)
    weight: str | None = field(default=None, metadata=FIT_ONLY)
    periodic: Names = field(default=None, metadata=FIT_ONLY)
    sphere: Names = field(default=None, metadata=FIT_ONLY)
    keep_missing: bool = field(default=False, metadata=FIT_ONLY)
    carry: Names = None
    batch_size: int | None = field(default=None, metadata=FIT_ONLY)
    holdout: float | None = field(default=None, metadata=FIT_ONLY)
    num_workers: int = field(default=0, metadata=FIT_ONLY)
    max_memory_mb: float = field(default=256, metadata=FIT_ONLY)
    allow_pipe: bool = False

    def __post_init__(self) -> None:
        """Raise an error if a numeric option is below its least allowed value."""
        super().__post_init__()
        for name, least in {"batch_size": 1, "holdout": 0, "num_workers": 0, "max_memory_mb": 0}.items():
            require_at_least(f"--data.{name}", getattr(self, name), least)

    def reading(self) -> ReadOptions:
        """Return just the options that say how a table's file is parsed, such as its delimiter."""
        return ReadOptions(**{each.name: getattr(self, each.name) for each in fields(ReadOptions)})

    def roles(self) -> Roles:
        """Return just the options that say what the columns mean, such as which is the target."""
        return Roles.from_options(**{each.name: getattr(self, each.name) for each in fields(Roles)})
