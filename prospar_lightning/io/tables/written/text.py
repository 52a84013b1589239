"""The reader of delimited text, such as CSV. `tables/opening.py` uses it when no other format fits."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import HEAD_ROWS, WHITE_SPACE, Cells, ReadOptions, no_rows
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.written import dialects, splitting
from prospar_lightning.io.tables.written.block import COMMENT_MARKS, Record
from prospar_lightning.io.tables.written.grammar import Dialect, DialectError
from prospar_lightning.io.tables.written.grid import SUMMARY_LABEL, CellTable
from prospar_lightning.io.tables.written.lines import Text

# The words for the delimiters in the description of a file.
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", WHITE_SPACE: "white space"}


class TextTable(CellTable):
    """A table in a text file.

    If the file is in one of the formats of `dialects.py`, that format gives its layout. Otherwise the
    delimiter, the header and the first data row are detected from the start of the file.
    """

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.text = Text(source, options.encoding)
        with closing(self.text.chunks()) as chunks:
            _, head = next(chunks, (1, ""))
        if "\0" in head:
            raise ProSparError(
                f"{self.path} is not a table in any format that is known. Export it as CSV or Parquet."
            )
        if self.text.encoding_note:
            self.say(self.text.encoding_note)
        with self._naming_the_file():
            self.dialect = dialects.recognize(head, options) if options.header_row is None else None
            if self.dialect:
                self._follow(self.dialect, head)
            else:
                self.delimiter = options.separator or splitting.detect_delimiter(head)
                between = _DELIMITERS.get(self.delimiter, repr(self.delimiter))
                self.kind = f"text in {self.text.encoding}, separated by {between}"
                self.study(_first_records(splitting.records(1, head, self.delimiter)), self.delimiter)

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        """Put the file's name before the message of any error that gives only a line number."""
        try:
            yield
        except (splitting.UnclosedQuoteError, DialectError) as error:
            raise ProSparError(f"{self.path}, {error}") from None

    def _follow(self, dialect: Dialect, head: str) -> None:
        """Set up the table for a text format with a grammar of its own, such as ARFF or Tecplot.

        `dialect` gives the column names, the delimiter and the first data line. The columns' types are judged
        from the first rows, and `head` is the start of the file's text.
        """
        self.kind = dialect.name
        self.delimiter = dialect.delimiter
        self.decimal = self.decimal or "."
        self.first_line = dialect.first_line
        self.header_line = dialect.header_line
        records = dialect.rows(self.text.lines()) if dialect.rows else self._records(1, head)
        rows = (
            record.cells
            for record in records
            if record.line >= self.first_line and any(record.cells) and not record.is_comment
        )
        first = list(islice(rows, HEAD_ROWS))
        if not first:
            raise no_rows(self.path)
        self.check_width(len(first[0]))
        if dialect.names_may_be_short and len(dialect.names) != len(first[0]):
            self.name_by_position(len(first[0]))
            self.header_line = None
        else:
            self.names = dialect.names
        self.learn_columns(first, self.delimiter)

    def _records(self, line: int, chunk: str) -> Iterator[Record]:
        """Split a `chunk` of the file's text, which starts at line number `line`, into rows of cells.

        In a format with a grammar of its own, such as ARFF, the lines that it does not count as data are left
        out.
        """
        if self.dialect is None:
            return splitting.records(line, chunk, self.delimiter)
        line, chunk = _from_line(self.first_line, line, chunk)
        quote = self.dialect.quote if self.dialect.quote in chunk else '"'
        records = splitting.records(line, chunk, self.delimiter, quote)
        return (record for record in records if not record.text.lstrip().startswith(self.dialect.asides))

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        """Yield the cells of the columns at these positions, as text, in blocks of rows.

        A chunk of the file that holds only plain data rows goes through Arrow's fast parser. Any other is
        read line by line.
        """
        possible_footer: list[Record] = []
        with self._naming_the_file():
            if self.dialect and self.dialect.rows:
                yield from self.data_blocks(self.dialect.rows(self.text.lines()), columns, possible_footer)
                return
            for line, chunk in self.text.chunks():
                line, chunk = _from_line(self.first_line, line, chunk)
                block = None if possible_footer else self._parse_regular(line, chunk, columns)
                if block is not None:
                    yield block
                else:
                    yield from self.data_blocks(self._records(line, chunk), columns, possible_footer)
        self.note_footer(possible_footer)

    def _parse_regular(self, line: int, chunk: str, columns: list[int]) -> Cells | None:
        """Parse a chunk that starts at `line` with Arrow's fast CSV parser, and return the given columns.

        Returns None unless every line of the chunk is a plain data row.
        """
        chunk = chunk.rstrip("\n")
        # Any of these marks in the chunk may call for handling that Arrow lacks.
        marks = [*COMMENT_MARKS, ' "']
        if self.dialect:
            marks += [*self.dialect.asides, self.dialect.quote]
        if (
            self.has_margin
            or not self.delimiter.isascii()
            or any(mark[-1] in chunk and mark in chunk for mark in marks)
        ):
            return None
        if self.delimiter == WHITE_SPACE:
            if any(mark in chunk for mark in '"([{'):
                return None
            chunk = "\n".join(" ".join(text.split()) for text in chunk.split("\n"))
        elif any(mark in chunk for mark in "([{") and not self.text_columns:
            return None
        names = [str(i) for i in range(self.width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(chunk.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**26),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != chunk.count("\n") + 1 or self._is_irregular(table):
            return None
        return Cells(
            [pc.utf8_trim_whitespace(table[i].combine_chunks()) for i in columns],
            np.arange(line, line + len(table)),
        )

    def _is_irregular(self, table: pa.Table) -> bool:
        """Return whether a chunk that Arrow has parsed may hold rows that are not data.

        Empty rows, rules, footers and repeated headers show in the last numeric column. Summaries, such as a
        row of totals, show in the text columns.
        """
        numeric = [i for i in range(self.width) if i not in self.text_columns | self.blank_columns]
        for i in numeric[-1:]:
            cells = pc.utf8_trim_whitespace(table[i])
            is_empty_or_header = pc.is_in(cells, pa.array(["", self.names[i]]))
            is_rule = pc.starts_with(cells, "--")
            if pc.any(pc.or_(is_empty_or_header, is_rule)).as_py():
                return True
        labels = (pc.utf8_trim_whitespace(table[i].unique()) for i in self.text_columns)
        return any(
            set(cells.filter(pc.match_substring_regex(cells, SUMMARY_LABEL)).to_pylist()) - self.categories
            for cells in labels
        )


def _first_records(records: Iterator[Record]) -> list[Record]:
    """Return a file's first lines, from which its header and its columns' types are worked out.

    Lines are taken from `records` until `HEAD_ROWS` of them are neither empty nor comments.
    """
    head = []
    counted = 0
    for record in records:
        head.append(record)
        if any(record.cells) and not record.is_comment:
            counted += 1
        if counted == HEAD_ROWS:
            break
    return head


def _from_line(wanted: int, line: int, chunk: str) -> tuple[int, str]:
    """Drop the lines before line `wanted` from a chunk that starts at `line`.

    Returns the number of the first line that is left, and the rest of the chunk.
    """
    if line >= wanted:
        return line, chunk
    skipped = min(wanted - line, chunk.count("\n") + 1)
    return line + skipped, "".join(chunk.split("\n", skipped)[skipped:])
