"""Parquet files and folders, and Arrow (Feather) files."""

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

NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def _is_numeric(kind: pa.DataType) -> bool:
    return any(
        test(kind)
        for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    )


class BatchedTable(Table):
    """Columns that pandas took for the index come first, as they do in its CSV."""

    @abstractmethod
    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]: ...

    def study(self, schema: pa.Schema, leading: list[str]) -> None:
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
                numbers = _is_numeric(getattr(column.type, "value_type", pa.null()))
                (self.list_columns if numbers else self.text_columns).add(i)
            elif not _is_numeric(column.type):
                self.classify(i, [cell.strip() for cell in as_text(column).drop_null().to_pylist()])

    def _cells(self, columns: list[int], rows: int) -> Iterator[Cells]:
        wanted, done = [self.names[i] for i in columns], 0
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
    from pyarrow.dataset import dataset  # it imports pandas, which is slow

    found = dataset(folder, format="parquet", exclude_invalid_files=False, schema=pa.schema([]))
    return sorted(map(Path, found.files))


def partition_of(file: Path) -> dict[str, str | None]:
    """The columns that the names of the folders round it hold, as in mach=0.2/part-0.parquet."""
    found: dict[str, str | None] = {}
    for folder in file.absolute().parents:
        name, equals, value = folder.name.partition("=")
        if not equals:
            break
        found = {unquote(name): None if value == NO_PARTITION else unquote(value)} | found
    return found


class ParquetTable(BatchedTable):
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
            schema, self.rows = file.schema_arrow, file.metadata.num_rows if len(self.files) == 1 else None
        leading = [name for name in partition_of(self.files[0]) if name not in schema.names]
        self.folder_values = {name: {partition_of(file).get(name) for file in self.files} for name in leading}
        self.study(schema if len(self.files) == 1 else _without_ranges(schema), leading)

    @staticmethod
    def _open(file: Path) -> pyarrow.parquet.ParquetFile:
        # Buffered, or Arrow would load a whole row group, however large.
        return pyarrow.parquet.ParquetFile(
            file, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
        )

    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]:
        for path in self.files:
            with self._open(path) as file:
                own, partition = file.schema_arrow.names, partition_of(path)
                if lacking := [name for name in names if name not in own and name not in partition]:
                    raise ProSparError(
                        f"{path} lacks the column {lacking[0]!r}, which {self.files[0]} has. Remove one."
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
    """One file's rule for its index does not hold for the next."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return schema.remove_metadata() if any(isinstance(rule, dict) for rule in index) else schema


class ArrowTable(BatchedTable):
    kind = "Arrow"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.is_stream = not source.start(6).startswith(b"ARROW1")
        with pa.memory_map(str(source.file)) as file:
            self.study((pa.ipc.open_stream if self.is_stream else pa.ipc.open_file)(file).schema, [])

    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]:
        with pa.OSFile(str(self.source.file)) as file:
            reader = (pa.ipc.open_stream if self.is_stream else pa.ipc.open_file)(file)
            for batch in (
                reader if self.is_stream else map(reader.get_batch, range(reader.num_record_batches))
            ):
                batch.validate(full=True)  # Arrow trusts a file's offsets
                for start in range(0, len(batch), rows):
                    yield {name: batch[name].slice(start, rows) for name in names}
