"""A variable on named dimensions, as in NetCDF: each cell is a row, with its coordinates as inputs."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from prospar_lightning.data.columns import expand_names, listing, matches
from prospar_lightning.data.tables.base import Cells, ReadOptions, Table
from prospar_lightning.data.tables.source import Source
from prospar_lightning.data.tables.stored.arrays import Opener, Variable, as_column
from prospar_lightning.errors import ProSparError


class FieldTable(Table):
    unit = "cell"

    def __init__(
        self, source: Source, options: ReadOptions, wanted: Sequence[str], kind: str, opener: Opener
    ) -> None:
        super().__init__(source, options)
        self.kind, self.opener, self.declares_gaps = kind, opener, True
        with opener() as everything:
            variables = [v for v in everything if v.dimensions and len(set(v.dimensions)) == len(v.shape)]
        described = {
            name
            for v in variables
            for key in ("coordinates", "bounds")
            for name in str(v.attributes.get(key, "")).split()
        }
        fields = [
            v
            for v in variables
            if v.dimensions != (v.name,) and v.name not in described and v.dtype.kind in "biuf"
        ]
        main = self._choose(fields, wanted)
        self.dimensions, self.shape, self.rows = main.dimensions, main.shape, math.prod(main.shape)
        on_it = [v for v in variables if set(v.dimensions) <= set(main.dimensions)]
        named = str(main.attributes.get("coordinates", "")).split()
        coordinates = [v for v in on_it if v.dimensions == (v.name,) or v.name in named]
        # Records along one dimension are an ordinary table. On a grid, a dimension without
        # coordinates is counted.
        placed = {name for v in coordinates for name in v.dimensions}
        counted = [name for name in main.dimensions if name not in placed and len(main.shape) > 1]
        coordinates.sort(key=lambda v: main.dimensions.index(v.dimensions[0]))
        others = [v for v in on_it if all(v is not used for used in [main, *coordinates])]
        self.names = [*counted, *(v.name for v in [*coordinates, *others, main])]
        self.text_columns = {
            self.names.index(v.name) for v in [*coordinates, *others] if v.dtype.kind not in "biuf"
        }
        if len(main.shape) > 1:
            self.aside = {self.names.index(v.name): "another variable" for v in others}
        self.globe = self._globe([v.name for v in coordinates if len(v.shape) == 1])
        sizes = (f"{size:,} {name}" for name, size in zip(self.dimensions, self.shape, strict=True))
        self.kind += f", {main.name} on {' × '.join(sizes)}"

    def _globe(self, axes: list[str]) -> list[str]:
        with self.opener() as variables:
            units = {
                re.sub("degrees?_?", "", str(v.attributes.get("units")).lower())[:1]: v
                for v in variables
                if v.name in axes and "degree" in str(v.attributes.get("units")).lower()
            }
            if not {"e", "n"} <= set(units) or units["e"].shape[0] < 4:
                return []
            east = np.unique(units["e"].decoded((slice(None),)) % 360)
            gaps = np.diff(east, append=east[0] + 360)
            return [units["e"].name, units["n"].name] if gaps.max() < 2 * np.median(gaps) < 180 else []

    def _choose(self, fields: list[Variable], wanted: Sequence[str]) -> Variable:
        names, sheet = [field.name for field in fields], self.options.sheet
        asked = [
            fields[i]
            for name in ([sheet] if sheet else wanted)
            for each in _expanded(name, names)
            for i in matches(each, names)
        ]
        if asked:
            return max(reversed(asked), key=lambda field: len(field.shape))
        largest = [
            field
            for field in fields
            if math.prod(field.shape) == max(math.prod(each.shape) for each in fields)
        ]
        if sheet or len({field.dimensions for field in largest}) != 1:
            raise ProSparError(
                f"{self.path} has the variables {listing(names) or '(none)'}. Choose one with --data.target."
            )
        self.target_unclear = len(largest) > 1
        return largest[-1]

    def _slabs(self) -> Iterator[tuple[slice, ...]]:
        """Consecutive runs of cells, each of at most a block."""
        axis = next(i for i in range(len(self.shape)) if math.prod(self.shape[i + 1 :]) <= self.block_rows)
        step, rest = (
            self.block_rows // max(1, math.prod(self.shape[axis + 1 :])),
            [slice(0, n) for n in self.shape[axis + 1 :]],
        )
        for index in np.ndindex(self.shape[:axis]):
            for start in range(0, self.shape[axis], step):
                yield (
                    *(slice(i, i + 1) for i in index),
                    slice(start, min(start + step, self.shape[axis])),
                    *rest,
                )

    def _spread(self, name: str, variable: Variable | None, slab: tuple[slice, ...]) -> np.ndarray:
        where = dict(zip(self.dimensions, slab, strict=True))
        own = variable.dimensions if variable else (name,)
        parts = tuple(where[each] for each in own)
        values = variable.decoded(parts) if variable else np.arange(parts[0].start, parts[0].stop)
        values = values.transpose([own.index(each) for each in self.dimensions if each in own])
        sizes = [part.stop - part.start for part in slab]
        shape = [size if each in own else 1 for each, size in zip(self.dimensions, sizes, strict=True)]
        return np.broadcast_to(values.reshape(shape), sizes).ravel()

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        with self.opener() as variables:
            by_name, done = {variable.name: variable for variable in variables}, 0
            for slab in self._slabs():
                arrays = [self._spread(self.names[i], by_name.get(self.names[i]), slab) for i in columns]
                yield Cells(list(map(as_column, arrays)), done + 1 + np.arange(len(arrays[0])))
                done += len(arrays[0])


def _expanded(asked: str, names: list[str]) -> list[str]:
    try:
        return expand_names(asked, names, "")
    except ProSparError:
        return []
