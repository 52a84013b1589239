"""Writing a table block by block, as CSV, TSV or Parquet.

The commands that write tables, such as `predict` and `suggest`, use `table_writer`.
"""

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

# The file name that stands for standard output.
STANDARD_OUTPUT = "-"
# The file endings that can be written. The ending chooses the format.
ENDINGS = (".csv", ".csv.gz", ".tsv", ".parquet")


def _escape_formulas(cells: pa.Array) -> pa.Array:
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
    """Write a header of `names` to the stream, and return a function that appends an Arrow table's rows."""
    header = io.StringIO()
    csv.writer(header, delimiter=delimiter, lineterminator="\n").writerow(
        _escape_formulas(pa.array(names)).to_pylist()
    )
    stream.write(header.getvalue().encode())
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    return lambda table: pyarrow.csv.write_csv(
        pa.table([_escape_formulas(c) for c in table.columns], names), stream, options
    )


def _standard_output_writer() -> Callable[[Mapping[str, Any]], None]:
    """Return a function that writes a block of columns to standard output as CSV, the first with a header."""
    append: Callable[[pa.Table], None] | None = None

    def write(block: Mapping[str, Any]) -> None:
        nonlocal append
        append = append or _csv_writer(sys.stdout.buffer, ",", list(block))
        append(pa.table(dict(block)))

    return write


@contextmanager
def table_writer(path: str | Path) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that appends a block of rows, given as columns by name, to the table at `path`.

    The file is written atomically: it appears only when the context ends without an error. The path "-"
    writes CSV to standard output.
    """
    if str(path) == STANDARD_OUTPUT:
        yield _standard_output_writer()
        return
    if not str(path).lower().endswith(ENDINGS):
        raise ProSparError(f"The table to write, {path}, must end in one of {', '.join(ENDINGS)}.")
    with atomic_path(path) as temporary, ExitStack() as stack:
        append: Callable[[pa.Table], None] | None = None

        def write(block: Mapping[str, Any]) -> None:
            """Append a block of rows, given as columns by name, to the output file.

            The first block decides the columns, so the file is opened only then.
            """
            nonlocal append
            table = pa.table(dict(block))
            if append is None and temporary.suffix.lower() == ".parquet":
                writer = pyarrow.parquet.ParquetWriter(temporary, table.schema, use_dictionary=False)
                append = stack.enter_context(writer).write_table
            elif append is None:
                compression = "gzip" if temporary.suffix.lower() == ".gz" else None
                append = _csv_writer(
                    stack.enter_context(pa.output_stream(temporary, compression)),
                    "\t" if temporary.suffix.lower() == ".tsv" else ",",
                    table.column_names,
                )
            append(table)

        yield write
