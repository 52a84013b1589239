"""The grid of query points that `prospar predict --grid` describes, as a table computed on demand.

`surrogate/predictions.py` calls `open_grid`, and then reads the result like any other table of query points.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io import crs
from prospar_lightning.io.columns import Columns, listing, locate, matches
from prospar_lightning.io.meanings import DAY
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.dates import EPOCH, to_seconds
from prospar_lightning.io.tables.opening import open_table
from prospar_lightning.io.tables.reader import names_for_model
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.fields import FieldTable
from prospar_lightning.io.tables.stored.rasters import GRID_MAPPING
from prospar_lightning.io.tables.stored.variables import Box, Opener, Variable

# The value of --grid that messages show as an example.
EXAMPLE = "'x=0..5000:25,y=0..3000:25,depth=10'"
# The largest grid that is accepted. This many cells take some hours to predict, and 32 GB to store.
MOST_CELLS = 10**9
# The units in which the step between dates may be given, in seconds.
_SECONDS = {"d": DAY, "h": 3600, "min": 60, "s": 1}
# The name of a placeholder variable, which gives the grid its shape and has no values.
_CELLS = "the grid"


def files_of(text: str | None) -> list[str]:
    """Return a list with the raster file that the `text` of --grid names, or [] if it names none."""
    if not text:
        return []
    if Path(text).exists():
        return [text]
    first = text.partition(",")[0].strip()
    return [first] if Path(first).exists() or "=" not in first else []


def open_grid(text: str, columns: Columns, options: ReadOptions) -> FieldTable:
    """Parse the `text` of --grid, and return a table with a row of inputs for each cell of that grid.

    The text gives ranges of inputs or a raster file, and a fixed value for each other input of the model, as
    in "x=0..5000:25,y=0..3000:25,depth=10" or "dem.tif,depth=10".
    """
    files = files_of(text)
    settings = _settings(text.strip().removeprefix("".join(files)), columns)
    table = (
        _on_raster(files[0], settings, columns, options) if files else _regular(settings, columns, options)
    )
    if (table.rows or 0) > MOST_CELLS:
        raise _too_large(table.rows or 0)
    names = names_for_model(table, columns, with_target=False)
    missing = [name for name in columns.inputs if not matches(name, names)]
    if missing:
        raise ProSparError(
            f"--grid gives no value for {listing(missing)}. Give each input a range or a fixed value, as in "
            f"{EXAMPLE}."
        )
    return table


def _too_large(cells: float) -> ProSparError:
    return ProSparError(
        f"--grid has {cells:.3g} cells, and the limit is {MOST_CELLS:,}. Check its units, and take larger "
        "steps or a smaller region."
    )


def _settings(text: str, columns: Columns) -> dict[str, str]:
    """Split the name=value pairs of --grid into the text of each value, by the model's name for the input."""
    settings: dict[str, str] = {}
    # A name may hold commas, so a part runs from a comma to the first comma after its equals sign.
    parts = re.findall(r"([^=]*)=([^,]*),?|([^=]+)", text.strip(", "))
    for name, value, rest in parts:
        if rest or not name.strip() or not value.strip():
            raise ProSparError(f"--grid has {(rest or f'{name}={value}').strip()!r}. Write it as {EXAMPLE}.")
        own = columns.inputs[locate([name.strip()], columns.inputs, "--grid: the model")[0]]
        if own in settings:
            raise ProSparError(f"--grid names {own!r} twice. Leave one out.")
        settings[own] = value.strip()
    return settings


def _variable(name: str, text: str, columns: Columns) -> Variable:
    """Parse the `text` that --grid gives for the input `name` into an axis of the grid, or a constant.

    A range with a step, as 0..5000:25, or several categories, as a|b, give an axis. One value gives a
    constant.
    """
    if name in columns.levels:
        categories = np.array([category.strip() for category in text.split("|")])
        if len(categories) == 1:
            return Variable.constant(name, text)
        return Variable(name, categories.shape, categories.dtype, categories.__getitem__, (name,))
    is_date = name in columns.dates
    attributes = {"units": EPOCH} if is_date else {}
    try:
        if ".." not in text:
            return Variable.constant(name, _number(text, is_date), attributes)
        ends, _, step_text = text.rpartition(":")
        first, last = (_number(end, is_date) for end in ends.split(".."))
        unit = re.sub(r".*[\d.\s]", "", step_text) if is_date else ""
        step = float(step_text.removesuffix(unit)) * (_SECONDS[unit] if is_date else 1)
        if not 0 < step < math.inf:
            raise ValueError
    except (ValueError, KeyError):
        form = (
            "2024-01-01..2024-12-31:7d, with a step in d, h, min or s"
            if is_date
            else "0..5000:25, with a step above 0"
        )
        raise ProSparError(
            f"--grid gives {name!r} as {text!r}. Write one value, or a range such as {form}."
        ) from None
    steps = abs(last - first) / step
    if steps > MOST_CELLS:
        raise _too_large(steps)
    count = math.floor(steps + 1e-9) + 1
    read = partial(_evenly_spaced, first, math.copysign(step, last - first))
    return Variable(name, (count,), np.dtype(float), read, (name,), attributes)


def _number(text: str, is_date: bool) -> float:
    """Parse a number, or a date into seconds. Raises ValueError unless the result is finite."""
    value = float(to_seconds(pa.array([text]))[0][0]) if is_date else float(text)
    if not math.isfinite(value):
        raise ValueError
    return value


def _evenly_spaced(first: float, step: float, box: Box) -> np.ndarray:
    """Return the values `first + step * i` of a grid's axis, for each i in the one slice of `box`."""
    return first + step * np.arange(box[0].start, box[0].stop)


def _regular(settings: dict[str, str], columns: Columns, options: ReadOptions) -> FieldTable:
    """Return a table with a row for each cell of the regular grid that --grid describes.

    `settings` holds the option's text for each input. A range or a list of categories becomes an axis of the
    grid, and a single value is the same in every row.
    """
    variables = {name: _variable(name, text, columns) for name, text in settings.items()}
    ranged = [name for name, variable in variables.items() if variable.shape]
    if not ranged:
        raise ProSparError(f"--grid needs a range for at least one input, as in {EXAMPLE}.")
    place = columns.place or crs.map_inputs(columns.inputs) or ranged[:2]
    attributes = {"coordinates": " ".join(variables)}
    others = []
    if len(place) == 2 and set(place) <= set(variables):
        *of_axes, mapping = crs.as_cf(options.crs or columns.crs)
        for name, own in zip(place, of_axes, strict=True):
            variables[name] = variables[name]._replace(attributes=own | variables[name].attributes)
        if mapping:
            others.append(Variable.constant(GRID_MAPPING, 0, mapping))
            attributes["grid_mapping"] = GRID_MAPPING
    # Maps expect x to change fastest, and then y.
    outer_axes = [name for name in ranged if name not in place]
    map_axes = [name for name in place[::-1] if name in ranged]
    axes = tuple(outer_axes + map_axes)
    shape = tuple(variables[name].shape[0] for name in axes)
    if math.prod(shape) > MOST_CELLS:
        raise _too_large(math.prod(shape))
    cells = Variable(_CELLS, shape, np.dtype(float), _no_values, axes, attributes)
    every = [*variables.values(), *others, cells]
    table = FieldTable(
        Source("--grid", Path()), options, [_CELLS], "a grid", lambda: nullcontext(every), list(variables)
    )
    table.crs = options.crs or columns.crs
    return table


def _no_values(box: Box) -> np.ndarray:
    return np.full([side.stop - side.start for side in box], np.nan)


def _on_raster(path: str, settings: dict[str, str], columns: Columns, options: ReadOptions) -> FieldTable:
    """Return the table of a grid that takes its cells from a raster or another gridded file.

    The file's bands serve as the inputs that have their names. `settings` gives any other input a fixed
    value.
    """
    table = open_table(Path(path), options, columns.names)
    if not isinstance(table, FieldTable):
        raise ProSparError(
            f"--grid {path} is not a raster or a gridded file. To predict at the rows of a table, give it "
            "with --data.predict."
        )
    fixed = [_variable(name, text, columns) for name, text in settings.items()]
    for variable in fixed:
        if variable.shape or matches(variable.name, names_for_model(table, columns, with_target=False)):
            raise ProSparError(
                f"--grid takes its cells from {path}, so {variable.name!r} cannot be given as well, unless "
                f"the file lacks it and it has one fixed value."
            )
    if fixed:
        table.reopen(partial(_with_fixed, table.opener, fixed), [variable.name for variable in fixed])
    return table


@contextmanager
def _with_fixed(opener: Opener, fixed: Sequence[Variable]) -> Iterator[list[Variable]]:
    """Open a gridded file with `opener`, and yield its variables followed by the constants in `fixed`."""
    with opener() as variables:
        yield [*variables, *fixed]
