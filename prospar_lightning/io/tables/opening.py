"""Telling a file's format from its content, so that a wrong file ending does no harm."""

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

MAX_FILES = 1_000_000
_AS_CSV = "Export the table as CSV"
# What cannot be read, by how it starts, and the way out.
_FOREIGN = {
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
_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".dat")


class TableError(ProSparError):
    """A refusal that `prospar inspect` can throw light on."""

    def __init__(self, problem: str, name: str = "FILE") -> None:
        super().__init__(f"{problem} To see how it is read: prospar inspect {shlex.quote(name)}")
        self.problem = problem

    def __reduce__(self) -> tuple:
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
    """Parsers fail on damaged files in many ways; all of them become one line that names the file."""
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
    except BaseException as error:  # a panic in Rust is no Exception
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0] or type(error).__name__
        raise ProSparError(
            f"Cannot read {name}: {reason.rstrip('.')}. Check the file, or export it again."
        ) from None


def is_table_folder(path: Path) -> bool:
    return is_zarr(path) or any(
        next(path.rglob(pattern), None) for pattern in ("*.parquet", "*.parq", "*.pq")
    )


def open_table(path: Path | Url, options: ReadOptions, wanted: Sequence[str] = ()) -> Table:
    """Of a file with several tables, the one that has the `wanted` columns."""
    if isinstance(path, Url):
        with reading(str(path)):
            return WebDatasetTable(RemoteSource(str(path), Path(), url=path), options)
    source = source_at(path)
    with reading(source.name):
        if is_zarr(path):
            return open_zarr(source, options, wanted)
        return arrow_files.ParquetTable(source, options) if path.is_dir() else _open(source, options, wanted)


def _open(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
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
    if opener := science_files.opener_for(start):
        return opener(source.unpacked(), options, wanted)
    if driver := raster_driver(start):
        return RasterTable(source.unpacked(), options, wanted, driver)
    if kind := points_format(start):
        return PointsTable(source.unpacked(), options, kind)
    foreign = next((what for magic, what in _FOREIGN.items() if start.startswith(magic)), None)
    if is_tar(start):
        return WebDatasetTable(source, options)
    if foreign:
        raise ProSparError(f"{source.name} is {foreign[0]}. {foreign[1]}.")
    return JsonLinesTable(source, options) if is_json_lines(source, start) else TextTable(source, options)


def _open_archive(source: Source, options: ReadOptions, wanted: Sequence[str], nested: bool) -> Table:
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
        tables, options = [options.sheet], replace(options, sheet=None)
    if len(tables) != 1 or nested:
        raise ProSparError(
            f"{source.name} is an archive of {', '.join(tables[:8])}. Unpack it, or choose one with "
            "--data.sheet."
        )
    return _open(replace(source, member=tables[0]), options, wanted)
