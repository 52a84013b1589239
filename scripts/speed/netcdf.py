"""Time our reader of compressed NetCDF files against netCDF4 alone: python -m scripts.speed.netcdf"""

import tempfile
import time

import netCDF4
import numpy as np

from prospar_lightning.data.opener import Opener
from prospar_lightning.io.tables.base import ReadOptions

# The length of each of the field's dimensions.
SIZES = {"time": 48, "lat": 721, "lon": 1440}
# The shape of a compressed chunk, as in the files of the ERA5 reanalysis.
CHUNK = (24, 181, 360)


def write_field(path: str) -> None:
    """Write a NetCDF file with one compressed variable, t, of random temperatures."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in SIZES.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = np.arange(size)
        file["time"].units = "hours since 2020-01-01"
        field = file.createVariable("t", "f4", tuple(SIZES), zlib=True, complevel=1, chunksizes=CHUNK)
        field[:] = 280 + np.random.default_rng(0).standard_normal(field.shape, "f4")


def main() -> None:
    """Read one file as validated rows and as a plain array, and print the CPU seconds of each."""
    with tempfile.NamedTemporaryFile() as scratch:
        write_field(scratch.name)
        opener = Opener(ReadOptions())
        columns = opener.columns(scratch.name)
        started = time.process_time()
        rows = sum(map(len, opener.blocks(scratch.name, columns)))
        between = time.process_time()
        with netCDF4.Dataset(scratch.name) as file:
            file["t"][:]
        ours = between - started
        theirs = time.process_time() - between
    print(
        f"{rows:,} cells: {ours:.2f} s as checked rows, and {theirs:.2f} s for netCDF4: "
        f"{theirs / ours:.2f} of its speed"
    )


if __name__ == "__main__":
    main()
