"""The table that `prospar predict` writes."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from prospar_lightning.auto.description import Description
from prospar_lightning.data.batch import QueryBatch
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.files import refuse_overwriting
from prospar_lightning.gp.predictive import Predictive, normal_quantile
from prospar_lightning.io import raster_writer
from prospar_lightning.io.columns import listing
from prospar_lightning.io.field_writer import DRAW, field_writer
from prospar_lightning.io.grids import files_of, open_grid
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.opening import expand, open_table
from prospar_lightning.io.tables.reader import Block
from prospar_lightning.io.tables.writer import table_writer
from prospar_lightning.surrogate.limits import Limits
from prospar_lightning.surrogate.loaded import Surrogate

log = logging.getLogger(__name__)

OUTPUT_COLUMNS = ("mean", "std", "lower", "upper")
FAR_COLUMN = "far"
# What is predicted, by the likelihood and by whether --latent is given. By default it is the target itself.
SUBJECTS = {
    ("gaussian", True): "the noise-free {}",
    ("student_t", True): "the noise-free {}",
    ("poisson", True): "the rate of {}",
    ("bernoulli", True): "the probability that {} is 1",
    ("bernoulli", False): "the probability that {} is 1",
}
# The output can have this many columns of draws. They are written in blocks of about this many cells.
MOST_DRAWS = 10_000
DRAWN_CELLS = 2**24


class BlockResult(NamedTuple):
    """The predictions for a block of n rows, and whether each row is far from the training data."""

    prediction: Predictive
    far: np.ndarray  # (n,)


class OutputOptions(NamedTuple):
    """What to write, as the options of `prospar predict` with the same names say."""

    output: str
    level: float
    median: bool
    far: bool
    above: float | None
    below: float | None
    draws: int
    seed: int
    latent: bool

    @classmethod
    def of(cls, options: Any) -> "OutputOptions":
        """Return the ones among a command's parsed options."""
        wanted = cls(*(options[name] for name in cls._fields))
        normal_quantile(wanted.level)
        require_at_least("--draws", wanted.draws, 0)
        require_at_least("--seed", wanted.seed, 0)
        return wanted

    @property
    def limits(self) -> Limits | None:
        if self.above is None and self.below is None:
            return None
        return Limits.checked(self.above, self.below, "--")


Write = Callable[[Block, BlockResult], None]


def chosen_source(
    options: Any, given: Any, model: Surrogate, reading: ReadOptions, carry: list[str]
) -> tuple[Any, list[str]]:
    """Return the tables or the grid at which to predict, and the columns to copy into the output.

    `given` is --data.predict. A table that is written for a grid begins with the grid's coordinates.
    """
    if bool(given) == bool(options.grid):
        raise ProSparError(
            "Name a table of inputs with --data.predict, or describe a grid with --grid, but not both."
        )
    refuse_overwriting(options.output, options.ckpt_path, *expand(given or []), *files_of(options.grid))
    if given:
        return given, carry
    grid = open_grid(options.grid, model.description.columns, reading)
    is_map = str(options.output).lower().endswith((".nc", *raster_writer.ENDINGS))
    return grid, carry if is_map else list(dict.fromkeys([*grid.coordinates, *carry]))


def predict_block(model: Surrogate, values: np.ndarray, latent: bool) -> BlockResult:
    """Predict at rows that hold the inputs, perhaps followed by the known noise."""
    questions = QueryBatch.of(torch.from_numpy(values), model.description.columns)
    prediction = model.predictive(questions.inputs, latent, questions.noise_std)
    return BlockResult(prediction, model.far_rows(questions.inputs.numpy()))


class _Tally:
    """Counts the rows whose predictions deserve less trust, and says so at the end."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self.rows = 0
        self.far_rows = 0
        self.outside_rows = 0
        self.outside_columns = np.zeros(len(description.columns.inputs), bool)
        self.noise_missing = False

    def add(self, block: Block, far: np.ndarray) -> None:
        columns = self.description.columns
        x = block.values[:, : len(columns.inputs)]
        outside = self.description.outside(x)
        self.rows += len(x)
        self.far_rows += int(far.sum())
        self.outside_rows += int(outside.any(axis=1).sum())
        self.outside_columns |= outside.any(axis=0)
        self.noise_missing |= columns.noise_std is not None and block.values.shape == x.shape

    def report(self, far_is_marked: bool, latent: bool) -> None:
        columns = self.description.columns
        names = [name for name, outside in zip(columns.inputs, self.outside_columns, strict=True) if outside]
        if names:
            log.info(
                f"{self.outside_rows:,} of {self.rows:,} rows lie outside the training range "
                f"(in {listing(names)}); trust those less."
            )
        if self.far_rows:
            which = f"The column {FAR_COLUMN!r} marks them." if far_is_marked else "--far true marks them."
            log.warning(
                f"{self.far_rows:,} of {self.rows:,} rows lie far from the training data: much farther than "
                f"the training rows lie from each other. Their predictions are extrapolations. {which}"
            )
        elif not names:
            log.info("No row lies outside the training range, or far from the training data.")
        if self.noise_missing and not latent:
            log.info(
                f"The table lacks {listing([repr(name) for name in columns.noises], 3)}, so the error "
                "bars leave that noise out."
            )


def _with_a_column_for_each_draw(results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, values in results.items():
        columns |= {f"{name}_{i}": row for i, row in enumerate(values)} if values.ndim > 1 else {name: values}
    return columns


@contextmanager
def prediction_writer(
    wanted: OutputOptions,
    model: Surrogate,
    source: str | list[str] | Table,
    options: ReadOptions,
    carry: list[str],
) -> Iterator[Write]:
    """Yield a function that appends a block's predictions. At the end, say what was written."""
    columns = model.description.columns
    tally = _Tally(model.description)
    limits = wanted.limits
    if limits:
        model.refuse_angles("is not above or below anything")
    if wanted.draws * len(columns.targets) > MOST_DRAWS:
        raise ProSparError(
            f"--draws is {wanted.draws:,}, but the output can hold {MOST_DRAWS:,} over all targets."
        )
    paths = model.sample_paths(wanted.draws, seed=wanted.seed) if wanted.draws else None
    statistics = [
        *OUTPUT_COLUMNS,
        *["median"] * wanted.median,
        *["probability"] * bool(limits),
        *[DRAW] * bool(paths),
    ]
    # For each result, its target and its statistic.
    outputs = {
        f"{target}_{name}" if columns.more_targets else name: (target, name)
        for target in columns.targets
        for name in statistics
    }

    def results_of(values: np.ndarray, result: BlockResult) -> dict[str, np.ndarray]:
        """Return each result for some rows, as (n,), or as (draws, n) for the draws."""
        prediction = result.prediction
        found = [prediction.mean, prediction.std, *prediction.interval(wanted.level)]
        if wanted.median:
            found.append(prediction.median)
        if limits:
            found.append(limits.probability(prediction))
        by_statistic = [each.reshape(len(values), -1).numpy() for each in found]
        if paths:
            x, noise_std = QueryBatch.of(torch.from_numpy(values), columns)
            draws = paths.values(x.numpy(), wanted.latent, None if noise_std is None else noise_std.numpy())
            by_statistic.append(draws.reshape(len(paths), len(values), -1))
        by_column = (each[..., target] for target in range(len(columns.targets)) for each in by_statistic)
        results = dict(zip(outputs, by_column, strict=True))
        return results | {FAR_COLUMN: result.far.astype(np.int8)} if wanted.far else results

    def write(block: Block, result: BlockResult) -> None:
        size = DRAWN_CELLS // max(1, wanted.draws * len(columns.targets))
        for start in range(0, len(block.values), size):
            rows = slice(start, start + size)
            results = results_of(
                block.values[rows], BlockResult(result.prediction.part(rows), result.far[rows])
            )
            written = results if is_netcdf else _with_a_column_for_each_draw(results)
            if clash := set(block.carried) & set(written):
                raise ProSparError(
                    f"--data.carry {clash.pop()} would clash with an output column. Rename that column."
                )
            if is_netcdf or is_raster:
                place(written, block.positions[rows])
            else:
                append({name: cells[rows] for name, cells in block.carried.items()} | written)
        tally.add(block, result.far)
        progress.update(len(block.values))

    is_netcdf = str(wanted.output).lower().endswith(".nc")
    is_raster = str(wanted.output).lower().endswith(raster_writer.ENDINGS)
    if is_raster and carry:
        raise ProSparError("--data.carry cannot be written to a GeoTIFF. Leave it out, or write a .nc file.")
    tables = [source] if isinstance(source, Table) else []
    if (is_netcdf or is_raster) and not isinstance(source, Table):
        tables = [open_table(path, options, columns.names) for path in expand(source)]
    with ExitStack() as stack:
        if is_netcdf:
            flags = {FAR_COLUMN: "1 where the cell is far from the training data"} if wanted.far else {}
            place = stack.enter_context(
                field_writer(wanted.output, tables, outputs, flags, carry, wanted.draws)
            )
        elif is_raster:
            place = stack.enter_context(raster_writer.raster_writer(wanted.output, tables, columns.crs))
        else:
            append = stack.enter_context(table_writer(wanted.output))
        progress = stack.enter_context(_progress_bar(tables[0].rows if tables else None))
        yield write
    subject = SUBJECTS.get((model.likelihood, wanted.latent), "{}").format(columns.about_targets())
    log.info(
        f"Wrote {tally.rows:,} predictions of {subject}, with {100 * wanted.level:g}% intervals, to "
        f"{wanted.output}."
    )
    tally.report(wanted.far, wanted.latent)


def _progress_bar(rows: int | None) -> tqdm:
    """Return a bar that appears only if the work takes a while. In a log file, every redraw is a line."""
    interval = 0.2 if sys.stderr.isatty() else 30
    return tqdm(
        desc="Predicting",
        total=rows,
        unit=" rows",
        unit_scale=True,
        leave=False,
        delay=1,
        mininterval=interval,
        maxinterval=interval,
        disable=not log.isEnabledFor(logging.INFO),
    )
