"""The output of `prospar predict`: a table, a NetCDF file or a GeoTIFF of predictions.

The command reads its query points in blocks, calls `predict_block` on each, and hands the results to the
function that `prediction_writer` yields.
"""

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

# The statistics that are always written for each target.
OUTPUT_COLUMNS = ("mean", "std", "lower", "upper")
# The column that --far adds. It is 1 for a query point that is far from the training data.
FAR_COLUMN = "far"
# How the closing message names what was predicted, by the likelihood and by whether --latent is given. In all
# other cases it names the target itself.
SUBJECTS = {
    ("gaussian", True): "the noise-free {}",
    ("student_t", True): "the noise-free {}",
    ("poisson", True): "the rate of {}",
    ("bernoulli", True): "the probability that {} is 1",
    ("bernoulli", False): "the probability that {} is 1",
}
# The most columns of draws that the output can have, over all targets.
MOST_DRAWS = 10_000
# Draws are computed and written in blocks of about this many values.
DRAWN_CELLS = 2**24


class BlockResult(NamedTuple):
    """The predictions for a block of n rows, and whether each row is far from the training data."""

    prediction: Predictive
    far: np.ndarray  # (n,)


class OutputOptions(NamedTuple):
    """The options of `prospar predict` that say what to write. Each field has its option's name."""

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
        """Pick the output options out of a command's parsed `options`, and check them."""
        wanted = cls(*(options[name] for name in cls._fields))
        normal_quantile(wanted.level)  # This call only checks that the coverage lies between 0 and 1.
        require_at_least("--draws", wanted.draws, 0)
        require_at_least("--seed", wanted.seed, 0)
        return wanted

    @property
    def limits(self) -> Limits | None:
        """The limits that --above and --below set, or None if neither is given."""
        if self.above is None and self.below is None:
            return None
        return Limits.checked(self.above, self.below, "--")


# A function that appends the predictions for one block of query points to the output.
Write = Callable[[Block, BlockResult], None]


def query_source(
    options: Any, given: Any, model: Surrogate, reading: ReadOptions, carry: list[str]
) -> tuple[Any, list[str]]:
    """Return the tables or the grid at which to predict, and the names of the columns to copy to the output.

    `options` are the parsed options of `prospar predict`, and `reading` says how to read files. `given` is
    --data.predict, the tables of query points, and `carry` is --data.carry, the columns that the user wants
    copied. If predictions on a grid are written as a table, the grid's coordinates are copied first.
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
    """Predict at a block of query points, and mark those that lie far from the training data.

    The columns of `values` are the d inputs and then any known noise. With `latent`, the prediction is that
    of the noise-free target.
    """
    queries = QueryBatch.of(torch.from_numpy(values), model.description.columns)
    prediction = model.predictive(queries.inputs, latent, queries.noise_std)
    return BlockResult(prediction, model.far_rows(queries.inputs.numpy()))


class _Tally:
    """A count of the query points whose predictions deserve less trust, for the closing messages."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self.rows = 0
        self.far_rows = 0
        self.outside_rows = 0
        self.outside_columns = np.zeros(len(description.columns.inputs), bool)
        self.noise_missing = False

    def add(self, block: Block, far: np.ndarray) -> None:
        """Count a block's query points, and those that are outside the training range or far from the data.

        `far` (n,) marks the points that are far from the training data.
        """
        columns = self.description.columns
        x = block.values[:, : len(columns.inputs)]
        outside = self.description.outside(x)
        self.rows += len(x)
        self.far_rows += int(far.sum())
        self.outside_rows += int(outside.any(axis=1).sum())
        self.outside_columns |= outside.any(axis=0)
        self.noise_missing |= columns.noise_std is not None and block.values.shape == x.shape

    def report(self, far_is_marked: bool, latent: bool) -> None:
        """Log how many query points lay outside the training range, or far from the training data.

        `far_is_marked` says whether the output has a column that marks the far points. Unless `latent`, this
        also logs if the model was trained with a column of known noise that the query points lack.
        """
        columns = self.description.columns
        names = [name for name, outside in zip(columns.inputs, self.outside_columns, strict=True) if outside]
        if names:
            log.info(
                f"{self.outside_rows:,} of {self.rows:,} rows lie outside the training range "
                f"(in {listing(names)}); trust their predictions less."
            )
        if self.far_rows:
            if far_is_marked:
                which = f"The column {FAR_COLUMN!r} marks them."
            else:
                which = "Add --far true to mark them."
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
    """Split each result of the shape (draws, n) into columns (n,), named `name_0`, `name_1` and so on."""
    columns: dict[str, np.ndarray] = {}
    for name, values in results.items():
        if values.ndim > 1:
            columns |= {f"{name}_{i}": row for i, row in enumerate(values)}
        else:
            columns[name] = values
    return columns


@contextmanager
def prediction_writer(
    wanted: OutputOptions,
    model: Surrogate,
    source: str | list[str] | Table,
    options: ReadOptions,
    carry: list[str],
) -> Iterator[Write]:
    """Open the output, and yield a function that appends the predictions for one block of query points.

    The ending of `wanted.output` chooses NetCDF, GeoTIFF or a table. `source` is the files or the grid that
    hold the query points, `options` says how to read it, and `carry` names its columns that are copied to the
    output. On leaving, this logs what was written and how many of the predictions are extrapolations.
    """
    columns = model.description.columns
    tally = _Tally(model.description)
    limits = wanted.limits
    if limits:
        model.refuse_angles("is not above or below anything")
    if wanted.draws * len(columns.targets) > MOST_DRAWS:
        raise ProSparError(
            f"--draws is {wanted.draws:,}, but the output can hold {MOST_DRAWS:,} over all targets. Ask for "
            "fewer draws."
        )
    paths = model.sample_paths(wanted.draws, seed=wanted.seed) if wanted.draws else None
    statistics = list(OUTPUT_COLUMNS)
    if wanted.median:
        statistics.append("median")
    if limits:
        statistics.append("probability")
    if paths:
        statistics.append(DRAW)
    # This maps the name of each result to its target and its statistic.
    outputs = {
        f"{target}_{name}" if columns.more_targets else name: (target, name)
        for target in columns.targets
        for name in statistics
    }

    def results_of(values: np.ndarray, result: BlockResult) -> dict[str, np.ndarray]:
        """Return the statistics to write for the query points `values`, such as the mean, by column name.

        `result` holds the points' predictions. Each statistic is (n,), but the draws are (draws, n).
        """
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
        """Write the predictions for a block of query points, with any columns copied from the input.

        The block is written in parts, so that any posterior draws for its rows fit in memory.
        """
        size = DRAWN_CELLS // max(1, wanted.draws * len(columns.targets))
        for start in range(0, len(block.values), size):
            rows = slice(start, start + size)
            results = results_of(
                block.values[rows], BlockResult(result.prediction.part(rows), result.far[rows])
            )
            written = results if is_netcdf else _with_a_column_for_each_draw(results)
            clash = set(block.carried) & set(written)
            if clash:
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
    subject = SUBJECTS.get((model.likelihood, wanted.latent), "{}").format(columns.quoted_targets())
    log.info(
        f"Wrote {tally.rows:,} predictions of {subject}, with {100 * wanted.level:g}% intervals, to "
        f"{wanted.output}."
    )
    tally.report(wanted.far, wanted.latent)


def _progress_bar(rows: int | None) -> tqdm:
    """Return a progress bar over `rows` rows, which appears only if the work takes over a second.

    In a log file every redraw is a new line, so the bar is redrawn rarely unless it is on a terminal.
    """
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
