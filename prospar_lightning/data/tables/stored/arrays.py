"""Named arrays of one length, side by side: what .npz, HDF5 and MATLAB files hold."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.data.columns import expand_names, listing, matches
from prospar_lightning.data.tables.base import Cells, ReadOptions, Table
from prospar_lightning.data.tables.source import Source
from prospar_lightning.errors import ProSparError

_TARGET = re.compile(
    r"(?i)(.*[/_.])?(y|targets?|outputs?|labels?|responses?)(_?(train|tr|test|val|data|obs|all))?"
)


class Variable(NamedTuple):
    """An array in a file. `read` takes a slice for each of its first axes."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]
    dimensions: tuple[str, ...] = ()  # if its axes have names
    attributes: dict[str, Any] = {}  # noqa: RUF012 (never changed)

    @property
    def columns(self) -> list[str]:
        if self.dtype.names:
            return list(self.dtype.names)
        return [f"{self.name}{i + 1}" for i in range(self.shape[1])] if len(self.shape) == 2 else [self.name]

    def decoded(self, where: tuple[slice, ...]) -> np.ndarray:
        """With NaN for fill values, and scale and offset applied, as the CF conventions have it."""
        raw, given = np.asarray(self.read(where)), self.attributes
        raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
        if raw.dtype.kind not in "iuf" or not given:
            return raw
        codes = [code for name in ("_FillValue", "missing_value") for code in np.ravel(given.get(name, []))]
        missing = np.isin(raw, np.array(codes).astype(raw.dtype))
        if str(given.get("_Unsigned", "")).lower() == "true" and raw.dtype.kind == "i":
            raw = raw.view(f"u{raw.itemsize}")
        low, high = np.ravel(
            given.get("valid_range", [given.get("valid_min", -np.inf), given.get("valid_max", np.inf)])
        )
        scale, offset = (
            float(np.ravel(given.get(*default))[0]) for default in (("scale_factor", 1), ("add_offset", 0))
        )
        values = raw.astype(np.float64) * scale + offset
        # Whole numbers bound the values as they are stored, and others the values themselves.
        bounded = (
            raw
            if raw.dtype.kind == "f" or np.asarray(low if np.isfinite(low) else high).dtype.kind in "iu"
            else values
        )
        return np.where(missing | (bounded < low) | (bounded > high), np.nan, values)


Opener = Callable[[], AbstractContextManager[list[Variable]]]


def as_column(values: np.ndarray) -> pa.Array:
    return pa.array(np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values)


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
            if variable.dtype.kind in "cO" or len(variable.shape) not in (
                (1,) if variable.dtype.names else (1, 2)
            ):
                raise ProSparError(
                    f"{self.path}: an array of shape {variable.shape} and type {variable.dtype} is not a "
                    "table. Save a two-dimensional array of real numbers, or choose others with "
                    "--data.sheet."
                )
            by_length[variable.shape[0]].append(variable)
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
        vectors = {variable.name.lower(): variable for variable in chosen if len(variable.columns) == 1}
        targets = [variable for variable in chosen if _TARGET.fullmatch(variable.name)]
        if {"x", "y"} <= set(vectors) and len(chosen) > 2:
            # y is then a coordinate.
            targets = [variable for variable in targets if variable is not vectors["y"]]
            targets = [vectors["z"]] if set(vectors) == {"x", "y", "z"} and len(chosen) == 3 else targets
        elif not targets and len(vectors) == 1:
            targets = list(vectors.values())
        elif not targets and ordered and len(chosen[-1].columns) == 1:
            targets = chosen[-1:]
        self.target_unclear = len(targets) != 1
        return sorted(chosen, key=lambda variable: any(variable is target for target in targets))

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        with self.opener() as variables:
            by_name = {variable.name: variable for variable in variables}
            owners = [(name, i) for name in self.members for i in range(len(by_name[name].columns))]
            needed = dict.fromkeys(owners[column][0] for column in columns)
            for start in range(0, self.rows or 0, self.block_rows):
                rows = slice(start, min(start + self.block_rows, self.rows or 0))
                blocks = {name: _split(by_name[name].decoded((rows,))) for name in needed}
                arrays = [as_column(blocks[name][i]) for name, i in (owners[column] for column in columns)]
                yield Cells(arrays, np.arange(rows.start, rows.stop) + 1)


def _split(block: np.ndarray) -> list[np.ndarray]:
    return (
        [block[name] for name in block.dtype.names]
        if block.dtype.names
        else list(block.reshape(len(block), -1).T)
    )


def _is_a_grid(group: list[Variable], variables: list[Variable]) -> bool:
    """Whether a matrix has a vector for each of its two sides, and so may be values on a grid."""
    lengths = {v.shape[0] for v in variables if len(v.shape) == 1 and v.dtype.kind in "iuf"}
    return any(len(v.shape) == 2 and set(v.shape) <= lengths for v in group)


def _has_splits(group: list[Variable]) -> bool:
    return all(any(part in variable.name.lower() for variable in group) for part in ("train", "test"))
