"""Reading a field, which is a variable on named dimensions as in NetCDF, as a table.

Each cell of the field is a row, with its coordinates as the inputs. The readers of NetCDF, HDF5, Zarr and
raster files build a `FieldTable`, and so does `io/grids.py`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import expand_names, listing, matches
from prospar_lightning.io.tables.base import Cells, ReadOptions, Table
from prospar_lightning.io.tables.dates import is_time_axis, to_instants
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.coordinates import (
    axis_of,
    by_attributes,
    globe,
    of_instances,
    on_axes_of,
    place_and_system,
    referred_to,
)
from prospar_lightning.io.tables.stored.variables import Box, Opener, Variable, as_column

# The most cells of one variable that are read into memory at a time.
MOST_CELLS_HELD = 2**25


def boxes(shape: Sequence[int], most: int, chunk: Sequence[int] | None = None) -> Iterator[Box]:
    """Divide an array of this `shape` into rectangular parts to read one at a time, and yield their slices.

    Each part has at most `most` elements, or else is a single chunk. `chunk` is the shape of the chunks in
    which the file stores the array, and each part consists of whole chunks, so that none is decoded twice.
    Without `chunk`, the parts cover the array in row-major order.
    """
    sides = list(chunk or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        sides[axis] = max(1, min(shape[axis], sides[axis] * max(1, most // math.prod(sides))))
    for corner in itertools.product(*map(range, [0] * len(shape), shape, sides)):
        yield tuple(map(slice, corner, np.minimum(np.add(corner, sides), shape).tolist()))


class FieldTable(Table):
    """A gridded file, such as NetCDF, read as a table with a row for each cell of one variable, `main`.

    The columns are the coordinates, then any other variables that have a value at each cell, and last `main`.

    Args:
        source: The file.
        options: The user's options for reading. `sheet` may name the main variable.
        wanted: The names of the columns that the caller needs, among which the main variable is sought.
        kind: The format's name, as the user is shown it.
        opener: A function that opens the file's variables.
        given: The names of any coordinates besides those that the file marks as such.
    """

    unit = "cell"

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        wanted: Sequence[str],
        kind: str,
        opener: Opener,
        given: Sequence[str] = (),
    ) -> None:
        super().__init__(source, options)
        self.declares_gaps = True
        with opener() as variables:
            self.main = main = self._choose(variables, wanted)
        self.axes = main.dimensions
        self.reopen(opener, given)
        sizes = (f"{size:,} {name}" for name, size in zip(main.dimensions, main.shape, strict=True))
        self.kind = f"{kind}, {main.name} on {' × '.join(sizes)}"
        self.rows = math.prod(main.shape)

    def reopen(self, opener: Opener, given: Sequence[str]) -> None:
        """Set `opener`, the function that opens the file's variables, and work out the table's columns.

        `given` names any coordinates besides those that the file marks as such.
        """
        self.opener = opener
        self.given = list(given)
        for found in (self.text_columns, self.blank_columns, self.aside, self.dated, self.labelled):
            found.clear()
        with opener() as variables:
            on_grid = self.on_grid(variables)
            self._find_roles(dict(on_grid), {v.name for v in variables if v.dimensions})
            self.place, self.crs = place_and_system(
                self.main, [on_grid[name] for name in self.coordinates], variables
            )

    def _choose(self, variables: list[Variable], wanted: Sequence[str]) -> Variable:
        """Choose the file's main variable, whose grid cells become the table's rows.

        It is the largest of those that --data.sheet or else `wanted` names, or otherwise the largest in the
        file. Coordinates, cell bounds and the index variables of ragged arrays cannot be the main variable.
        """
        every = {v.name for v in variables}
        sheet = self.options.sheet
        used = {n for v in variables for key in ("coordinates", "bounds") for n in referred_to(v, key, every)}
        fields = [v for v in variables if v.numeric and 0 < len(set(v.dimensions)) == len(v.shape)]
        fields = [v for v in fields if v.dimensions != (v.name,) and v.name not in used]
        fields = [v for v in fields if not {"sample_dimension", "instance_dimension"} & set(v.attributes)]
        names = [field.name for field in fields]
        asked = []
        for name in [sheet] if sheet else wanted:
            with suppress(ProSparError):
                asked += [fields[i] for each in expand_names(name, names, "") for i in matches(each, names)]
        if asked:
            return max(reversed(asked), key=lambda field: (len(field.shape), math.prod(field.shape)))
        fields = [v for v in fields if not axis_of(v)] or fields
        largest = [v for v in fields if math.prod(v.shape) == max(math.prod(each.shape) for each in fields)]
        if sheet or len({field.dimensions for field in largest}) != 1:
            raise ProSparError(
                f"{self.path} has the variables {listing(names) or '(none)'}. Choose one with --data.target."
            )
        self.target_unclear = len(largest) > 1
        return largest[-1]

    def on_grid(self, variables: list[Variable]) -> dict[str, Variable]:
        """Return, by name, the `variables` that can be columns of the table.

        Those are the ones that have a value at each cell of the main variable, whose cells are the table's
        rows.

        On a grid of several dimensions, a dimension without a variable gets one that counts its cells from 0.
        """
        axes = self.axes
        names = {v.name for v in variables}
        named = [*referred_to(self.main, "coordinates", names), *self.given]
        variables = [on_axes_of(self.main, v) for v in variables]
        counted = [
            Variable(name, (size,), np.dtype(int), lambda box: np.arange(box[0].start, box[0].stop), (name,))
            for name, size in zip(axes, self.main.shape, strict=True)
            if name not in names and len(axes) > 1  # Records along one dimension are an ordinary table.
        ]
        own = [v for v in variables if len(set(axes) & set(v.dimensions)) == len(v.shape)]
        own = [v for v in own if (v.shape or v.name in named) and "instance_dimension" not in v.attributes]
        return {v.name: v for v in [*counted, *own, *of_instances(variables, axes[0])]}

    def _find_roles(self, variables: dict[str, Variable], stored: set[str]) -> None:
        """Set the table's column names, and mark which are coordinates, dates, categories or not inputs.

        `variables` holds, by name, those that have a value at each cell of the grid. The main variable, which
        becomes the last column, is removed from it in place. `stored` names the variables with dimensions
        that the file really holds, as opposed to the indices that were made up for a dimension without
        coordinates.
        """
        main = variables.pop(self.main.name)
        axes = self.axes
        named = [*referred_to(main, "coordinates", set(variables)), *self.given]
        located = [v for v in variables.values() if v.dimensions == (v.name,) or v.name in named]
        unplaced = set(axes) - {axis for v in located if v.name in stored for axis in v.dimensions}
        if len(axes) > 1:
            others = [
                v for v in variables.values() if v.numeric and v.name not in {each.name for each in located}
            ]
            located += by_attributes(others, unplaced, located)
        self._sort(located, stored)
        self.coordinates = [v.name for v in located]
        self.names = [*self.coordinates, *(n for n in variables if n not in self.coordinates), main.name]
        # These are the dimensions along which a coordinate in the file tells the cells apart.
        placed = {axis for v in located if v.numeric and v.name in stored for axis in v.dimensions}
        for i, v in enumerate(variables[name] for name in self.names[:-1]):
            if not v.shape:
                values = to_instants(v.whole(), v.attributes) if is_time_axis(v.attributes) else v.whole()
                self.folder_values[v.name] = {str(values)}
            if not v.numeric:
                self.text_columns.add(i)
                if len(axes) > 1 and v.name in self.coordinates and not placed >= set(v.dimensions):
                    self.labelled.append(v.name)
                    placed |= set(v.dimensions)
            elif v.name not in self.coordinates and len(axes) > 1:
                self.aside[i] = "another variable"
            elif all(np.isnan(v.read(box)).all() for box in boxes(v.shape, self.block_rows, v.chunks)):
                self.blank_columns.add(i)
            if v.numeric and is_time_axis(v.attributes):
                self.dated.append(v.name)
        self.aside |= {i: "an index" for i, name in enumerate(self.names) if name in placed - stored}
        self.counted = [name for name in self.coordinates if name in axes and name not in stored]
        self.globe = globe(located)

    def _sort(self, coordinates: list[Variable], stored: set[str]) -> None:
        """Sort the `coordinates` in place by the grid's axes, to give the order of the table's columns.

        Those whose names are not in `stored`, which are constants and made-up indices, come first.
        """
        coordinates.sort(
            key=lambda v: (v.name in stored, self.axes.index(v.dimensions[0]) if v.shape else -1)
        )

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        """Yield the given columns in blocks. A row's position is its cell's row-major number, from 1.

        The cells come chunk by chunk, unless `in_order` is set or a chunk is too large to hold.
        """
        shape = self.main.shape
        chunk = self.main.chunks
        most = self.block_rows
        if chunk and (self.in_order or math.prod(chunk) > MOST_CELLS_HELD):
            most = max(most, min(MOST_CELLS_HELD, chunk[0] * math.prod(shape[1:])))
            chunk = None
        with self.opener() as everything:
            variables = self.on_grid(everything)
            for box in boxes(shape, most, chunk):
                arrays = [self._spread(variables[self.names[i]], box) for i in columns]
                for part in boxes([side.stop - side.start for side in box], self.block_rows):
                    indices = [
                        np.arange(outer.start + inner.start, outer.start + inner.stop)
                        for outer, inner in zip(box, part, strict=True)
                    ]
                    places = np.ix_(*indices)
                    cells = sum((place * math.prod(shape[i + 1 :]) for i, place in enumerate(places)), 1)
                    yield Cells([as_column(array[part].ravel()) for array in arrays], np.ravel(cells))

    def _spread(self, variable: Variable, box: Box) -> np.ndarray:
        """Return a variable's value at each cell of a part of the grid, as an array of that part's shape.

        `box` has a slice for each axis of the grid. The values are repeated along the axes that the variable
        lacks.
        """
        axes = self.axes
        own = variable.dimensions
        values = variable.read(tuple(box[axes.index(axis)] for axis in own))
        if variable.name in self.dated and variable.name not in self.read_as_numbers:
            values = to_instants(values, variable.attributes)
        values = values.transpose([own.index(axis) for axis in axes if axis in own])
        values = np.expand_dims(values, [i for i, axis in enumerate(axes) if axis not in own])
        return np.broadcast_to(values, [side.stop - side.start for side in box])
