"""The reader of points in GeoPackage, GeoJSON and shapefiles, which `tables/opening.py` calls.

pyogrio reads the file. Each point is a row, whose columns are its coordinates and its attributes.
"""

import mmap
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError, require_extra
from prospar_lightning.io.columns import listing
from prospar_lightning.io.crs import map_inputs
from prospar_lightning.io.tables.base import HEAD_ROWS, ReadOptions
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.arrow_files import BatchedTable

# The name of the shapefile format, as the user is shown it.
SHAPEFILE = "a shapefile"
# The name of the GeoJSON format, as the user is shown it.
GEOJSON = "GeoJSON"
# The start of a GeoJSON file.
_FEATURES = re.compile(
    rb'(?s)(\xef\xbb\xbf)?[\s\x1e]*\{.*("type"\s*:\s*"Feature(Collection)?"|"features"\s*:\s*\[)'
)
# A reference system that is given as a link. GDAL would fetch it from the address that the file gives.
_LINKED_SYSTEM = re.compile(rb'(?i)"type"\s*:\s*"(link|url)"')


def points_format(start: bytes) -> str | None:
    """Return the name of the format of a file that starts with these bytes, if it holds map features."""
    if start.startswith(b"SQLite format 3") and start[68:70] == b"GP":
        return "GeoPackage"
    if start.startswith(b"\0\0\x27\x0a"):
        return SHAPEFILE
    return GEOJSON if _FEATURES.match(start) else None


class PointsTable(BatchedTable):
    """A layer of points in a GeoPackage, GeoJSON file or shapefile, read as a table with a row for each.

    The columns are the coordinates and the attributes. `kind` is the format's name. `member` names the
    shapefile, if the source is a zip archive that holds one.
    """

    unit = "point"

    def __init__(self, source: Source, options: ReadOptions, kind: str, member: str | None = None) -> None:
        super().__init__(source, options)
        pyogrio, _ = (require_extra(module, "gis", source.name) for module in ("pyogrio", "shapely"))
        self.location = (
            f"/vsizip/{{{source.file.absolute()}}}/{member}" if member else str(source.file.absolute())
        )
        if kind == GEOJSON:
            self._refuse_linked_system()
        with warnings.catch_warnings(action="ignore"):
            self.layer = self._chosen_layer(pyogrio.list_layers(self.location))
            about = pyogrio.read_info(self.location, self.layer, encoding=options.encoding)
        self.kind = f"{kind}, the points of {self.layer!r}"
        self.rows = about["features"] if about["features"] >= 0 else None
        self.crs = about["crs"]
        self.place = ["x", "y"]
        self.has_heights = " Z" in (about["geometry_type"] or "")
        own = ["x", "y", "z"] if self.has_heights else ["x", "y"]
        # This maps column names to the file's attributes. One that has a coordinate's name gets a suffix.
        self.attributes = {f"{name}_attribute" if name in own else name: name for name in about["fields"]}
        if (
            kind == SHAPEFILE
            and not self.attributes
            and not member
            and not source.file.with_suffix(".dbf").exists()
        ):
            self.say("it has no attributes, which belong in a .dbf file beside it")
        self.study(pa.schema([(name, pa.null()) for name in [*own, *self.attributes]]), [])
        self._set_copies_aside()

    def _refuse_linked_system(self) -> None:
        """Raise an error if a GeoJSON file gives its reference system as a link, which GDAL would fetch."""
        with (
            self.source.file.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            if content.find(b'"crs"') >= 0 and _LINKED_SYSTEM.search(content):
                raise ProSparError(
                    f"{self.path} links to its reference system, and links are not followed. Remove its "
                    '"crs" entry, and give --data.crs.'
                )

    def _chosen_layer(self, layers: np.ndarray) -> str:
        """Return the layer that --data.sheet names, or else the only one that may hold points."""
        names = [name for name, _ in layers]
        fitting = [name for name, geometry in layers if geometry and re.search("Point|Unknown", geometry)]
        if self.options.sheet in names:
            return str(self.options.sheet)
        if len(fitting) == 1 and self.options.sheet is None:
            return str(fitting[0])
        if not fitting:
            raise ProSparError(f"{self.path} has no layer of points. In a GIS, export its shapes' centroids.")
        raise ProSparError(f"{self.path} has the layers {listing(names)}. Choose one with --data.sheet.")

    def _set_copies_aside(self) -> None:
        """Mark the columns that are not inputs: copies of the coordinates, and a height that does not vary.

        A file that was made from a table often repeats the coordinates among its attributes.
        """
        for name in map_inputs(list(self.attributes.values())):
            own_name = next(key for key, stored in self.attributes.items() if stored == name)
            self.aside[self.names.index(own_name)] = "a copy of the coordinates"
        head = next(self._batches(["z"], HEAD_ROWS), None) if self.has_heights else None
        if head is not None and len(head["z"].unique()) == 1:
            self.aside[2] = "the same for all points"

    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]:
        """Yield the named coordinates and attributes, in batches of at most `rows` points."""
        import pyogrio

        wanted = [self.attributes[name] for name in names if name in self.attributes]
        with warnings.catch_warnings(action="ignore"):
            opened = pyogrio.open_arrow(
                self.location, self.layer, self.options.encoding, wanted, batch_size=rows, use_pyarrow=True
            )
            done = 0
        with opened as (about, batches):
            for batch in batches:
                coordinates = self._coordinates(batch[about["geometry_name"] or "wkb_geometry"], done)
                own = dict(zip("xyz", map(pa.array, coordinates.T), strict=True))
                yield {
                    name: batch[self.attributes[name]] if name in self.attributes else own[name]
                    for name in names
                }
                done += len(batch)

    def _coordinates(self, geometries: pa.Array, done: int) -> np.ndarray:
        """Return x, y and z (n, 3) of n geometries, with NaN for a feature that has no geometry.

        `done` is the number of features before these, by which a message numbers a feature.
        """
        import shapely

        shapes = shapely.from_wkb(geometries.to_numpy(zero_copy_only=False))
        values, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        is_no_point = np.bincount(owners, minlength=len(shapes)) > 1
        if is_no_point.any():
            row = int(is_no_point.argmax())
            raise ProSparError(
                f"{self.path}, feature {done + row + 1}, is a {shapes[row].geom_type} and not one point. In "
                f"a GIS, export the shapes' centroids."
            )
        coordinates = np.full((len(shapes), 3), np.nan)
        coordinates[owners] = values
        return coordinates
