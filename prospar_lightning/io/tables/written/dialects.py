"""Text formats with a grammar of their own. Each is told by its first lines, which also give the names."""

import re
from collections.abc import Iterator

from prospar_lightning.io.tables.base import WHITE_SPACE, ReadOptions
from prospar_lightning.io.tables.numbers import is_number
from prospar_lightning.io.tables.written.block import Record
from prospar_lightning.io.tables.written.grammar import Dialect, DialectError, Lines, find, opening
from prospar_lightning.io.tables.written.splitting import split
from prospar_lightning.io.tables.written.tecplot import tecplot

_QUOTED = re.compile(r'"([^"]*)"')
# Such a word and a number stand before the rows of each of a survey's lines.
_SURVEY_LINES = ("Line ", "Tie ", "Trend ", "Base ", "Test ")


def recognize(head: str, options: ReadOptions) -> Dialect | None:
    lines = [line.strip() for line in head.split("\n", 20_000)[:20_000]]
    found = (reader(lines) for reader in (_arff, tecplot, _xvg, _fluent, _lammps_dump, _gslib, _geosoft))
    return next(filter(None, found), None) or _lammps_log(lines, options.sheet)


def _arff(lines: list[str]) -> Dialect | None:
    if not opening(lines, "%").lower().startswith("@relation") or not (data := find(lines, "(?i)@data")):
        return None
    if opening(lines[data:], "%").startswith("{"):
        raise DialectError(f"line {data + 1}: sparse ARFF cannot be read. Save it in the ordinary form.")
    declared = (
        re.match(r"""(?i)@attribute\s+(?:'([^']*)'|"([^"]*)"|([^\s{]+))""", line) for line in lines[:data]
    )
    names = [found[1] or found[2] or found[3] for found in declared if found]
    delimiter = "," if "," in opening(lines[data:], "%") else WHITE_SPACE
    return Dialect("ARFF", names, find(lines, "(?i)@attribute") or data, data + 1, delimiter, ("%",), "'")


def _xvg(lines: list[str]) -> Dialect | None:
    if not re.match(r"@\s*(title|[xy]axis|TYPE|type|s\d|with|version)", opening(lines, "#")):
        return None
    captions = (re.match(r'@\s*(\w+)\s+(?:label|legend)\s+"(.*)"', line) for line in lines)
    labels = {found[1]: found[2] for found in captions if found}
    legends = [text for key, text in labels.items() if re.fullmatch(r"s\d+", key)] or [
        labels.get("yaxis", "y")
    ]
    line = find(lines, "@") or 1
    return Dialect(
        "GROMACS xvg",
        [labels.get("xaxis", "x"), *legends],
        line,
        line,
        asides=("@", "&"),
        names_may_be_short=True,
    )


def _fluent(lines: list[str]) -> Dialect | None:
    line = find(lines[:5], r'\((labels\s+)?"[^"]*"(\s+"[^"]*")+\s*\)$')
    return (
        Dialect("Fluent", _QUOTED.findall(lines[line - 1]), line, line + 1, asides=("(", ")", '"'))
        if line
        else None
    )


def _gslib(lines: list[str]) -> Dialect | None:
    """A title, the number of columns, and a line for each one's name."""
    if len(lines) < 5 or not (count := re.fullmatch(r"(\d{1,4})(\s[\d\s.eE+-]*)?", lines[1])):
        return None
    width = int(count[1])
    names, row = lines[2 : 2 + width], opening(lines[2 + width :], "#").replace(",", " ").split()
    if (
        width < 2
        or len(row) != width
        or not all(map(is_number, row))
        or any(not name or is_number(name.split()[0].rstrip(",")) for name in names)
    ):
        return None
    if all(
        len(name.replace(",", " ").split()) == width and is_number(name.replace(",", " ").split()[-1])
        for name in names
    ):
        return None
    return Dialect("GSLIB", names, 3, 3 + width, "," if "," in lines[2 + width] else WHITE_SPACE)


def _geosoft(lines: list[str]) -> Dialect | None:
    """A survey's XYZ export: comments after a slash, of which the last names the columns."""
    if not re.match(r"/(?![/*]|\S+\s*[\s,;]/)", lines[0]):
        return None
    asides = ("/", *(spell(word) for word in _SURVEY_LINES for spell in (str, str.lower, str.upper)))
    first = next(
        (number for number, line in enumerate(lines, 1) if line and not line.startswith(asides)), None
    )
    if first is None:
        return None
    delimiter = "," if "," in lines[first - 1] else WHITE_SPACE
    row = split(lines[first - 1], delimiter)
    if 2 * sum(map(is_number, row)) < len(row):
        return None
    comments = {
        number: split(line[1:], delimiter) for number, line in enumerate(lines[:first], 1) if line[:1] == "/"
    }
    worded = {number: words for number, words in comments.items() if any(map(str.isalpha, "".join(words)))}
    line = max((number for number, words in worded.items() if len(words) == len(row)), default=1)
    names = comments[line] if line == max(worded, default=0) else []
    return Dialect("Geosoft XYZ", names, line, first, delimiter, asides, names_may_be_short=True)


def _lammps_log(lines: list[str], run: str | None) -> Dialect | None:
    """The thermodynamic output of all runs or, if their columns differ, of the one that is asked for."""
    before = re.compile("Per MPI rank memory|Memory usage per processor")
    starts = [number for number, line in enumerate(lines[:-1], 1) if line[:1] in "PM" and before.match(line)]
    if not starts:
        return None
    if run is not None and (not run.isdigit() or not 0 < int(run) <= len(starts)):
        raise DialectError(
            f"line {starts[0]}: it has {len(starts)} run(s). Give one's number as --data.sheet."
        )
    start = starts[int(run or 1) - 1]
    names = lines[start].split()

    def rows(stream: Lines) -> Iterator[Record]:
        for number, line in stream:
            if not before.match(line) or run and number != start:
                continue
            if next(stream, (0, ""))[1].split() != names:
                raise DialectError(
                    f"line {number + 1}: this run has other columns. Choose one by its number with "
                    "--data.sheet."
                )
            for place, text in stream:
                if text.startswith(("Loop time", "ERROR")):
                    break
                if (cells := text.split()) and is_number(cells[0]):  # warnings come in between
                    yield Record(place, cells)

    return Dialect("LAMMPS log", names, start + 1, start + 2, rows=rows)


def _lammps_dump(lines: list[str]) -> Dialect | None:
    if not lines[0].startswith("ITEM: ") or not (header := find(lines, r"ITEM: (ATOMS|ENTRIES) \S")):
        return None

    def rows(stream: Lines) -> Iterator[Record]:
        item, step = "", "0"
        for number, line in stream:
            if line.startswith("ITEM: "):
                item = line.split()[1]
                if item in ("ATOMS", "ENTRIES") and line.strip() != lines[header - 1]:
                    raise DialectError(f"line {number}: this step has other columns. Remove it.")
            elif item == "TIMESTEP":
                step = line.strip()
            elif item in ("ATOMS", "ENTRIES") and line.strip():
                yield Record(number, [step, *line.split()])

    return Dialect("LAMMPS dump", ["timestep", *lines[header - 1].split()[2:]], header, header + 1, rows=rows)
