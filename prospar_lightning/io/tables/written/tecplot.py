"""Tecplot's ASCII format: zones of numbers, by point or by variable, perhaps followed by a mesh."""

import itertools
import math
import re
from collections.abc import Iterator

from prospar_lightning.io.tables.numbers import is_number
from prospar_lightning.io.tables.written.block import Record
from prospar_lightning.io.tables.written.grammar import Dialect, DialectError, Lines, find, opening

# A zone that is stored by variable must be held whole.
MAX_BLOCK_NUMBERS = 20_000_000


def tecplot(lines: list[str]) -> Dialect | None:
    header = (
        find(lines[:200], r"(?i)variables\s*=")
        if re.match(r"(?i)(title|variables|filetype)\s*=", opening(lines, "#"))
        else None
    )
    if header is None:
        return None
    more = itertools.takewhile(lambda line: line.startswith(('"', ",")), lines[header:])
    text = " ".join([lines[header - 1].partition("=")[2], *more])
    names = ["".join(forms) for forms in re.findall(r""""([^"]*)"|'([^']*)'|([^\s,]+)""", text)]
    return Dialect("Tecplot", names, header, header + 1, rows=lambda stream: _rows(stream, len(names)))


def _is_data(line: tuple[int, str]) -> bool:
    first = re.split(r"[\s,*]", line[1].strip(), maxsplit=1)[0]
    return is_number(first) or first.lower() == "nan"


def _rows(stream: Lines, width: int) -> Iterator[Record]:
    filled, about, line = (
        ((number, text) for number, text in stream if text.strip() and text.lstrip()[0] != "#"),
        "",
        1,
    )
    for is_data, lines in itertools.groupby(filled, _is_data):
        if not is_data:
            records = list(lines)
            about, line = (
                re.sub(r'"[^"]*"', "", " ".join(text for _, text in records)).upper(),
                records[-1][0],
            )
        elif "ZONE" in about or not re.search(r"\b(GEOMETRY|TEXT)\b", about):
            yield from _zone(lines, about, width, line)


def _numbers(lines: Lines) -> Iterator[tuple[int, str]]:
    for number, text in lines:
        for word in text.replace(",", " ").split():
            times, star, value = word.partition("*")
            yield from (
                itertools.repeat((number, value), int(times))
                if star and times.isdigit()
                else [(number, word)]
            )


def _zone(lines: Lines, about: str, width: int, line: int) -> Iterator[Record]:
    if re.search("CELLCENTERED|VARSHARELIST|PASSIVEVARLIST|\\bD\\s*=", about):
        raise DialectError(
            f"line {line}: this zone has values at cell centres, or shares them. Export it by point."
        )
    sizes = {name: int(size) for name, size in re.findall(r"\b(I|J|K|N|NODES)\s*=\s*(\d+)", about)}
    meshed = re.search(r"=\s*FE", about) is not None
    nodes = sizes.get("NODES") or sizes.get("N") or sizes.get("I") if meshed else None
    nodes = nodes or (math.prod(sizes.get(axis, 1) for axis in "IJK") if "I" in sizes else None)
    by_variable = re.search(r"=\s*(FE)?BLOCK", about) is not None
    if nodes is None and not by_variable:
        yield from (Record(number, text.replace(",", " ").split()) for number, text in lines)
        return
    if nodes is None or by_variable and nodes * width > MAX_BLOCK_NUMBERS:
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
    if not meshed and (extra := next(numbers, None)):
        raise DialectError(
            f"line {extra[0]}: more numbers than the zone's {nodes:,} points have. Mend its size."
        )
