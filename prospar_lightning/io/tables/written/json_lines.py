"""The reader of JSON Lines files, which hold one object for each row. `tables/opening.py` calls it."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import HEAD_ROWS, Cells, ReadOptions, Table
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.written.lines import Text


def is_json_lines(source: Source, start: bytes) -> bool:
    """Return whether a file that begins with the bytes `start` is JSON Lines.

    Raises:
        ProSparError: If the file is a single JSON document, which cannot be read.
    """
    start = start.removeprefix(b"\xef\xbb\xbf").lstrip()
    if re.match(rb"\[\s*(\{|\[\s*[-\d])|\{\s*\n", start) and (
        b"{" in start[:20] or source.name.endswith(".json")
    ):
        raise ProSparError(
            f"{source.name} is one JSON document. Write an object for each run, each on a line of its own."
        )
    return re.match(rb'\{\s*"', start) is not None


def _flat(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the names and values of a JSON object. Nested objects give names with dots, such as a.b."""
    for name, value in content.items():
        yield from _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _cell(value: object) -> str | None:
    """Return a JSON value as the text of a cell, or None for null."""
    return value if value is None or isinstance(value, str) else json.dumps(value)


class JsonLinesTable(Table):
    """A JSON Lines file. Its columns are the keys that occur in its first objects."""

    kind = "JSON Lines"
    unit = "line"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.text = Text(source, options.encoding)
        self.decimal = "."
        head = [run for _, run in islice(self._runs(), HEAD_ROWS)]
        self.names = list(dict.fromkeys(name for run in head for name in run))
        self.check_width(len(self.names))
        for i, name in enumerate(self.names):
            values = [run[name] for run in head if run.get(name) is not None]
            if any(
                isinstance(value, list) and value and isinstance(value[0], int | float) for value in values
            ):
                self.list_columns.add(i)
            self.classify(i, [_cell(value) or "" for value in values])

    def _runs(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each non-empty line's number and its JSON object, with nested keys joined by dots, as a.b."""
        for number, line in self.text.lines():
            try:
                if line.strip():
                    yield number, dict(_flat(json.loads(line)))
            except (ValueError, AttributeError, RecursionError):
                raise ProSparError(
                    f"{self.path}, line {number} is not a whole JSON object. Correct or remove it."
                ) from None

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        """Yield the given columns in blocks, as text. A key that an object lacks gives a null."""
        runs = self._runs()
        while block := list(islice(runs, min(self.block_rows, 8192))):
            arrays = [
                pa.array([_cell(run.get(self.names[i])) for _, run in block], pa.string()) for i in columns
            ]
            yield Cells(arrays, np.array([number for number, _ in block]))
