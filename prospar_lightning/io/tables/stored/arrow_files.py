"""The readers of Parquet files and folders, and of Arrow (Feather) files, which `tables/opening.py` calls.

Their base class, `BatchedTable`, also serves for map points and for tables in memory.
"""

from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import HEAD_ROWS, Cells, ReadOptions, Table
from prospar_lightning.io.tables.numbers import as_text
from prospar_lightning.io.tables.source import Source

# The value that stands for a missing one in the name of a partition's folder.
NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def _is_numeric(kind: pa.DataType) -> bool:
    return any(
        test(kind)
        for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    )


class BatchedTable(Table):
    """A table that is read as batches of Arrow arrays. A subclass provides `_batches`, and calls `study`.

    Columns that pandas took for the index come first, as they do in a CSV file that pandas writes.
    """

    @abstractmethod
    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]:
        """Yield the named columns in batches of at most `rows` rows."""

    def study(self, schema: pa.Schema, leading: list[str]) -> None:
        """Set the column names from `schema`, and classify the columns from the first rows.

        `leading` names further columns, which are not in the schema and come first.
        """
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        # An index of evenly spaced whole numbers is stored as a rule, not as a column.
        self.ranges = {
            rule["name"]: rule for rule in index if isinstance(rule, dict) and isinstance(rule["name"], str)
        }
        self.ranges = {name: rule for name, rule in self.ranges.items() if name not in schema.names}
        first = [
            *leading,
            *self.ranges,
            *(name for name in schema.names if name in index and "__index_level" not in name),
        ]
        self.names = first + [name for name in schema.names if name not in first]
        self.check_width(len(self.names))
        head = next(self._cells(list(range(len(self.names))), HEAD_ROWS), None)
        for i, column in enumerate(head.columns if head else []):
            if pa.types.is_nested(column.type):
                if _is_numeric(getattr(column.type, "value_type", pa.null())):
                    self.list_columns.add(i)
                else:
                    self.text_columns.add(i)
            elif not _is_numeric(column.type):
                self.classify(i, [cell.strip() for cell in as_text(column).drop_null().to_pylist()])

    def _cells(self, columns: list[int], rows: int) -> Iterator[Cells]:
        """Yield the columns at these positions, in blocks of at most `rows` rows.

        A column that is a pandas RangeIndex is not stored in the file, and is computed from its start and
        step.
        """
        wanted = [self.names[i] for i in columns]
        done = 0
        stored = [name for name in dict.fromkeys(wanted) if name not in self.ranges]
        for batch in self._batches(stored or self.names[-1:], rows):
            numbers = done + np.arange(len(next(iter(batch.values()))))
            counted = {
                name: pa.array(rule["start"] + rule["step"] * numbers) for name, rule in self.ranges.items()
            }
            yield Cells([(batch | counted)[name] for name in wanted], numbers + 1)
            done += len(numbers)

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        return self._cells(columns, self.block_rows)


def parquet_files(folder: Path) -> list[Path]:
    """Return the sorted paths of the files that Arrow counts as part of the dataset in `folder`."""
    from pyarrow.dataset import dataset  # This is imported late because it imports pandas, which is slow.

    found = dataset(folder, format="parquet", exclude_invalid_files=False, schema=pa.schema([]))
    return sorted(map(Path, found.files))


def partition_of(file: Path) -> dict[str, str | None]:
    """Return, by column, the values that the names of a Parquet file's folders give to all its rows.

    In such Hive partitioning, mach=0.2/part-0.parquet gives {"mach": "0.2"}. A missing value is None.
    """
    found: dict[str, str | None] = {}
    for folder in file.absolute().parents:
        name, equals, value = folder.name.partition("=")
        if not equals:
            break
        found = {unquote(name): None if value == NO_PARTITION else unquote(value)} | found
    return found


class ParquetTable(BatchedTable):
    """A Parquet file, or a folder of them. Folders with names such as mach=0.2 give further columns."""

    kind = "Parquet"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.files = [source.file]
        if source.file.is_dir():
            self.files = [
                file for file in parquet_files(source.file) if file.suffix.startswith((".parq", ".pq"))
            ]
            self.kind = f"a folder of {len(self.files):,} Parquet files"
        if not self.files:
            raise ProSparError(
                f"{self.path} is a folder without Parquet files. Give a table, or a pattern such as "
                "'folder/*.csv'."
            )
        with self._open(self.files[0]) as file:
            schema = file.schema_arrow
            self.rows = file.metadata.num_rows if len(self.files) == 1 else None
        leading = [name for name in partition_of(self.files[0]) if name not in schema.names]
        self.folder_values = {name: {partition_of(file).get(name) for file in self.files} for name in leading}
        self.study(schema if len(self.files) == 1 else _without_ranges(schema), leading)

    @staticmethod
    def _open(file: Path) -> pyarrow.parquet.ParquetFile:
        # Without a buffer size, Arrow would load a whole row group, however large.
        return pyarrow.parquet.ParquetFile(
            file, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
        )

    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]:
        """Yield the named columns of each file in turn, including those that its folders' names give."""
        for path in self.files:
            with self._open(path) as file:
                own = file.schema_arrow.names
                partition = partition_of(path)
                lacking = [name for name in names if name not in own and name not in partition]
                if lacking:
                    raise ProSparError(
                        f"{path} lacks the column {lacking[0]!r}, which {self.files[0]} has. Remove one of "
                        "the two files from the folder."
                    )
                stored = [name for name in names if name in own] or own[:1]
                for batch in file.iter_batches(rows, columns=stored, use_threads=False):
                    yield {
                        name: batch[name]
                        if name in own
                        else pa.repeat(pa.scalar(partition[name], pa.string()), len(batch))
                        for name in names
                    }


def _without_ranges(schema: pa.Schema) -> pa.Schema:
    """Return the schema without pandas' metadata, if that stores the index as a range of numbers.

    In a folder, the range of one file does not hold for the next.
    """
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return schema.remove_metadata() if any(isinstance(rule, dict) for rule in index) else schema


class ArrowTable(BatchedTable):
    """An Arrow IPC file (Feather), or an Arrow stream that was saved to a file."""

    kind = "Arrow"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.is_stream = not source.start(6).startswith(b"ARROW1")
        with pa.memory_map(str(source.file)) as file:
            self.study(self._reader(file).schema, [])

    def _reader(self, file: pa.NativeFile) -> pa.ipc.RecordBatchStreamReader | pa.ipc.RecordBatchFileReader:
        return pa.ipc.open_stream(file) if self.is_stream else pa.ipc.open_file(file)

    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]:
        """Yield the named columns of each record batch, in slices of at most `rows` rows."""
        with pa.OSFile(str(self.source.file)) as file:
            reader = self._reader(file)
            batches = reader if self.is_stream else map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                batch.validate(full=True)  # Arrow would otherwise trust the offsets in a damaged file.
                for start in range(0, len(batch), rows):
                    yield {name: batch[name].slice(start, rows) for name in names}
