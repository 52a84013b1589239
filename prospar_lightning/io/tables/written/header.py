"""The second step: finding names for a block of numbers. A line gives them only on good evidence."""

import re
from typing import NamedTuple

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import WHITE_SPACE
from prospar_lightning.io.tables.numbers import is_missing, is_number, is_value
from prospar_lightning.io.tables.written.block import NumberBlock, Record
from prospar_lightning.io.tables.written.splitting import split

_SYMBOL = (
    r"(?:[nµμumcdhkMG]?(?:m|s|g|N|Pa|K|J|W|V|A|Hz|L|l|mol|bar|rad|eV|S|T|C|F|Ω|Wh|Nm)|°[CF]?"
    r"|deg(?:rees?|[CFKT])?|%|ppm|ppb|rpm|psi|ft|in|lbf?|min|h|hr|sec|days?|yr|dB|kt|1)(?:\^?-?[1-4²³])?"
)
# USGS gives widths and types, such as 12n, in place of units.
_UNIT = re.compile(rf"|-+|\d+[sdnSDN]|\[.*\]|\(.*\)|{_SYMBOL}(?:[/*·. ]{_SYMBOL})*")
_LEADING_LABEL = re.compile(r"(?i)^\s*(?:data|columns?|fields?|variables?|names?|header)\s*[:=]\s*")
_WORD_WITH_UNIT = re.compile(r"(?:\"[^\"]*\"|\S+)(?:\s+(?:\([^()]*\)|\[[^\[\]]*\])(?!\S))?")
_JOINING_WORDS = re.compile("by|of|the|for|with|from|and|is|are|was|were|using|on|in|at|to")


class Header(NamedTuple):
    line: int
    names: list[str]

    @property
    def next_line(self) -> int:
        return Record(self.line, self.names).next_line


class Finder(NamedTuple):
    block: NumberBlock
    delimiter: str
    place: str  # such as "t.csv, line"

    def given(self, record: Record) -> Header:
        """The line that the user named."""
        if names := self._names(record, sure=True):
            return Header(record.line, names)
        count = sum(map(bool, self._cells(record)))
        raise ProSparError(
            f"{self.place} {record.line} has {count} name(s), but the rows have {self.block.width} cells. "
            "Check --data.header_row."
        )

    def find(self) -> Header | None:
        above = self.block.above
        found = [(record, names) for record in above if (names := self._names(record, sure=False))]
        plain = [Header(record.line, names) for record, names in found if not record.is_comment]
        if not plain and (numbers := self._numbers_as_names(bool(found))):
            return numbers
        if plain:
            return self._of_plain_lines(plain)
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
                f"{self.block.width}. Mend it or, if it is only a title, give --data.header_row 0."
            )
        return self._of_comments([Header(record.line, names) for record, names in found])

    def told_apart(self, header: Header) -> list[str]:
        """Names that repeat take the name of their group, from a cell above that may span several."""
        above = next((record.cells for record in self.block.above if record.next_line == header.line), [])
        groups = [next(filter(None, above[i::-1]), "") for i in range(len(above))]
        pairs = zip(groups, header.names, strict=False)
        names = [
            f"{group} {name}".strip() if name and header.names.count(name) > 1 else name
            for group, name in pairs
        ]
        return names if len(names) == len(header.names) and self.delimiter != WHITE_SPACE else header.names

    def _two(self, first: Header, second: Header) -> ProSparError:
        return ProSparError(
            f"{self.place}s {first.line} and {second.line} could each be the header. Name the right one with "
            "--data.header_row."
        )

    def _of_plain_lines(self, found: list[Header]) -> Header:
        # A line of mostly numbers holds settings, such as a station's position.
        found = _without_units([h for h in found if 2 * sum(map(is_value, h.names)) <= len(h.names)] or found)
        # A short title can pass for R's header, but not beside a header of full width.
        *earlier, last = [header for header in found if header.names[0]] or found
        grouped = len(set(last.names)) < len(last.names)
        if earlier and earlier[-1].next_line == last.line and not (grouped or self._is_title(earlier[-1])):
            raise self._two(earlier[-1], last)
        return last

    def _is_title(self, header: Header) -> bool:
        return self.delimiter == WHITE_SPACE and (_is_prose(header.names) or _is_sentence(header.names))

    def _of_comments(self, found: list[Header]) -> Header | None:
        """NumPy and gnuplot put the names in the last comment. But any remark may have as many words."""
        if not found or all(_is_prose(header.names) for header in found):
            return None
        *earlier, last = _without_units(found)
        rival = next((header for header in reversed(earlier) if not _is_prose(header.names)), None)
        if rival and rival.names != last.names:
            adjacent = rival.next_line == last.line
            if (
                _is_prose(last.names)
                or adjacent
                and (_is_sentence(last.names) or not _is_sentence(rival.names))
            ):
                raise self._two(rival, last)
        further = sum(
            record.line > last.line and not all(map(_UNIT.fullmatch, self._cells(record)))
            for record in self.block.above
        )
        return None if _is_prose(last.names) or further and _is_sentence(last.names) else last

    def _cells(self, record: Record) -> list[str]:
        """Without a comment's mark, unless that is part of the first name."""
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
        """The first way to read the line that gives a name for each column."""
        cells = self._cells(record)
        recut = self._recut(record)
        for cut in [*recut, cells] if self.delimiter == WHITE_SPACE else [cells, *recut]:
            names = self._padded(cut, record, sure)
            if names and (sure or _could_be_names(names, record, self.delimiter)):
                return names
        return None

    def _recut(self, record: Record) -> list[list[str]]:
        """Names are often separated otherwise than the numbers are, and have spaces and units in them."""
        if not record.text or not record.is_comment and self.delimiter != WHITE_SPACE:
            return []
        text = _LEADING_LABEL.sub(
            "", record.text.strip().lstrip("#%/! ") if record.is_comment else record.text
        ).strip()
        cuts = [re.split(mark, text) for mark in (r"\s*[,;]\s*(?![^(\[]*[)\]])", r"\s*\t\s*", r"\s{2,}")]
        cuts += [
            _WORD_WITH_UNIT.findall(text),
            split(text, WHITE_SPACE),
            re.sub(r"(?<!\S)\(|\)(?!\S)", " ", text).split(),
        ]
        return [[name.strip('"') for name in names] for names in cuts if len(names) == self.block.width]

    def _padded(self, names: list[str], record: Record, sure: bool) -> list[str] | None:
        """As many as the block is wide, or more.

        Only empty columns, and a first one of row names, may lack one.
        """
        rows, width = [row.cells for row in self.block.rows], self.block.width
        filled = [i for i in range(width) if any(cells[i] for cells in rows[-50:])]
        if len(names) == width - 1 and width - 1 in filled:
            labels = [cells[0] for cells in rows]
            counted = len(set(labels)) == len(labels) and all(
                label.isdigit() or not is_number(label) for label in labels
            )
            # R writes no name over its row names.
            by_r = counted and all(names) and not record.is_comment and not any(map(is_number, names))
            return (
                ["", *names]
                if by_r and (sure or '"' in record.text or not (_is_prose(names) or _is_sentence(names)))
                else None
            )
        if (
            any(names[width:])
            or len(names) <= max(filled, default=0)
            or not sure
            and not all(names[i] for i in filled[1:] if i in self.block.numeric)
        ):
            return None
        return names + [""] * (width - len(names))

    @np.errstate(over="ignore", invalid="ignore")
    def _numbers_as_names(self, rivalled: bool) -> Header | None:
        """Years, wavelengths, or pandas' 0, 1, 2, …: a first row that rises, and is unlike the rest."""
        first, *rows = self.block.rows
        places = [i for i in self.block.numeric if is_number(first.cells[i])]
        if rivalled or len(places) < 2 or not rows or first.line > min(row.line for row in self.block.rows):
            return None
        own, *others = (np.array([_number(row.cells[i]) for i in places]) for row in [first, *rows[:200]])
        low, high, steps = np.fmin.reduce(others), np.fmax.reduce(others), np.diff(own)
        enough, whole = len(others) >= 5, (np.array(others) % 1 == 0).all(0)
        far = enough and bool(((own < 2 * low - high) | (own > 2 * high - low)).all())
        plainer = all(first.cells[i].lstrip("-").isdigit() for i in places) and not whole.any()
        even = len(places) > 2 and _is_even(own) and not any(map(_is_even, others))
        counting = [first.cells[i] for i in places] == [str(i) for i in range(len(places))]
        worded = (
            any(not is_value(cell) and not is_missing(cell) for cell in first.cells) or first.cells[0] == ""
        )
        if not ((steps > 0).all() or (steps < 0).all()):
            return None
        if counting and (worded or plainer) or worded and (far or even and (plainer or len(places) > 3)):
            return Header(first.line, first.cells)
        if counting or even and (far or enough and (plainer or len(places) > 4)) or far and len(places) > 2:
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
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0))


def _could_be_names(names: list[str], record: Record, delimiter: str) -> bool:
    if not record.is_comment and delimiter != WHITE_SPACE:
        return not all(is_value(name) or not name for name in names)
    setting = any(name == "=" or name.endswith(":") for name in names)
    return not setting and not (any if record.is_comment else all)(map(is_number, names))


def _is_prose(words: list[str]) -> bool:
    return any(map(_JOINING_WORDS.fullmatch, words[1:-1])) or bool(re.fullmatch(r"[a-z]{4,}[.!]", words[-1]))


def _is_sentence(words: list[str]) -> bool:
    """Such as "Wing tunnel results". Names in a row are mostly short, or written alike."""
    return (
        len(words) > 1 and words[0].istitle() and all(re.fullmatch("[a-z]{3,}", word) for word in words[1:])
    )


def _without_units(found: list[Header]) -> list[Header]:
    first, *rest = found
    return [
        first,
        *(header for before, header in zip(found, rest, strict=False) if not _is_units(header, before)),
    ]


def _is_units(header: Header, before: Header) -> bool:
    """Names such as m, g and T look like units too, so bare ones count only straight under other names."""
    bracketed = all(re.fullmatch(r"|-|\[.*\]|\(.*\)", name) for name in header.names)
    bare = before.next_line == header.line and not (_is_prose(before.names) or _is_sentence(before.names))
    units = [name for name in header.names if _UNIT.fullmatch(name)]
    mostly = 2 * len(units) > len(header.names) and any(len(name) > 2 for name in units)
    return bracketed or bare and (mostly or units == header.names)
