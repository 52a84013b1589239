"""Delimited text."""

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
from prospar_lightning.io.tables.written.grid import SUMMARY_LABEL, GridTable
from prospar_lightning.io.tables.written.lines import Text

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", WHITE_SPACE: "white space"}


class TextTable(GridTable):
    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.text = Text(source, options.encoding)
        with closing(self.text.chunks()) as chunks:
            _, head = next(chunks, (1, ""))
        if "\0" in head:
            raise ProSparError(
                f"{self.path} is not a table in any format that is known. Export it as CSV or Parquet."
            )
        if self.text.doubt:
            self.say(self.text.doubt)
        with self._placed():
            self.dialect = dialects.recognize(head, options) if options.header_row is None else None
            if self.dialect:
                self._follow(self.dialect, head)
            else:
                self.delimiter = options.separator or splitting.detect_delimiter(head)
                between = _DELIMITERS.get(self.delimiter, repr(self.delimiter))
                self.kind = f"text in {self.text.encoding}, separated by {between}"
                self.study(_first_records(splitting.records(1, head, self.delimiter)), self.delimiter)

    @contextmanager
    def _placed(self) -> Iterator[None]:
        try:
            yield
        except (splitting.UnclosedQuoteError, DialectError) as error:
            raise ProSparError(f"{self.path}, {error}") from None

    def _follow(self, dialect: Dialect, head: str) -> None:
        self.kind, self.delimiter, self.decimal = dialect.name, dialect.delimiter, self.decimal or "."
        self.first_line, self.header_line = dialect.first_line, dialect.header_line
        records = dialect.rows(self.text.lines()) if dialect.rows else self._records(1, head)
        rows = (
            record.cells
            for record in records
            if record.line >= self.first_line and any(record.cells) and not record.is_comment
        )
        if not (first := list(islice(rows, HEAD_ROWS))):
            raise no_rows(self.path)
        self.check_width(len(first[0]))
        if dialect.names_may_be_short and len(dialect.names) != len(first[0]):
            self.name_by_position(len(first[0]))
            self.header_line = None
        else:
            self.names = dialect.names
        self.learn_columns(first, self.delimiter)

    def _records(self, line: int, chunk: str) -> Iterator[Record]:
        if self.dialect is None:
            return splitting.records(line, chunk, self.delimiter)
        line, chunk = _from_line(self.first_line, line, chunk)
        records = splitting.records(
            line, chunk, self.delimiter, self.dialect.quote if self.dialect.quote in chunk else '"'
        )
        return (record for record in records if not record.text.lstrip().startswith(self.dialect.asides))

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        doubtful: list[Record] = []
        with self._placed():
            if self.dialect and self.dialect.rows:
                yield from self.data_blocks(self.dialect.rows(self.text.lines()), columns, doubtful)
                return
            for line, chunk in self.text.chunks():
                line, chunk = _from_line(self.first_line, line, chunk)
                if not doubtful and (block := self._parse_regular(line, chunk, columns)) is not None:
                    yield block
                else:
                    yield from self.data_blocks(self._records(line, chunk), columns, doubtful)
        self.note_footer(doubtful)

    def _parse_regular(self, line: int, chunk: str, columns: list[int]) -> Cells | None:
        """Arrow's fast parser, for a chunk in which every line is a data row; otherwise None."""
        chunk, marks = (
            chunk.rstrip("\n"),
            [*COMMENT_MARKS, ' "', *([*self.dialect.asides, self.dialect.quote] if self.dialect else [])],
        )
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
        """Empty rows, rules, footers and repeated headers show among numbers; summaries show in text."""
        numeric = [i for i in range(self.width) if i not in self.text_columns | self.blank_columns]
        for i in numeric[-1:]:
            cells = pc.utf8_trim_whitespace(table[i])
            if pc.any(
                pc.or_(pc.is_in(cells, pa.array(["", self.names[i]])), pc.starts_with(cells, "--"))
            ).as_py():
                return True
        labels = (pc.utf8_trim_whitespace(table[i].unique()) for i in self.text_columns)
        return any(
            set(cells.filter(pc.match_substring_regex(cells, SUMMARY_LABEL)).to_pylist()) - self.categories
            for cells in labels
        )


def _first_records(records: Iterator[Record]) -> list[Record]:
    """However many comments come before them."""
    head, plain = [], 0
    for record in records:
        head.append(record)
        if (plain := plain + (any(record.cells) and not record.is_comment)) == HEAD_ROWS:
            break
    return head


def _from_line(wanted: int, line: int, chunk: str) -> tuple[int, str]:
    if line >= wanted:
        return line, chunk
    skipped = min(wanted - line, chunk.count("\n") + 1)
    return line + skipped, "".join(chunk.split("\n", skipped)[skipped:])
