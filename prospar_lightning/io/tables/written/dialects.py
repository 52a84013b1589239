"""Recognising text formats that have a grammar of their own, such as ARFF, GSLIB and LAMMPS logs.

`text.TextTable` calls `recognize`. Each format has a function here that takes the file's first lines, and
returns a `Dialect` with the columns' names, or None if the file is not in that format.
"""

import re
from collections.abc import Iterator

from prospar_lightning.io.tables.base import WHITE_SPACE, ReadOptions
from prospar_lightning.io.tables.numbers import is_number
from prospar_lightning.io.tables.written.block import Record
from prospar_lightning.io.tables.written.grammar import Dialect, DialectError, Lines, find, opening
from prospar_lightning.io.tables.written.splitting import split
from prospar_lightning.io.tables.written.tecplot import tecplot

# Text in double quotes.
_QUOTED = re.compile(r'"([^"]*)"')
# In a Geosoft file, one of these words and a number stand before the rows of each survey line.
_SURVEY_LINES = ("Line ", "Tie ", "Trend ", "Base ", "Test ")


def recognize(head: str, options: ReadOptions) -> Dialect | None:
    """Recognise a text format with a grammar of its own, such as ARFF or Tecplot, from a file's start.

    `head` is the first part of the file's text. Returns a `Dialect`, which gives the columns' names and says
    how to read the rows, or None if the file is in none of these formats.
    """
    lines = [line.strip() for line in head.split("\n", 20_000)[:20_000]]
    found = (reader(lines) for reader in (_arff, tecplot, _xvg, _fluent, _lammps_dump, _gslib, _geosoft))
    return next(filter(None, found), None) or _lammps_log(lines, options.sheet)


def _arff(lines: list[str]) -> Dialect | None:
    """Recognise Weka's ARFF, in which @attribute lines name the columns and the rows follow @data."""
    if not opening(lines, "%").lower().startswith("@relation"):
        return None
    data = find(lines, "(?i)@data")
    if not data:
        return None
    first_row = opening(lines[data:], "%")
    if first_row.startswith("{"):
        raise DialectError(f"line {data + 1}: sparse ARFF cannot be read. Save it in the ordinary form.")
    declared = (
        re.match(r"""(?i)@attribute\s+(?:'([^']*)'|"([^"]*)"|([^\s{]+))""", line) for line in lines[:data]
    )
    names = [found[1] or found[2] or found[3] for found in declared if found]
    delimiter = "," if "," in first_row else WHITE_SPACE
    header_line = find(lines, "(?i)@attribute") or data
    return Dialect("ARFF", names, header_line, data + 1, delimiter, asides=("%",), quote="'")


def _xvg(lines: list[str]) -> Dialect | None:
    """Recognise a GROMACS xvg file, whose columns are named by its axis labels and legends."""
    if not re.match(r"@\s*(title|[xy]axis|TYPE|type|s\d|with|version)", opening(lines, "#")):
        return None
    captions = (re.match(r'@\s*(\w+)\s+(?:label|legend)\s+"(.*)"', line) for line in lines)
    labels = {found[1]: found[2] for found in captions if found}
    legends = [text for key, text in labels.items() if re.fullmatch(r"s\d+", key)]
    if not legends:
        legends = [labels.get("yaxis", "y")]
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
    """Recognise the output of Ansys Fluent, whose names are quoted inside one pair of parentheses."""
    line = find(lines[:5], r'\((labels\s+)?"[^"]*"(\s+"[^"]*")+\s*\)$')
    if not line:
        return None
    return Dialect("Fluent", _QUOTED.findall(lines[line - 1]), line, line + 1, asides=("(", ")", '"'))


def _gslib(lines: list[str]) -> Dialect | None:
    """Recognise a GSLIB file: a title, the number of columns, and a line for each column's name."""
    if len(lines) < 5:
        return None
    count = re.fullmatch(r"(\d{1,4})(\s[\d\s.eE+-]*)?", lines[1])
    if not count:
        return None
    width = int(count[1])
    names = lines[2 : 2 + width]
    row = opening(lines[2 + width :], "#").replace(",", " ").split()
    if (
        width < 2
        or len(row) != width
        or not all(map(is_number, row))
        or any(not name or is_number(name.split()[0].rstrip(",")) for name in names)
    ):
        return None
    # Lines that are as wide as a row, and end in a number, are labelled rows and not names.
    if all(
        len(name.replace(",", " ").split()) == width and is_number(name.replace(",", " ").split()[-1])
        for name in names
    ):
        return None
    return Dialect("GSLIB", names, 3, 3 + width, "," if "," in lines[2 + width] else WHITE_SPACE)


def _geosoft(lines: list[str]) -> Dialect | None:
    """Recognise a Geosoft XYZ file, whose comments start with a slash. The last comment names the columns."""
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
    """Recognise a LAMMPS log, whose table is the thermodynamic output of its runs.

    `run` is the value of --data.sheet: the number of the one run to read. Without it all runs are read, and
    they must have the same columns.
    """
    before = re.compile("Per MPI rank memory|Memory usage per processor")
    starts = [number for number, line in enumerate(lines[:-1], 1) if line[:1] in "PM" and before.match(line)]
    if not starts:
        return None
    if run is not None and (not run.isdigit() or not 0 < int(run) <= len(starts)):
        raise DialectError(
            f"line {starts[0]}: it has {len(starts)} run(s). Give the number of one of them as --data.sheet."
        )
    start = starts[int(run or 1) - 1]
    names = lines[start].split()

    def rows(stream: Lines) -> Iterator[Record]:
        """Yield the rows of thermodynamic output in a LAMMPS log, for all runs or the one in --data.sheet."""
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
                cells = text.split()
                if cells and is_number(cells[0]):  # Warnings may come between the rows.
                    yield Record(place, cells)

    return Dialect("LAMMPS log", names, start + 1, start + 2, rows=rows)


def _lammps_dump(lines: list[str]) -> Dialect | None:
    """Recognise a LAMMPS dump, whose table has a row for each atom or entry at each time step."""
    if not lines[0].startswith("ITEM: "):
        return None
    header = find(lines, r"ITEM: (ATOMS|ENTRIES) \S")
    if not header:
        return None

    def rows(stream: Lines) -> Iterator[Record]:
        """Yield a row for each atom or entry in a LAMMPS dump, with its time step as the first cell."""
        item = ""
        step = "0"
        for number, line in stream:
            if line.startswith("ITEM: "):
                item = line.split()[1]
                if item in ("ATOMS", "ENTRIES") and line.strip() != lines[header - 1]:
                    raise DialectError(f"line {number}: this step has other columns. Remove it.")
            elif item == "TIMESTEP":
                step = line.strip()
            elif item in ("ATOMS", "ENTRIES") and line.strip():
                yield Record(number, [step, *line.split()])

    names = ["timestep", *lines[header - 1].split()[2:]]
    return Dialect("LAMMPS dump", names, header, header + 1, rows=rows)
