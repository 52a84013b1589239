"""Where the cells of a field lie, by the CF conventions."""

import posixpath
import re
from functools import partial

import numpy as np

from prospar_lightning.io.tables.stored.variables import Box, Variable


def referred_to(variable: Variable, attribute: str, names: set[str]) -> list[str]:
    """A name is sought in the variable's own group, and then in those round it (CF 2.7)."""
    parts, found = variable.name.split("/"), []
    for word in str(variable.attributes.get(attribute, "")).split():
        paths = (posixpath.join("/", *parts[:depth], word) for depth in reversed(range(len(parts))))
        found += [name for path in paths if (name := posixpath.normpath(path)[1:]) in names][:1]
    return found


def of_instances(variables: list[Variable], dimension: str) -> list[Variable]:
    """The variables of the stations or profiles in a ragged array, with a value for each sample (CF 9.3)."""

    def read(link: Variable, variable: Variable, where: Box) -> np.ndarray:
        if "sample_dimension" in link.attributes:
            ends = np.nancumsum(link.whole())
            owners = np.searchsorted(ends, np.arange(where[0].start, where[0].stop), "right")
        else:
            owners = np.nan_to_num(link.read(where), nan=-1).astype(int)
        return np.append(variable.whole(), np.nan if variable.numeric else "")[owners]

    axes, found = {name for v in variables for name in v.dimensions}, []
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
    """The longitude and the latitude, if they go right round."""
    units = ((re.match("degrees?_?([en])", str(v.attributes.get("units")).lower()), v) for v in coordinates)
    axes = {found[1]: v for found, v in units if found and len(v.shape) == 1}
    if len(axes) < 2 or axes["e"].dimensions == axes["n"].dimensions:
        return []
    east = np.unique(axes["e"].whole() % 360)
    gaps = np.diff(east, append=east[0] + 360)
    return [axes["e"].name, axes["n"].name] if gaps.max() < 2 * np.median(gaps) < 180 else []
