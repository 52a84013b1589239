"""Coordinate reference systems: which inputs are a map's x and y, and moving points between systems.

The table readers use this module to bring a file's points into the model's system, and `grids.py` and the
raster reader use it to describe a system by the CF (Climate and Forecast) conventions of NetCDF.

A system is kept as text that pyproj accepts, such as EPSG:32633 or well-known text. The first coordinate is
always the easting or the longitude, whatever order the system itself prescribes.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError, require_extra

# The system of longitude and latitude in degrees, on WGS 84.
LONGITUDE_LATITUDE = "EPSG:4326"
# The usual names of the two coordinates. A name may end in a unit, as x_m and "easting (m)" do.
_USUAL_NAMES = [("x", "y"), ("east(ing)?", "north(ing)?"), ("lon|long|lng|longitude", "lat|latitude")]


def map_inputs(inputs: Sequence[str]) -> list[str]:
    """Return the inputs that are named like a map's x and y, or nothing if there is no such pair."""
    for pair in _USUAL_NAMES:
        patterns = [re.compile(rf"(?i)(.*[/_ ])?({names})([_ ]\W?(m|km|ft|deg\w*)\W?)?") for names in pair]
        found = [list(filter(pattern.fullmatch, inputs)) for pattern in patterns]
        if all(len(names) == 1 for names in found):
            return [names[0] for names in found]
    return []


def parsed(crs: str, who: str) -> Any:
    """Parse a coordinate reference system, such as "EPSG:32633", into a `pyproj.CRS`.

    `who` names the file or the option that gave it, for the error that an unknown system raises.
    """
    pyproj = require_extra("pyproj", "gis", who)
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ProSparError(
            f"{who} gives {crs[:60]!r}, which is not a known coordinate reference system. Give one with "
            "--data.crs, such as EPSG:32633."
        ) from None


def name_of(crs: str) -> str:
    """Return a short name for a coordinate reference system, for messages.

    Well-known text gives its first quoted name, and a code such as EPSG:32633 is returned as it is.
    """
    quoted = re.search(r'"([^"]*)"', crs)
    return quoted[1] if quoted else crs


def transformer(source: str, wanted: str, who: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a function that converts map coordinates (n, 2) from one reference system to another.

    It converts from `source` to `wanted`. Returns None if the two systems are the same. `who` names the
    coordinates' file in messages.
    """
    if source == wanted:
        return None
    systems = parsed(source, who), parsed(wanted, who)
    if systems[0].equals(systems[1], ignore_axis_order=True):
        return None
    import pyproj

    try:
        mapping = pyproj.Transformer.from_crs(*systems, always_xy=True, allow_ballpark=False)
    except pyproj.exceptions.ProjError:
        raise ProSparError(
            f"{who} is in {name_of(source)}, from which no transformation to the model's {name_of(wanted)} "
            f"is known. Convert the file in a GIS or, if it names the wrong system, give --data.crs."
        ) from None
    return lambda points: np.column_stack(mapping.transform(*points.T))


def from_cf(attributes: Mapping[str, Any]) -> str | None:
    """Return, as text, the coordinate reference system that a NetCDF grid mapping variable describes.

    `attributes` are that variable's, by the CF (Climate and Forecast) conventions. Returns None if they do
    not make the system clear.
    """
    for name in ("crs_wkt", "spatial_ref"):
        if name in attributes:
            return str(attributes[name])
    with suppress(ImportError, KeyError, RuntimeError):
        import pyproj

        return pyproj.CRS.from_cf(dict(attributes)).to_wkt()
    return None


def as_cf(crs: str | None) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the NetCDF attributes that describe the coordinate reference system `crs`.

    The three dicts are for the x coordinate, the y coordinate and the grid mapping variable, and follow the
    CF (Climate and Forecast) conventions. Without a system, they only mark the two axes.
    """
    if crs is None:
        return {"axis": "X"}, {"axis": "Y"}, {}
    if crs == LONGITUDE_LATITUDE:
        # This is the usual system of NetCDF files, so it must work even if pyproj is not installed.
        with suppress(ProSparError):
            parsed(crs, "")
            return _described(crs)
        east = {"axis": "X", "standard_name": "longitude", "units": "degrees_east"}
        north = {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"}
        return east, north, {}
    return _described(crs)


def _described(crs: str) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Ask pyproj for the NetCDF attributes that describe the coordinate reference system `crs`.

    The three dicts are for the x coordinate, the y coordinate and the grid mapping variable.
    """
    system = parsed(crs, "A map in a coordinate reference system")
    axes = {axis.get("axis"): axis for axis in system.cs_to_cf()}
    return axes.get("X", {"axis": "X"}), axes.get("Y", {"axis": "Y"}), system.to_cf()
