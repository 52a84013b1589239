"""Finding the line that names the columns of a table of numbers, in a text file or a sheet.

This is the second step of `grid.CellTable.study`. A line is taken for the header only on good evidence. If a
file can be read in two ways, an error asks the user for --data.header_row.
"""

import re
from typing import NamedTuple

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import WHITE_SPACE
from prospar_lightning.io.tables.numbers import is_missing, is_number, is_value
from prospar_lightning.io.tables.written.block import NumberBlock, Record
from prospar_lightning.io.tables.written.splitting import split

# The symbol of one unit, with any prefix and power, such as kPa or m^2.
_SYMBOL = (
    r"(?:[nµμumcdhkMG]?(?:m|s|g|N|Pa|K|J|W|V|A|Hz|L|l|mol|bar|rad|eV|S|T|C|F|Ω|Wh|Nm)|°[CF]?"
    r"|deg(?:rees?|[CFKT])?|%|ppm|ppb|rpm|psi|ft|in|lbf?|min|h|hr|sec|days?|yr|dB|kt|1)(?:\^?-?[1-4²³])?"
)
# A cell of a row of units. Files of the US Geological Survey give widths and types there, such as 12n.
_UNIT = re.compile(rf"|-+|\d+[sdnSDN]|\[.*\]|\(.*\)|{_SYMBOL}(?:[/*·. ]{_SYMBOL})*")
# A label that introduces the names, such as "Columns:".
_LEADING_LABEL = re.compile(r"(?i)^\s*(?:data|columns?|fields?|variables?|names?|header)\s*[:=]\s*")
# A word or a quoted name, with any unit in brackets after it, such as "speed (m/s)".
_WORD_WITH_UNIT = re.compile(r"(?:\"[^\"]*\"|\S+)(?:\s+(?:\([^()]*\)|\[[^\[\]]*\])(?!\S))?")
# Small words that suggest that a line is prose, and not a list of names.
_JOINING_WORDS = re.compile("by|of|the|for|with|from|and|is|are|was|were|using|on|in|at|to")


class Header(NamedTuple):
    """A line that may be the table's header, and the column names that it gives."""

    line: int
    names: list[str]

    @property
    def next_line(self) -> int:
        """The number of the line after the header, whose quoted names may hold line breaks."""
        return Record(self.line, self.names).next_line


class Finder(NamedTuple):
    """A search for a table's header, among the lines above its rows of numbers in a text file or a sheet."""

    block: NumberBlock
    delimiter: str
    place: str  # the words before a line's number in a message, such as "t.csv, line"

    def given(self, record: Record) -> Header:
        """Read the column names from `record`, the line that the user named with --data.header_row.

        Raises an error if that line does not have a name for each column.
        """
        names = self._names(record, sure=True)
        if names:
            return Header(record.line, names)
        count = sum(map(bool, self._cells(record)))
        raise ProSparError(
            f"{self.place} {record.line} has {count} name(s), but the rows have {self.block.width} cells. "
            "Check --data.header_row."
        )

    def find(self) -> Header | None:
        """Find the line that names the table's columns, and return None if the table has no header.

        An ordinary line of names is preferred to a comment. A first row of numbers, such as years, is
        considered only if no line above the data gives names. Raises an error if the header is ambiguous.
        """
        above = self.block.above
        found = []
        plain = []
        for record in above:
            names = self._names(record, sure=False)
            if names:
                header = Header(record.line, names)
                found.append(header)
                if not record.is_comment:
                    plain.append(header)
        if plain:
            return self._of_plain_lines(plain)
        numbers = self._numbers_as_names(bool(found))
        if numbers:
            return numbers
        last = next((record for record in reversed(above) if not record.is_comment), None)
        if (
            last
            and last is above[-1]
            and last.next_line == self.block.rows[0].line
            and sum(map(bool, last.cells)) > 1
            and not found
        ):
            raise ProSparError(
                f"{self.place} {last.line}: {sum(map(bool, last.cells))} cells, but the rows below have "
                f"{self.block.width}. Correct that line or, if it is only a title, give --data.header_row 0."
            )
        return self._of_comments(found)

    def distinct_names(self, header: Header) -> list[str]:
        """Return the header's names, with each repeated name prefixed by the name of its group of columns.

        A group's name is in the line above the header, in a cell that may span several columns.
        """
        above = next((record.cells for record in self.block.above if record.next_line == header.line), [])
        groups = [next(filter(None, above[i::-1]), "") for i in range(len(above))]
        pairs = zip(groups, header.names, strict=False)
        names = [
            f"{group} {name}".strip() if name and header.names.count(name) > 1 else name
            for group, name in pairs
        ]
        return names if len(names) == len(header.names) and self.delimiter != WHITE_SPACE else header.names

    def _ambiguity_error(self, first: Header, second: Header) -> ProSparError:
        return ProSparError(
            f"{self.place}s {first.line} and {second.line} could each be the header. Name the right one with "
            "--data.header_row."
        )

    def _of_plain_lines(self, found: list[Header]) -> Header:
        """Choose the table's header among `found`, the non-comment lines that could name its columns.

        It is usually the last of them. Raises an error if two adjacent lines are equally likely.
        """
        # A line of mostly numbers holds settings, such as a station's position.
        found = _without_units([h for h in found if 2 * sum(map(is_value, h.names)) <= len(h.names)] or found)
        # A short title can pass for a header that R wrote, whose first name is empty. So a header of full
        # width is preferred.
        *earlier, last = [header for header in found if header.names[0]] or found
        grouped = len(set(last.names)) < len(last.names)
        if earlier and earlier[-1].next_line == last.line and not (grouped or self._is_title(earlier[-1])):
            raise self._ambiguity_error(earlier[-1], last)
        return last

    def _is_title(self, header: Header) -> bool:
        """Return whether a line that could be the header reads as a title, and not as column names."""
        return self.delimiter == WHITE_SPACE and (_is_prose(header.names) or _is_sentence(header.names))

    def _of_comments(self, found: list[Header]) -> Header | None:
        """Choose the table's header among `found`, the comment lines that have a word for each column.

        Returns None if they read as remarks, and raises an error if two are equally likely.

        NumPy and gnuplot put the names in the last comment. But any remark may happen to have as many words
        as the table has columns.
        """
        if not found or all(_is_prose(header.names) for header in found):
            return None
        *earlier, last = _without_units(found)
        rival = next((header for header in reversed(earlier) if not _is_prose(header.names)), None)
        if rival and rival.names != last.names:
            adjacent = rival.next_line == last.line
            rival_is_title = _is_sentence(rival.names) and not _is_sentence(last.names)
            if _is_prose(last.names) or (adjacent and not rival_is_title):
                raise self._ambiguity_error(rival, last)
        later_remarks = sum(
            record.line > last.line and not all(map(_UNIT.fullmatch, self._cells(record)))
            for record in self.block.above
        )
        if _is_prose(last.names) or (later_remarks and _is_sentence(last.names)):
            return None
        return last

    def _cells(self, record: Record) -> list[str]:
        """Return a record's cells without its comment mark, unless that is in a name, as in "# of runs"."""
        if not record.is_comment or not record.text:
            return record.cells
        first, *rest = record.cells
        alone = sum(other.is_comment for other in self.block.above) == 1
        if (
            self.delimiter != WHITE_SPACE
            and rest
            and (first == "#" or re.match(r"# ?of ", first) or alone and re.match(r"% ?\w{3}|%$", first))
        ):
            return record.cells if len(record.cells) <= self.block.width else rest
        bare = first.lstrip("#%/! ").strip('"')
        return [bare, *rest] if bare or self.delimiter != WHITE_SPACE else rest

    def _names(self, record: Record, sure: bool) -> list[str] | None:
        """Split a line into a name for each of the table's columns, or return None if that fails.

        Several ways of splitting the line are tried, and the first that fits is taken. `sure` means that the
        user named this line as the header, so its cells need not look like names.
        """
        cells = self._cells(record)
        recut = self._recut(record)
        for cut in [*recut, cells] if self.delimiter == WHITE_SPACE else [cells, *recut]:
            names = self._padded(cut, record, sure)
            if names and (sure or _could_be_names(names, record, self.delimiter)):
                return names
        return None

    def _recut(self, record: Record) -> list[list[str]]:
        """Split a possible header line in other ways than at the table's delimiter.

        Returns each resulting list of names that has one name for each column.

        Names are often separated differently from the numbers, and may have spaces and units in them.
        """
        if not record.text or not record.is_comment and self.delimiter != WHITE_SPACE:
            return []
        text = record.text.strip().lstrip("#%/! ") if record.is_comment else record.text
        text = _LEADING_LABEL.sub("", text).strip()
        cuts = [re.split(mark, text) for mark in (r"\s*[,;]\s*(?![^(\[]*[)\]])", r"\s*\t\s*", r"\s{2,}")]
        cuts += [
            _WORD_WITH_UNIT.findall(text),
            split(text, WHITE_SPACE),
            re.sub(r"(?<!\S)\(|\)(?!\S)", " ", text).split(),
        ]
        return [[name.strip('"') for name in names] for names in cuts if len(names) == self.block.width]

    def _padded(self, names: list[str], record: Record, sure: bool) -> list[str] | None:
        """Fill up the `names` read from the possible header line `record` with "", to one for each column.

        Returns None if the names do not fit the table: only empty columns, and a first column of row names,
        may lack a name. `sure` means that the user named this line as the header, which relaxes the checks.
        """
        rows = [row.cells for row in self.block.rows]
        width = self.block.width
        filled = [i for i in range(width) if any(cells[i] for cells in rows[-50:])]
        if len(names) == width - 1 and width - 1 in filled:
            labels = [cells[0] for cells in rows]
            are_row_names = len(set(labels)) == len(labels) and all(
                label.isdigit() or not is_number(label) for label in labels
            )
            # R writes no name over its row names.
            by_r = are_row_names and all(names) and not record.is_comment and not any(map(is_number, names))
            if by_r and (sure or '"' in record.text or not (_is_prose(names) or _is_sentence(names))):
                return ["", *names]
            return None
        if any(names[width:]) or len(names) <= max(filled, default=0):
            return None
        if not sure and not all(names[i] for i in filled[1:] if i in self.block.numeric):
            return None
        return names + [""] * (width - len(names))

    @np.errstate(over="ignore", invalid="ignore")
    def _numbers_as_names(self, rivalled: bool) -> Header | None:
        """Return the table's first row of numbers as its header if they are column names, or else None.

        Such names may be years, wavelengths, or pandas' 0, 1, 2, and so on. They rise or fall steadily, and
        are unlike the rows below. `rivalled` says that a line above the block gives names, which rules
        this out.

        Raises:
            ProSparError: If the row could as well be data.
        """
        first, *rows = self.block.rows
        places = [i for i in self.block.numeric if is_number(first.cells[i])]
        if rivalled or len(places) < 2 or not rows or first.line > min(row.line for row in self.block.rows):
            return None
        own, *others = (np.array([_number(row.cells[i]) for i in places]) for row in [first, *rows[:200]])
        low = np.fmin.reduce(others)
        high = np.fmax.reduce(others)
        steps = np.diff(own)
        enough_rows = len(others) >= 5
        whole_columns = (np.array(others) % 1 == 0).all(0)

        # Each of these is evidence that the first row is unlike the others.
        far = enough_rows and bool(((own < 2 * low - high) | (own > 2 * high - low)).all())
        alone_whole = all(first.cells[i].lstrip("-").isdigit() for i in places) and not whole_columns.any()
        alone_even = len(places) > 2 and _is_even(own) and not any(map(_is_even, others))
        counting = [first.cells[i] for i in places] == [str(i) for i in range(len(places))]
        has_words = (
            any(not is_value(cell) and not is_missing(cell) for cell in first.cells) or first.cells[0] == ""
        )

        if not ((steps > 0).all() or (steps < 0).all()):
            return None
        if counting and (has_words or alone_whole):
            return Header(first.line, first.cells)
        if has_words and (far or (alone_even and (alone_whole or len(places) > 3))):
            return Header(first.line, first.cells)
        suspiciously_even = alone_even and (far or (enough_rows and (alone_whole or len(places) > 4)))
        if counting or suspiciously_even or (far and len(places) > 2):
            raise ProSparError(
                f"{self.place} {first.line}: {', '.join(first.cells[:3])}… could be names or data. "
                f"Give --data.header_row {first.line} or --data.header_row 0."
            )
        return None


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _is_even(values: np.ndarray) -> bool:
    """Return whether the values are evenly spaced, to within 1% of a step."""
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0))


def _could_be_names(names: list[str], record: Record, delimiter: str) -> bool:
    """Return whether the `names` split from the line `record` could be a table's column names.

    They could not if they are numbers, or if the line states a setting, as "steps = 100" does.
    """
    if not record.is_comment and delimiter != WHITE_SPACE:
        return not all(is_value(name) or not name for name in names)
    setting = any(name == "=" or name.endswith(":") for name in names)
    if setting:
        return False
    if record.is_comment:
        return not any(map(is_number, names))
    return not all(map(is_number, names))


def _is_prose(words: list[str]) -> bool:
    """Return whether words read as prose: they have a word such as "of" inside, or end as a sentence does."""
    return any(map(_JOINING_WORDS.fullmatch, words[1:-1])) or bool(re.fullmatch(r"[a-z]{4,}[.!]", words[-1]))


def _is_sentence(words: list[str]) -> bool:
    """Return whether words are capitalised as a sentence is, such as "Wing tunnel results".

    The names in a header are mostly short, or all written alike.
    """
    return (
        len(words) > 1 and words[0].istitle() and all(re.fullmatch("[a-z]{3,}", word) for word in words[1:])
    )


def _without_units(found: list[Header]) -> list[Header]:
    """Return the possible header lines `found`, without those that give units. The first is always kept."""
    first, *rest = found
    return [
        first,
        *(header for before, header in zip(found, rest, strict=False) if not _is_units(header, before)),
    ]


def _is_units(header: Header, before: Header) -> bool:
    """Return whether a possible header line, `header`, only gives units for the names in the line `before`.

    Names such as m, g and T look like units too, so units without brackets count only directly under other
    names.
    """
    bracketed = all(re.fullmatch(r"|-|\[.*\]|\(.*\)", name) for name in header.names)
    adjacent = before.next_line == header.line
    under_names = adjacent and not (_is_prose(before.names) or _is_sentence(before.names))
    units = [name for name in header.names if _UNIT.fullmatch(name)]
    mostly = 2 * len(units) > len(header.names) and any(len(name) > 2 for name in units)
    return bracketed or (under_names and (mostly or units == header.names))
