"""Named arrays of one length, side by side: what .npz, HDF5 and MATLAB files hold."""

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

_TARGET = re.compile(
    r"(?i)(.*[/_.])?(y|targets?|outputs?|labels?|responses?)(_?(train|tr|test|val|data|obs|all))?"
)


def open_arrays(
    source: Source, options: ReadOptions, wanted: Sequence[str], kind: str, opener: Opener, ordered: bool
) -> Table:
    """As a grid, if an array has a vector for each of its sides and no column is asked for."""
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
    shape, axes = named[-1].shape, []
    for size in shape:
        fitting = [v.name for v in vectors if v.shape == (size,) and v.name not in axes]
        if not fitting or len(fitting) > 1 and not listed:
            raise ProSparError(
                f"{source.name}: it is unclear which vectors are the sides of {named[-1].name} {shape}. "
                "Name them in the order of its axes, with --data.sheet a,b."
            )
        axes.append(fitting[0])

    def read(variable: Variable, box: Box) -> np.ndarray:
        return variable.read(box[:1])[:, *box[1:]]

    @contextmanager
    def gridded() -> Iterator[list[Variable]]:
        with opener() as variables:
            yield [
                v._replace(dimensions=(v.name,) if v.name in axes else tuple(axes), read=partial(read, v))
                for v in variables
                if v.name in axes or v.shape == shape
            ]

    return FieldTable(source, replace(options, sheet=named[-1].name), wanted, kind, gridded)


class ArraysTable(Table):
    """`ordered` says whether the file keeps its arrays in the order that they were given."""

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
        self.kind, self.opener = kind, opener
        with opener() as variables:
            chosen = self._with_target_last(self._choose(variables, wanted), ordered)
        self.members, self.rows = [variable.name for variable in chosen], chosen[0].shape[0]
        for variable in chosen:
            self.check_width(len(self.names) + math.prod(variable.shape[1:]))
            for name in variable.columns:
                if (variable.dtype[name] if variable.dtype.names else variable.dtype).kind not in "biuf":
                    self.text_columns.add(len(self.names))
                self.names.append(name)
        if len(chosen) == 1 and not chosen[0].dtype.names:
            self.name_by_position(len(self.names))
        others = [variable.name for variable in variables if variable.name not in self.members]
        if others and options.sheet is None:
            self.say(f"these arrays are passed over: {listing(others)}")

    def _choose(self, variables: list[Variable], wanted: Sequence[str]) -> list[Variable]:
        names, by_length = [variable.name for variable in variables], defaultdict(list)
        if self.options.sheet is not None:
            asked = expand_names(self.options.sheet, names, self.path)
            variables = [
                v for name in asked for v in variables if v.name == name or v.name.startswith(f"{name}/")
            ]
        # Single numbers are settings, not columns.
        for variable in [v for v in variables if math.prod(v.shape) > 1] or variables:
            if variable.dtype.kind not in "cO" and 0 < len(variable.shape) < 3 - bool(variable.dtype.names):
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
        """The last column is the default target, so only a clear target may stand there."""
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
            # y is then a coordinate.
            targets = [variable for variable in targets if variable is not vectors["y"]]
            targets = [vectors["z"]] if set(vectors) == {"x", "y", "z"} and len(chosen) == 3 else targets
        elif not targets and len(vectors) == 1:
            targets = list(vectors.values())
        elif not targets and ordered:
            targets = [v for v in [v for v in chosen if v.dtype.kind not in "SU"][-1:] if len(v.columns) == 1]
        self.target_unclear = len(targets) != 1
        return sorted(chosen, key=lambda variable: any(variable is target for target in targets))

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        with self.opener() as variables:
            by_name = {variable.name: variable for variable in variables}
            owners = [(name, i) for name in self.members for i in range(len(by_name[name].columns))]
            needed = dict.fromkeys(owners[column][0] for column in columns)
            for start in range(0, self.rows or 0, self.block_rows):
                rows = slice(start, min(start + self.block_rows, self.rows or 0))
                blocks = {name: _split(by_name[name].read((rows,))) for name in needed}
                arrays = [as_column(blocks[name][i]) for name, i in (owners[column] for column in columns)]
                yield Cells(arrays, np.arange(rows.start, rows.stop) + 1)


def _split(block: np.ndarray) -> list[np.ndarray]:
    return (
        [block[name] for name in block.dtype.names]
        if block.dtype.names
        else list(block.reshape(len(block), -1).T)
    )


def _is_a_grid(group: list[Variable], variables: list[Variable]) -> bool:
    """Whether an array has a vector for each of its sides, and so may be values on a grid."""
    lengths = {v.shape[0] for v in variables if len(v.shape) == 1 and v.dtype.kind in "iuf"}
    return any(len(v.shape) > 1 and set(v.shape) <= lengths for v in group)


def _has_splits(group: list[Variable]) -> bool:
    return all(any(part in variable.name.lower() for variable in group) for part in ("train", "test"))
