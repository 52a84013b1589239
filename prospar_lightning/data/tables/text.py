"""Delimited text, plain or gzipped, in any common encoding."""

import codecs
import csv
import gzip
import io
import logging
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from prospar_lightning.data.tables.base import MAX_LINE_CHARACTERS, WHITE_SPACE, Cells, ReadOptions
from prospar_lightning.data.tables.grid import COMMENT_MARKS, SUMMARY_LABEL, GridTable, Record, usual_width
from prospar_lightning.data.tables.numbers import is_number
from prospar_lightning.errors import ProSparError

log = logging.getLogger(__name__)

CHUNK_CHARACTERS = 2**21
HEAD_LINES = 1000
DELIMITERS = [";", "\t", "|", ",", WHITE_SPACE]  # of two that fit equally well, the earlier wins
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A Windows file may show its first accent millions of rows in.
codecs.register_error("prospar-cp1252", _as_cp1252)


class TextTable(GridTable):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.encoding = options.encoding or self._detect_encoding()
        with closing(self._chunks()) as chunks:
            head = next(chunks, (1, ""))[1]
        if "\0" in head:
            raise ProSparError(f"{path} is not a table. Give CSV, TSV, .dat, Parquet, .npy, .npz or .xlsx.")
        self.delimiter = options.separator or self._detect_delimiter(head)
        self.study(list(islice(self._records(1, head, self.delimiter), HEAD_LINES)), self.delimiter)

    def _open(self) -> IO[bytes]:
        with self.path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        return gzip.open(self.path) if zipped else self.path.open("rb")  # type: ignore[return-value]

    def _detect_encoding(self) -> str:
        with self._open() as file:
            start = file.read(2**16)
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
            if start[offset::2].count(0) > 0.4 * len(start):
                return encoding
        try:
            codecs.getincrementaldecoder("utf-8")().decode(start)
        except UnicodeDecodeError:
            if b"\0" not in start:
                log.info(f"{self.path} is not UTF-8; reading it as cp1252 (--data.encoding sets another).")
        return "utf-8"

    def _chunks(self) -> Any:
        """Yield (first line number, whole lines), never ending inside a quoted cell."""
        errors = "prospar-cp1252" if self.encoding == "utf-8" and not self.options.encoding else "strict"
        with io.TextIOWrapper(self._open(), self.encoding, errors) as file:
            line = 1
            while chunk := file.read(CHUNK_CHARACTERS):
                chunk += file.readline(MAX_LINE_CHARACTERS + 1)
                unclosed, allowance = chunk.count('"') % 2, MAX_LINE_CHARACTERS
                rest = []
                while unclosed and allowance > 0 and (more := file.readline(MAX_LINE_CHARACTERS + 1)):
                    rest.append(more)
                    unclosed, allowance = (unclosed + more.count('"')) % 2, allowance - len(more)
                chunk = (chunk + "".join(rest)).replace("\ufeff", "").rstrip("\x1a")
                self._check_line_lengths(line, chunk)
                yield line, chunk
                line += chunk.count("\n")

    def _check_line_lengths(self, line: int, chunk: str) -> None:
        start = 0
        while len(chunk) - start > MAX_LINE_CHARACTERS:
            end = chunk.rfind("\n", start, start + MAX_LINE_CHARACTERS + 1)
            if end < 0:
                line += chunk.count("\n", 0, start)
                raise ProSparError(
                    f"{self.path}, line {line}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters. "
                    "Each run must be a line of its own."
                )
            start = end + 1

    def _records(self, first: int, chunk: str, delimiter: str) -> Iterator[Record]:
        lines = enumerate(chunk.split("\n"), first)
        for number, line in lines:
            if delimiter == WHITE_SPACE:
                yield number, [(quoted.replace('""', '"') or bare) for quoted, bare in _WORD.findall(line)]
            elif '"' not in line or line.lstrip().startswith(COMMENT_MARKS) and line.count('"') % 2:
                yield number, [cell.strip() for cell in line.split(delimiter)]
            else:
                yield number, self._quoted_cells(number, line, lines, delimiter)

    def _quoted_cells(
        self, number: int, line: str, lines: Iterator[tuple[int, str]], delimiter: str
    ) -> list[str]:
        ran_out = False

        def continued() -> Iterator[str]:
            nonlocal ran_out
            yield line + "\n"
            for _, more in lines:
                yield more + "\n"
            ran_out = True

        try:
            cells = next(csv.reader(continued(), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            ran_out = True
        if ran_out:
            raise ProSparError(f"{self.path}, line {number}: a quote is never closed. Mend that line.")
        return [cell.strip() for cell in cells]

    def _detect_delimiter(self, head: str) -> str:
        """The one that leaves the most digits in cells that are numbers."""

        def merit(delimiter: str) -> tuple[int, bool, bool]:
            records: list[Record] = []
            with suppress(ProSparError):  # an unclosed quote is reported once the delimiter is known
                records.extend(r for r in islice(self._records(1, head, delimiter), 200) if any(r[1]))
            numbers = "".join(cell for _, cells in records for cell in cells if is_number(cell))
            width = usual_width(records)
            # "x" over "1,5" is one column with decimal commas.
            words = [cells for _, cells in records if not any(map(is_number, cells))]
            named = bool(words) and len(words[-1]) == width and not (width == 1 and "," in words[-1][0])
            return sum(map(str.isdigit, numbers)), named, width > 1

        merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS}
        if any(merits[delimiter][0] and merits[delimiter][2] for delimiter in ";\t|"):
            del merits[WHITE_SPACE]  # it would only cut labels such as "run 7" in two
        return max(merits, key=lambda delimiter: merits[delimiter])

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        for line, chunk in self._chunks():
            if line <= self.header_line:
                skipped = min(self.header_line - line + 1, chunk.count("\n") + 1)
                line, chunk = line + skipped, "".join(chunk.split("\n", skipped)[skipped:])
            block = self._parse_regular(line, chunk, columns)
            if block is not None:
                yield block
            else:
                yield from self.data_blocks(self._records(line, chunk, self.delimiter), columns)

    def _parse_regular(self, line: int, chunk: str, columns: list[int]) -> Cells | None:
        """Arrow's fast parser, for a chunk in which every line is a data row; otherwise None."""
        chunk = chunk.rstrip("\n")
        if any(mark in chunk for mark in COMMENT_MARKS) or not self.delimiter.isascii():
            return None
        if SUMMARY_LABEL.search(chunk[-2000:]):
            return None
        if self.delimiter == WHITE_SPACE:
            if '"' in chunk:
                return None
            chunk = "\n".join(" ".join(text.split()) for text in chunk.split("\n"))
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
        # Empty rows and repeated headers show in any column of numbers.
        probe = next(i for i in range(self.width) if i not in self.text_columns | self.blank_columns)
        irregular = pa.compute.is_in(
            pa.compute.utf8_trim_whitespace(table[probe]), pa.array(["", self.names[probe]])
        )
        if len(table) != chunk.count("\n") + 1 or pa.compute.any(irregular).as_py() or ' "' in chunk:
            return None
        arrays = [pa.compute.utf8_trim_whitespace(table[i].combine_chunks()) for i in columns]
        return Cells(arrays, np.arange(line, line + len(table)))
