"""Reading Tecplot's ASCII format, which is one of those that `dialects.recognize` tries.

A file holds zones of numbers. Each is stored point by point or variable by variable, and may be followed by a
mesh, which is skipped.
"""

import itertools
import math
import re
from collections.abc import Iterator

from prospar_lightning.io.tables.numbers import is_number
from prospar_lightning.io.tables.written.block import Record
from prospar_lightning.io.tables.written.grammar import Dialect, DialectError, Lines, find, opening

# The most numbers in a zone that is stored by variable, since such a zone must be held in memory whole.
MAX_BLOCK_NUMBERS = 20_000_000


def tecplot(lines: list[str]) -> Dialect | None:
    """Recognise an ASCII Tecplot file from its first `lines`, and return None for any other file.

    The result gives the columns' names, and a function that reads the rows.
    """
    if not re.match(r"(?i)(title|variables|filetype)\s*=", opening(lines, "#")):
        return None
    header = find(lines[:200], r"(?i)variables\s*=")
    if header is None:
        return None
    more = itertools.takewhile(lambda line: line.startswith(('"', ",")), lines[header:])
    text = " ".join([lines[header - 1].partition("=")[2], *more])
    names = ["".join(forms) for forms in re.findall(r""""([^"]*)"|'([^']*)'|([^\s,]+)""", text)]
    return Dialect("Tecplot", names, header, header + 1, rows=lambda stream: _rows(stream, len(names)))


def _is_data(line: tuple[int, str]) -> bool:
    """Return whether a numbered line starts with a number, and so is not part of a heading."""
    first = re.split(r"[\s,*]", line[1].strip(), maxsplit=1)[0]
    return is_number(first) or first.lower() == "nan"


def _rows(stream: Lines, width: int) -> Iterator[Record]:
    """Yield a row of `width` cells for each point of each zone in the numbered lines of a Tecplot file.

    Tecplot's geometries and text labels are skipped.
    """
    filled = ((number, text) for number, text in stream if text.strip() and text.lstrip()[0] != "#")
    heading = ""
    line = 1
    for is_data, lines in itertools.groupby(filled, _is_data):
        if not is_data:
            records = list(lines)
            joined = " ".join(text for _, text in records)
            heading = re.sub(r'"[^"]*"', "", joined).upper()
            line = records[-1][0]
        elif "ZONE" in heading or not re.search(r"\b(GEOMETRY|TEXT)\b", heading):
            yield from _zone(lines, heading, width, line)


def _numbers(lines: Lines) -> Iterator[tuple[int, str]]:
    """Yield (line number, text) for each number in a Tecplot file's `lines`.

    A repetition such as 3*0.5 is expanded.
    """
    for number, text in lines:
        for word in text.replace(",", " ").split():
            times, star, value = word.partition("*")
            if star and times.isdigit():
                yield from itertools.repeat((number, value), int(times))
            else:
                yield number, word


def _zone(lines: Lines, heading: str, width: int, line: int) -> Iterator[Record]:
    """Yield a row for each point of one zone of a Tecplot file, whether it is stored by point or by variable.

    Args:
        lines: The zone's lines of numbers.
        heading: The text before those lines, in upper case and without its quoted parts.
        width: The number of variables.
        line: The number of the heading's last line, for messages.
    """
    if re.search("CELLCENTERED|VARSHARELIST|PASSIVEVARLIST|\\bD\\s*=", heading):
        raise DialectError(
            f"line {line}: this zone has values at cell centres, or shares them. Export it by point."
        )
    sizes = {name: int(size) for name, size in re.findall(r"\b(I|J|K|N|NODES)\s*=\s*(\d+)", heading)}
    meshed = re.search(r"=\s*FE", heading) is not None
    nodes = None
    if meshed:
        nodes = sizes.get("NODES") or sizes.get("N") or sizes.get("I")
    if not nodes:
        nodes = math.prod(sizes.get(axis, 1) for axis in "IJK") if "I" in sizes else None
    by_variable = re.search(r"=\s*(FE)?BLOCK", heading) is not None
    if nodes is None and not by_variable:
        yield from (Record(number, text.replace(",", " ").split()) for number, text in lines)
        return
    if nodes is None or (by_variable and nodes * width > MAX_BLOCK_NUMBERS):
        raise DialectError(
            f"line {line}: a BLOCK zone needs its size, and at most {MAX_BLOCK_NUMBERS:,} numbers. "
            "Export it by point."
        )
    numbers = _numbers(lines)
    held = list(itertools.islice(numbers, nodes * width)) if by_variable else []
    for node in range(nodes):
        row = held[node::nodes] if by_variable else list(itertools.islice(numbers, width))
        if len(row) < width:
            raise DialectError(
                f"line {line}: this zone ends before its {nodes:,} points do. Export it again."
            )
        yield Record(row[0][0], [value for _, value in row])
    # In a zone with a mesh, the numbers that remain describe its elements.
    extra = None if meshed else next(numbers, None)
    if extra:
        raise DialectError(
            f"line {extra[0]}: more numbers than the zone's {nodes:,} points have. Correct the zone's size."
        )
