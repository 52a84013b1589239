"""Finding the files that the user names, and opening each as a `Table`.

The format is recognised from a file's content, so a wrong file ending does no harm. `data/opener.py` and the
code that reads inputs for prediction call `expand` and `open_table`.
"""

import glob
import itertools
import os
import shlex
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from braceexpand import braceexpand

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.source import ZIP, RemoteSource, Source, Url, source_at
from prospar_lightning.io.tables.stored import arrow_files, numpy_files, science_files
from prospar_lightning.io.tables.stored.points import SHAPEFILE, PointsTable, points_format
from prospar_lightning.io.tables.stored.rasters import RasterTable, raster_driver
from prospar_lightning.io.tables.stored.webdataset_files import WebDatasetTable, is_tar
from prospar_lightning.io.tables.stored.zarr_files import is_zarr, open_zarr
from prospar_lightning.io.tables.written.excel import ExcelTable
from prospar_lightning.io.tables.written.json_lines import JsonLinesTable, is_json_lines
from prospar_lightning.io.tables.written.text import TextTable

# The largest number of files that a pattern with braces may name.
MAX_FILES = 1_000_000
# The advice for most formats that cannot be read.
_AS_CSV = "Export the table as CSV"
# The formats that cannot be read, by their first bytes. Each has a description, and advice for the user.
_UNREADABLE_FORMATS = {
    b"SQLite format 3": ("an SQLite database", _AS_CSV),
    b"%PDF-": ("a PDF document", _AS_CSV),
    b"\x89PNG": ("a picture, not a table", _AS_CSV),
    b"\xff\xd8\xff": ("a picture, not a table", _AS_CSV),
    b"7z\xbc\xaf": ("a 7-Zip archive", "Unpack it"),
    b"Rar!\x1a": ("a RAR archive", "Unpack it"),
    b"\x04\x22\x4d\x18": ("packed with LZ4", "Unpack it"),
    b"CDF\x05": ("NetCDF in the CDF-5 form", "Convert it with nccopy -4"),
    b"\x0e\x03\x13\x01": ("HDF4", "Convert it with h4toh5"),
    b"GRIB\0": ("GRIB", "Convert it to NetCDF"),
    b"SIMPLE  =": ("FITS", _AS_CSV),
    b"root\0": ("a ROOT file", _AS_CSV),
    b"#!TDV": ("a binary Tecplot file", "Export it as ASCII"),
    b"# vtk DataFile": ("a VTK mesh", "Save its points as CSV"),
    b"<stata_dta>": ("a Stata file", _AS_CSV),
    b"$FL2": ("an SPSS file", _AS_CSV),
    b"X\n\0\0\0": ("an R object", _AS_CSV),
    b"RDX": ("an R workspace", _AS_CSV),
    b"ORC\n": ("an ORC file", "Save it as Parquet"),
    b"Obj\x01": ("an Avro file", "Save it as Parquet"),
    b"version https://git-lfs": ("a Git LFS pointer, not the data", "Run git lfs pull"),
    **dict.fromkeys((b"<!DOCTYPE", b"<!doctype", b"<html"), ("a web page", "Download the table itself")),
    **dict.fromkeys((b"<?xml", b"<VTKFile"), ("XML", _AS_CSV)),
    **{
        b"\x80%c%c" % (v, c): ("a pickle, which could run code", "Save it as Parquet or .npz")
        for v in range(2, 6)
        for c in b"\x95c}]"
    },
}
# A file with one of these endings may be text even if it starts with PAR1, as a Parquet file does.
_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".dat")


class TableError(ProSparError):
    """An error in a table, whose message ends by recommending `prospar inspect`.

    `problem` is the message without that advice.
    """

    def __init__(self, problem: str, name: str = "FILE") -> None:
        super().__init__(f"{problem} To see how it is read: prospar inspect {shlex.quote(name)}")
        self.problem = problem

    def __reduce__(self) -> tuple:
        """Pickle as a plain `ProSparError`, so that unpickling does not add the advice a second time."""
        return ProSparError, self.args


def expand(sources: str | Path | Sequence[str | Path]) -> list[Path | Url]:
    """Return the files, with patterns such as runs/*.csv and WebDataset's data-{00..31}.tar expanded."""
    paths: list[Path | Url] = []
    for source in [sources] if isinstance(sources, str | Path) else sources:
        for name in _without_braces(os.fspath(source)):
            if Url.is_shard(name):
                paths.append(Url(name))
                continue
            path = Path(name).expanduser()
            found = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207 (may be absolute)
            paths += [Path(each) for each in found] or [path]
    return paths


def _without_braces(name: str) -> list[str]:
    """Expand a pattern such as data-{00..31}.tar into a list of names, unless a file has that very name."""
    if "{" not in name or Path(name).exists():
        return [name]
    try:
        names = list(itertools.islice(braceexpand(name, escape=False), MAX_FILES + 1))
    except ValueError:
        return [name]
    if len(names) > MAX_FILES:
        raise ProSparError(f"{name.partition('?')[0]} names over {MAX_FILES:,} files. Check its range.")
    return names


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn any error that is raised in this context into a one-line `ProSparError` about the file `name`.

    Parsers fail on damaged files in many ways. An error of this package becomes a `TableError`.
    """
    try:
        yield
    except TableError:
        raise
    except ProSparError as error:
        raise TableError(str(error), name) from None
    except UnicodeError as error:
        raise ProSparError(
            f"{name} cannot be decoded ({error}). Give its encoding with --data.encoding."
        ) from None
    except (KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in a parser written in Rust is not an Exception.
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0] or type(error).__name__
        raise ProSparError(
            f"Cannot read {name}: {reason.rstrip('.')}. Check the file, or export it again."
        ) from None


def is_table_folder(path: Path) -> bool:
    """Return whether a folder is itself a table: a Zarr store, or a set of Parquet files."""
    return is_zarr(path) or any(
        next(path.rglob(pattern), None) for pattern in ("*.parquet", "*.parq", "*.pq")
    )


def open_table(path: Path | Url, options: ReadOptions, wanted: Sequence[str] = ()) -> Table:
    """Open a file, folder or URL as a `Table`.

    If the file holds several tables, such as arrays or variables, the one with the `wanted` columns is taken.
    """
    if isinstance(path, Url):
        with reading(str(path)):
            return WebDatasetTable(RemoteSource(str(path), Path(), url=path), options)
    source = source_at(path)
    with reading(source.name):
        if is_zarr(path):
            return open_zarr(source, options, wanted)
        return arrow_files.ParquetTable(source, options) if path.is_dir() else _open(source, options, wanted)


def _open(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Open a single file with the reader for the format that its first bytes show. The default is text."""
    start = source.start(4096)
    if start.startswith(ZIP):
        return _open_archive(source.unpacked(), options, wanted, nested=source.member is not None)
    if start.startswith(b"PAR1") and (b"\0" in start or not source.name.endswith(_TEXT_ENDINGS)):
        return arrow_files.ParquetTable(source.unpacked(), options)
    if start.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        return arrow_files.ArrowTable(source.unpacked(), options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return ExcelTable(source.unpacked(), options)
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.open_npy(source.unpacked(), options)
    opener = science_files.opener_for(start)
    if opener:
        return opener(source.unpacked(), options, wanted)
    driver = raster_driver(start)
    if driver:
        return RasterTable(source.unpacked(), options, wanted, driver)
    kind = points_format(start)
    if kind:
        return PointsTable(source.unpacked(), options, kind)
    if is_tar(start):
        return WebDatasetTable(source, options)
    for magic, (description, advice) in _UNREADABLE_FORMATS.items():
        if start.startswith(magic):
            raise ProSparError(f"{source.name} is {description}. {advice}.")
    return JsonLinesTable(source, options) if is_json_lines(source, start) else TextTable(source, options)


def _open_archive(source: Source, options: ReadOptions, wanted: Sequence[str], nested: bool) -> Table:
    """Open a zip file, which may be a workbook, an .npz file, a zipped shapefile or an archive of one table.

    `nested` says that the file itself came out of an archive. It must then be a workbook or an .npz file.
    """
    with zipfile.ZipFile(source.file) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/")]
    if "xl/workbook.bin" in members:
        raise ProSparError(f"{source.name} is an .xlsb file. Save it as .xlsx or CSV.")
    if "[Content_Types].xml" in members or "content.xml" in members:
        return ExcelTable(source, options)
    if all(member.endswith(".npy") for member in members):
        return numpy_files.open_npz(source, options, wanted)
    if any(member.endswith("data.pkl") for member in members):
        raise ProSparError(f"{source.name} was saved by torch, and is not a table. Save the rows as .npy.")
    tables = [name for name in members if not Path(name).name.lower().startswith((".", "readme", "licen"))]
    shapefiles = [name for name in tables if name.lower().endswith(".shp")]
    shapefiles = [name for name in shapefiles if options.sheet in (None, name)]
    if len(shapefiles) == 1 and not nested:
        return PointsTable(source, replace(options, sheet=None), SHAPEFILE, shapefiles[0])
    if options.sheet in members:
        tables = [options.sheet]
        options = replace(options, sheet=None)
    if len(tables) != 1 or nested:
        raise ProSparError(
            f"{source.name} is an archive of {', '.join(tables[:8])}. Unpack it, or choose one with "
            "--data.sheet."
        )
    return _open(replace(source, member=tables[0]), options, wanted)
