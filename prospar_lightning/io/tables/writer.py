"""Streaming a table out as CSV or Parquet, atomically."""

import csv
import io
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from prospar_lightning.errors import ProSparError
from prospar_lightning.files import atomic_path
from prospar_lightning.io.tables.numbers import as_text

STANDARD_OUTPUT = "-"
ENDINGS = (".csv", ".csv.gz", ".tsv", ".parquet")


def _inert(cells: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    text = as_text(cells)
    formula = pc.match_substring_regex(text, r"^(\s*[=+\-@]|[\t\r])")
    number = pc.match_substring_regex(text, r"^[+-]?[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?$")
    return pc.if_else(pc.and_not(formula, number), pc.binary_join_element_wise("'", text, ""), text)


def _csv_writer(
    stream: IO[bytes] | pa.NativeFile, delimiter: str, names: list[str]
) -> Callable[[pa.Table], None]:
    header = io.StringIO()
    csv.writer(header, delimiter=delimiter, lineterminator="\n").writerow(_inert(pa.array(names)).to_pylist())
    stream.write(header.getvalue().encode())
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    return lambda table: pyarrow.csv.write_csv(
        pa.table([_inert(c) for c in table.columns], names), stream, options
    )


def _standard_output_writer() -> Callable[[Mapping[str, Any]], None]:
    append: Callable[[pa.Table], None] | None = None

    def write(block: Mapping[str, Any]) -> None:
        nonlocal append
        append = append or _csv_writer(sys.stdout.buffer, ",", list(block))
        append(pa.table(dict(block)))

    return write


@contextmanager
def table_writer(path: str | Path) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that appends a block, given as columns by name."""
    if str(path) == STANDARD_OUTPUT:
        yield _standard_output_writer()
        return
    if not str(path).lower().endswith(ENDINGS):
        raise ProSparError(f"--output {path} must end in one of {', '.join(ENDINGS)}.")
    with atomic_path(path) as temporary, ExitStack() as stack:
        append: Callable[[pa.Table], None] | None = None

        def write(block: Mapping[str, Any]) -> None:
            nonlocal append
            table = pa.table(dict(block))
            if append is None and temporary.suffix.lower() == ".parquet":
                writer = pyarrow.parquet.ParquetWriter(temporary, table.schema, use_dictionary=False)
                append = stack.enter_context(writer).write_table
            elif append is None:
                append = _csv_writer(
                    stack.enter_context(pa.output_stream(temporary)),
                    "\t" if temporary.suffix.lower() == ".tsv" else ",",
                    table.column_names,
                )
            append(table)

        yield write
