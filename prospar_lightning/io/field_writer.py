"""Writing predictions as NetCDF, on the grid of the file that they are for.

`surrogate/predictions.py` uses `field_writer` when the output's name ends in .nc.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.files import atomic_path
from prospar_lightning.io.columns import locate, rejoined
from prospar_lightning.io.tables.base import Table
from prospar_lightning.io.tables.stored.coordinates import referred_to
from prospar_lightning.io.tables.stored.fields import FieldTable, boxes
from prospar_lightning.io.tables.stored.variables import Box

# The attributes that are copied to the output. Values are written unpacked, so the attributes that describe
# their packing would be wrong.
_KEPT = ("units", "calendar", "standard_name", "long_name", "axis", "positive", "cell_methods")
# The name of the statistic that holds posterior draws. It is the only one with a further dimension.
DRAW = "draw"
# The name of the dimension that counts the draws.
DRAW_DIMENSION = "realization"


@contextmanager
def field_writer(
    path: str,
    tables: list[Table],
    outputs: dict[str, tuple[str, str]],
    flags: dict[str, str],
    carried: list[str],
    draws: int = 0,
) -> Iterator[Callable[[Mapping[str, Any], np.ndarray], None]]:
    """Create a NetCDF file on the grid of the one table in `tables`, and yield a function that writes to it.

    The function takes a block of results by name, (n,) each, and the numbers (n,) of their cells, from 1. A
    target that lies on the grid is copied to the output too, with its predicted mean in its missing cells.

    Args:
        path: The file to write.
        tables: The tables of query points. There must be exactly one, and it must be a `FieldTable`.
        outputs: For each result's name, its target and its statistic, such as "mean".
        flags: The descriptions, by name, of further results that are 0 or 1 and belong to no target.
        carried: The variables of the table to copy to the output.
        draws: The number of posterior draws. A result whose statistic is `DRAW` has the shape (draws, n).
    """
    import netCDF4

    table = tables[0] if len(tables) == 1 else None
    if not isinstance(table, FieldTable):
        raise ProSparError(
            f"--output {path} needs one gridded file as --data.predict, or --grid. Or write .csv or .parquet."
        )
    grid = table.main
    with atomic_path(path) as temporary, table.opener() as found, netCDF4.Dataset(temporary, "w") as file:
        given = table.on_grid(found)
        file.Conventions = "CF-1.8"
        for axis, size in zip(grid.dimensions, grid.shape, strict=True):
            file.createDimension(_plain(axis), size)
        if draws:
            if DRAW_DIMENSION in file.dimensions:
                raise ProSparError(
                    f"{table.path} has a dimension {DRAW_DIMENSION!r}, but the output needs that name for "
                    "the draws. Rename the dimension."
                )
            file.createDimension(DRAW_DIMENSION, draws)
        auxiliary = " ".join(_plain(name) for name in table.coordinates if name not in grid.dimensions)

        every = {variable.name: variable for variable in found}
        mappings = [name for name in referred_to(grid, "grid_mapping", set(every)) if not every[name].shape]
        for name in mappings:
            described = {
                key: value for key, value in every[name].attributes.items() if not key.startswith("_")
            }
            file.createVariable(_plain(name), "i4").setncatts(described)

        def create(name: str, axes: tuple[str, ...], kind: Any, attributes: Mapping[str, Any]) -> Any:
            """Add a variable of the NetCDF type `kind` to the output, and return it."""
            if _plain(name) in file.variables:
                raise ProSparError(
                    f"{table.path} has a variable {name!r}, but the output needs that name for a result. "
                    "Rename the variable."
                )
            fill = np.nan if kind == "f8" and axes != (name,) and set(axes) <= on_cells else None
            item = file.createVariable(_plain(name), kind, tuple(map(_plain, axes)), fill_value=fill)
            item.setncatts({key: attributes[key] for key in _KEPT if key in attributes})
            if name not in table.coordinates and set(axes) <= on_cells:
                item.setncatts({key: text for key, text in links.items() if text})
            return item

        on_cells = {*grid.dimensions, DRAW_DIMENSION}
        # The extended form of the attribute also names the coordinates of each mapping, and is kept whole.
        mapping = str(grid.attributes["grid_mapping"]) if len(mappings) > 1 else _plain("".join(mappings))
        links = {"coordinates": auxiliary, "grid_mapping": mapping}
        carried = [table.names[i] for i in locate(rejoined(carried, table.names), table.names, table.path)]
        means = {target: name for name, (target, statistic) in outputs.items() if statistic == "mean"}
        # For each target that lies on the grid, this names the result that fills its missing cells.
        filled = {
            target: mean
            for target, mean in means.items()
            if target in given and given[target].dimensions == grid.dimensions
        }

        # Copy the coordinates, the carried variables and the targets, with the bounds of their cells.
        copied = dict.fromkeys([*table.coordinates, *carried, *filled])
        for variable in (given[name] for name in copied if name in given):
            kind = "f8" if variable.numeric else str
            item = create(variable.name, variable.dimensions, kind, variable.attributes)
            for box in boxes(variable.shape, table.block_rows, variable.chunks):
                values = variable.read(box)
                item[box or ...] = values if variable.numeric else values.astype(str).astype(object)
            for key in ("bounds", "climatology"):
                for edges in (every[name] for name in referred_to(variable, key, set(every))):
                    if _plain(edges.dimensions[-1]) not in file.dimensions:
                        file.createDimension(_plain(edges.dimensions[-1]), edges.shape[-1])
                    item.setncattr(key, _plain(edges.name))
                    copy = create(edges.name, edges.dimensions, "f8", edges.attributes)
                    for box in boxes(edges.shape, table.block_rows, edges.chunks):
                        copy[box] = edges.read(box)

        # Create an empty variable for each result.
        for name, (target, statistic) in outputs.items():
            of_target = given[target].attributes if target in given else {}
            units = {key: of_target[key] for key in ("units", "cell_methods") if key in of_target}
            if statistic == "probability":
                units = {"units": "1"}
            axes = (DRAW_DIMENSION, *grid.dimensions) if statistic == DRAW else grid.dimensions
            create(name, axes, "f8", units | {"long_name": f"predicted {statistic} of {target}"})
        for name, description in flags.items():
            create(name, grid.dimensions, "f8", {"long_name": description})

        def write(results: Mapping[str, Any], cells: np.ndarray) -> None:
            """Write a block of `results` into the NetCDF file, except where a cell already has a value.

            `cells` (n,) holds each row's cell of the grid, numbered from 1 in row-major order.
            """
            places = np.unravel_index(cells - 1, grid.shape)
            box: Box = tuple(slice(int(place.min()), int(place.max()) + 1) for place in places)
            within = tuple(place - side.start for place, side in zip(places, box, strict=True))
            sources = {name: name for name in (*outputs, *flags)} | filled
            for name, source in sources.items():
                values = np.ma.filled(file[_plain(name)][..., *box], np.nan)
                present = values[..., *within]
                values[..., *within] = np.where(np.isnan(present), results[source], present)
                file[_plain(name)][..., *box] = values

        yield write


def _plain(name: str) -> str:
    """Replace the slashes between NetCDF groups in a name by underscores, since the output has no groups."""
    return name.replace("/", "_")
