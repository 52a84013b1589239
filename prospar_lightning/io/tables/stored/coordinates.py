"""Finding which variables of a gridded file are its coordinates, for `fields.FieldTable`.

The rules are those of the CF (Climate and Forecast) conventions for NetCDF. A reference such as "CF 4" is to
a section of them.
"""

import posixpath
import re
from functools import partial

import numpy as np

from prospar_lightning.io.crs import LONGITUDE_LATITUDE, from_cf
from prospar_lightning.io.tables.stored.variables import Box, Variable

# The axis that each value of the attribute standard_name implies.
_STANDARD_AXES = {
    **dict.fromkeys(["longitude", "grid_longitude", "projection_x_coordinate"], "X"),
    **dict.fromkeys(["latitude", "grid_latitude", "projection_y_coordinate"], "Y"),
    **dict.fromkeys(["depth", "height", "altitude"], "Z"),
    "time": "T",
}


def referred_to(variable: Variable, attribute: str, names: set[str]) -> list[str]:
    """Return the full names of the variables or dimensions that a NetCDF variable's `attribute` lists.

    An example is coordinates = "lat lon". Each word is sought among the full `names`, first in the variable's
    own group and then in those around it (CF conventions, section 2.7). A word that is not found is left out.
    """
    parts = variable.name.split("/")
    found = []
    for word in str(variable.attributes.get(attribute, "")).replace(":", " ").split():
        for depth in reversed(range(len(parts))):
            path = posixpath.join("/", *parts[:depth], word)
            name = posixpath.normpath(path)[1:]
            if name in names:
                found.append(name)
                break
    return found


def of_instances(variables: list[Variable], dimension: str) -> list[Variable]:
    """Expand the per-station variables of a NetCDF ragged array, so that they have a value for each sample.

    In a ragged array (CF conventions, section 9.3), the samples of all stations or profiles lie along one
    `dimension`. A linking variable gives either the number of samples of each station, or the station of each
    sample. A station's latitude, for example, is returned as a variable along `dimension`, and so can be a
    column of the table of samples.
    """

    def read(link: Variable, variable: Variable, where: Box) -> np.ndarray:
        """Read a per-station `variable` of a NetCDF ragged array for each sample in the slice `where`.

        `link` gives either the number of samples of each station, or the station of each sample. A sample
        without a station gets NaN or "".
        """
        if "sample_dimension" in link.attributes:
            ends = np.nancumsum(link.whole())
            owners = np.searchsorted(ends, np.arange(where[0].start, where[0].stop), "right")
        else:
            owners = np.nan_to_num(link.read(where), nan=-1).astype(int)
        return np.append(variable.whole(), np.nan if variable.numeric else "")[owners]

    axes = {name for v in variables for name in v.dimensions}
    found = []
    for link in variables:
        samples = referred_to(link, "sample_dimension", axes) or link.dimensions
        instances = tuple(referred_to(link, "instance_dimension", axes) or link.dimensions)
        if list(samples) == [dimension] and instances != (dimension,):
            others = [v for v in variables if v is not link]
            own = [v for v in others if v.dimensions == instances] + of_instances(others, instances[0])
            size = next(v.shape for v in variables if v.dimensions == (dimension,))
            found += [
                v._replace(shape=size, dimensions=(dimension,), read=partial(read, link, v)) for v in own
            ]
    return found


def globe(coordinates: list[Variable]) -> list[str]:
    """Return the names of a grid's longitude and latitude if it goes round the globe, or else no names."""
    units = ((re.match("degrees?_?([en])", str(v.attributes.get("units")).lower()), v) for v in coordinates)
    axes = {found[1]: v for found, v in units if found and len(v.shape) == 1}
    if len(axes) < 2 or axes["e"].dimensions == axes["n"].dimensions:
        return []
    east = np.unique(axes["e"].whole() % 360)
    gaps = np.diff(east, append=east[0] + 360)
    return [axes["e"].name, axes["n"].name] if gaps.max() < 2 * np.median(gaps) < 180 else []


def axis_of(variable: Variable) -> str | None:
    """Return "X", "Y", "Z" or "T" if a NetCDF variable's attributes mark it as that coordinate, or else None.

    The rules are those of the CF (Climate and Forecast) conventions, section 4.
    """
    attributes = {
        key: str(value).strip() for key, value in variable.attributes.items() if isinstance(value, str)
    }
    if attributes.get("axis", "").upper() in ("X", "Y", "Z", "T"):
        return attributes["axis"].upper()
    degrees = re.match("degrees?_?([en])", attributes.get("units", "").lower())
    if degrees:
        return "X" if degrees[1] == "e" else "Y"
    return "Z" if "positive" in attributes else _STANDARD_AXES.get(attributes.get("standard_name", ""))


def by_attributes(candidates: list[Variable], axes: set[str], taken: list[Variable]) -> list[Variable]:
    """Find coordinates among the variables `candidates`, for the dimensions `axes` that still lack one.

    A candidate is returned if it has the name of one of those dimensions. It is also returned if it lies
    along one, and its attributes mark it as an X, Y, Z or T coordinate that neither an earlier candidate nor
    the coordinates already `taken` provide.
    """
    kinds = {axis_of(variable) for variable in taken}
    found = []
    for variable in candidates:
        kind = axis_of(variable)
        if variable.name in axes or (kind and kind not in kinds and axes & set(variable.dimensions)):
            found.append(variable)
            kinds.add(kind)
    return found


def on_axes_of(main: Variable, variable: Variable) -> Variable:
    """Rename the dimensions of a coordinate `variable` to those of `main`, the variable that it locates.

    A NetCDF file may keep coordinates in another group, with its own copies of the dimensions. The renaming
    applies only to a coordinate with several dimensions, which have the same names and sizes as those of
    `main`. Any other variable is returned unchanged.
    """
    own = {
        (posixpath.basename(axis), size): axis for axis, size in zip(main.dimensions, main.shape, strict=True)
    }
    wanted = [
        (posixpath.basename(axis), size)
        for axis, size in zip(variable.dimensions, variable.shape, strict=False)
    ]
    is_copy = len(wanted) > 1 and all(key in own for key in wanted) and axis_of(variable)
    return variable._replace(dimensions=tuple(own[key] for key in wanted)) if is_copy else variable


def place_and_system(
    main: Variable, coordinates: list[Variable], every: list[Variable]
) -> tuple[list[str], str | None]:
    """Return the names of a gridded variable's x and y coordinates, and their coordinate reference system.

    `main` is that variable, `coordinates` are its coordinates, and `every` holds all variables of the file.
    The names are [] and the system is None where the file does not tell them.
    """
    by_name = {variable.name: variable for variable in every}
    mappings = referred_to(main, "grid_mapping", set(by_name))
    system = from_cf(by_name[mappings[0]].attributes) if mappings else None
    marked = [[v for v in coordinates if axis_of(v) == kind] for kind in "XY"]
    if not all(marked):
        return [], None
    in_degrees = [[v for v in each if _is_geographic(v)] for each in marked]
    projected = [[v for v in each if not _is_geographic(v)] for each in marked]
    if all(projected) and (system or not all(in_degrees)):
        # A system is in metres, so it would misplace coordinates that are in kilometres.
        in_kilometres = str(projected[0][0].attributes.get("units")).lower().startswith(("km", "kilo"))
        return [each[0].name for each in projected], None if in_kilometres else system
    if not all(in_degrees):
        return [], None
    is_own = system is not None and system.startswith("GEOG")
    return [each[0].name for each in in_degrees], system if is_own else LONGITUDE_LATITUDE


def _is_geographic(variable: Variable) -> bool:
    """Return whether a variable's attributes mark it as a longitude or a latitude."""
    in_degrees = re.match("degrees?_?[en]", str(variable.attributes.get("units")).lower())
    return bool(in_degrees) or variable.attributes.get("standard_name") in ("longitude", "latitude")
