"""Reading named arrays of one length as the columns of a table.

The readers of NumPy, HDF5, MATLAB and Zarr files call `open_arrays` when the arrays do not name their axes.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import expand_names, listing, matches, split_names
from prospar_lightning.io.tables.base import Cells, ReadOptions, Table
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.fields import FieldTable
from prospar_lightning.io.tables.stored.variables import Box, Opener, Variable, as_column

# The names that mark an array as the target, such as y, labels or y_train.
_TARGET = re.compile(
    r"(?i)(.*[/_.])?(y|targets?|outputs?|labels?|responses?)(_?(train|tr|test|val|data|obs|all))?"
)


def open_arrays(
    source: Source, options: ReadOptions, wanted: Sequence[str], kind: str, opener: Opener, ordered: bool
) -> Table:
    """Open a file's arrays as a table: as columns side by side, or with a row for each cell of a grid.

    An array is taken for a grid if the file has a vector for each of its sides, and either the array is
    wanted by name, or nothing is asked for and those vectors rise or fall steadily.

    Args:
        source: The file.
        options: The user's options for reading. `sheet` may list the arrays to use.
        wanted: The names of the columns that the caller needs, if it knows any.
        kind: The format's name, as the user is shown it.
        opener: A function that opens the file's variables.
        ordered: Whether the format keeps arrays in the order in which they were saved.
    """
    with opener() as variables:
        listed = split_names(options.sheet) or []
        vectors = [v for v in variables if len(v.shape) == 1 and v.numeric and v.name in (listed or [v.name])]
        vectors.sort(key=lambda v: listed.index(v.name) if listed else 0)
        grids = [
            v for v in variables if v.numeric and min(v.shape, default=0) > 1 and _is_a_grid([v], vectors)
        ]
        named = [v for v in grids if v.name in wanted]
        if not named and not wanted and not listed and len(grids) == 1:
            sides = [v for v in vectors if v.shape[0] in grids[0].shape]
            steady = all(abs(np.sign(np.diff(v.whole().astype(float))).mean()) == 1 for v in sides)
            named = grids if steady and len(set(grids[0].shape)) == len(sides) > 1 else []
    if not named:
        return ArraysTable(source, options, wanted, kind, opener, ordered)
    shape = named[-1].shape
    axes = []
    for size in shape:
        fitting = [v.name for v in vectors if v.shape == (size,) and v.name not in axes]
        if not fitting or len(fitting) > 1 and not listed:
            raise ProSparError(
                f"{source.name}: it is unclear which vectors are the sides of {named[-1].name} {shape}. "
                "Name them in the order of its axes, with --data.sheet a,b."
            )
        axes.append(fitting[0])

    def read(variable: Variable, box: Box) -> np.ndarray:
        """Read the part of an array that `box` selects, with a slice for each axis.

        The variable's own `read` can slice only the first axis, so the others are sliced in memory.
        """
        return variable.read(box[:1])[:, *box[1:]]

    @contextmanager
    def gridded() -> Iterator[list[Variable]]:
        """Open the file, and yield the arrays of values on the grid and the coordinate vectors of its axes.

        Each dimension is named after its coordinate vector, as it would be in a NetCDF file.
        """
        with opener() as variables:
            yield [
                v._replace(dimensions=(v.name,) if v.name in axes else tuple(axes), read=partial(read, v))
                for v in variables
                if v.name in axes or v.shape == shape
            ]

    return FieldTable(source, replace(options, sheet=named[-1].name), wanted, kind, gridded)


class ArraysTable(Table):
    """A table whose columns come from a file's arrays of one length: vectors, matrices and structured arrays.

    `opener` opens the file's arrays, and `kind` is the format's name for messages. `wanted` names any columns
    that the caller needs, which helps to choose among the arrays. `ordered` says whether the file keeps its
    arrays in the order in which they were saved, so that the last one may be taken for the target.
    """

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        wanted: Sequence[str],
        kind: str,
        opener: Opener,
        ordered: bool,
    ) -> None:
        super().__init__(source, options)
        self.kind = kind
        self.opener = opener
        with opener() as variables:
            chosen = self._with_target_last(self._choose(variables, wanted), ordered)
        self.array_names = [variable.name for variable in chosen]
        self.rows = chosen[0].shape[0]
        for variable in chosen:
            self.check_width(len(self.names) + math.prod(variable.shape[1:]))
            for name in variable.columns:
                dtype = variable.dtype[name] if variable.dtype.names else variable.dtype
                if dtype.kind not in "biuf":
                    self.text_columns.add(len(self.names))
                self.names.append(name)
        if len(chosen) == 1 and not chosen[0].dtype.names:
            self.name_by_position(len(self.names))
        others = [variable.name for variable in variables if variable.name not in self.array_names]
        if others and options.sheet is None:
            self.say(f"these arrays are ignored: {listing(others)}")

    def _choose(self, variables: list[Variable], wanted: Sequence[str]) -> list[Variable]:
        """Return the arrays that make up the table, or raise an error if the choice is unclear.

        The arrays are grouped by length. Of several groups, the one with the `wanted` columns is chosen, or
        else the only one with more than one numeric column.
        """
        names = [variable.name for variable in variables]
        by_length = defaultdict(list)
        if self.options.sheet is not None:
            asked = expand_names(self.options.sheet, names, self.path)
            variables = [
                v for name in asked for v in variables if v.name == name or v.name.startswith(f"{name}/")
            ]
        # Single numbers are settings, not columns.
        for variable in [v for v in variables if math.prod(v.shape) > 1] or variables:
            most_axes = 1 if variable.dtype.names else 2
            if variable.dtype.kind not in "cO" and 0 < len(variable.shape) <= most_axes:
                by_length[variable.shape[0]].append(variable)
            elif not wanted or variable.name in wanted or self.options.sheet:
                raise ProSparError(
                    f"{self.path}: the array {variable.name} of shape {variable.shape} and type "
                    f"{variable.dtype} is not a table. Save a two-dimensional array of real numbers, or "
                    f"choose among {listing(names)} with --data.sheet."
                )
        groups = list(by_length.values())
        if len(groups) > 1 and wanted:
            groups = [
                g for g in groups if all(matches(name, [c for v in g for c in v.columns]) for name in wanted)
            ] or groups
        if len(groups) > 1 and not any(_is_a_grid(group, variables) for group in groups):
            groups = [
                group
                for group in groups
                if sum(len(v.columns) for v in group if v.dtype.kind not in "SU") > 1
            ]
        if len(groups) != 1 or _has_splits(groups[0]) and self.options.sheet is None:
            shapes = listing([f"{v.name} {v.shape}" for v in variables]) or listing(names) or "no arrays"
            raise ProSparError(
                f"{self.path} holds {shapes}. Name arrays of one length with --data.sheet a,b."
            )
        return groups[0]

    def _with_target_last(self, chosen: list[Variable], ordered: bool) -> list[Variable]:
        """Return the `chosen` arrays with the likely target last, where a fit looks for it by default.

        The target is recognised by a name such as y, by being the only vector or, if the file keeps its
        arrays in the order of saving (`ordered`), by coming last. Unless exactly one array qualifies,
        `target_unclear` is set, so that the user is asked to name the target.
        """
        if len(chosen) == 1 or "," in (self.options.sheet or ""):
            return chosen
        vectors = {
            variable.name.lower(): variable
            for variable in chosen
            if len(variable.columns) == 1 and variable.numeric
        }
        targets = [
            variable
            for variable in chosen
            if _TARGET.fullmatch(variable.name) and variable.dtype.kind not in "SU"
        ]
        if {"x", "y"} <= set(vectors) and len(chosen) > 2:
            # Beside a vector x and further arrays, y is a coordinate and not the target.
            targets = [variable for variable in targets if variable is not vectors["y"]]
            if set(vectors) == {"x", "y", "z"} and len(chosen) == 3:
                targets = [vectors["z"]]
        elif not targets and len(vectors) == 1:
            targets = list(vectors.values())
        elif not targets and ordered:
            not_text = [variable for variable in chosen if variable.dtype.kind not in "SU"]
            targets = [variable for variable in not_text[-1:] if len(variable.columns) == 1]
        self.target_unclear = len(targets) != 1
        return sorted(chosen, key=lambda variable: any(variable is target for target in targets))

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        """Yield the given columns in blocks, reading only the arrays that hold them."""
        with self.opener() as variables:
            by_name = {variable.name: variable for variable in variables}
            # For each column of the table, this holds its array's name and its position in that array.
            owners = [(name, i) for name in self.array_names for i in range(len(by_name[name].columns))]
            needed = dict.fromkeys(owners[column][0] for column in columns)
            for start in range(0, self.rows or 0, self.block_rows):
                rows = slice(start, min(start + self.block_rows, self.rows or 0))
                blocks = {name: _split(by_name[name].read((rows,))) for name in needed}
                arrays = [as_column(blocks[name][i]) for name, i in (owners[column] for column in columns)]
                yield Cells(arrays, np.arange(rows.start, rows.stop) + 1)


def _split(block: np.ndarray) -> list[np.ndarray]:
    """Split n rows of a vector, a matrix or a structured array into columns, (n,) each."""
    if block.dtype.names:
        return [block[name] for name in block.dtype.names]
    return list(block.reshape(len(block), -1).T)


def _is_a_grid(group: list[Variable], variables: list[Variable]) -> bool:
    """Return whether any array in `group` could hold values on a grid.

    It could if it has several axes, and `variables` has a numeric vector of the length of each, which could
    be that axis's coordinates.
    """
    lengths = {v.shape[0] for v in variables if len(v.shape) == 1 and v.dtype.kind in "iuf"}
    return any(len(v.shape) > 1 and set(v.shape) <= lengths for v in group)


def _has_splits(group: list[Variable]) -> bool:
    """Return whether the arrays' names mention both "train" and "test", as those of two tables would."""
    return all(any(part in variable.name.lower() for variable in group) for part in ("train", "test"))
