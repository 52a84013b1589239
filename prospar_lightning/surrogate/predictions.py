"""The table that `prospar predict` writes."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from prospar_lightning.auto.description import Description
from prospar_lightning.data.batch import QueryBatch
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.predictive import Predictive, normal_quantile
from prospar_lightning.io.columns import listing
from prospar_lightning.io.field_writer import field_writer
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.opening import expand, open_table
from prospar_lightning.io.tables.reader import Block
from prospar_lightning.io.tables.writer import table_writer
from prospar_lightning.surrogate.loaded import Surrogate

log = logging.getLogger(__name__)

OUTPUT_COLUMNS = ("mean", "std", "lower", "upper")
FAR_COLUMN = "far"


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


Write = Callable[[Block, BlockResult], None]


def predict_block(model: Surrogate, values: np.ndarray) -> BlockResult:
    """Predict at rows that hold the inputs, perhaps followed by the known noise."""
    questions = QueryBatch.of(torch.from_numpy(values), model.description.columns)
    prediction = model.predictive(questions.inputs, noise_std=questions.noise_std)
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

    def report(self, far_is_marked: bool) -> None:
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
        if self.noise_missing:
            log.info(
                f"The table lacks {listing([repr(name) for name in columns.noises], 3)}, so the error "
                "bars leave that noise out."
            )


@contextmanager
def prediction_writer(
    wanted: OutputOptions,
    description: Description,
    source: str | list[str],
    options: ReadOptions,
    carry: list[str],
) -> Iterator[Write]:
    """Yield a function that appends a block's predictions. At the end, say what was written."""
    normal_quantile(wanted.level)
    columns, tally = description.columns, _Tally(description)
    statistics = [*OUTPUT_COLUMNS, "median"] if wanted.median else list(OUTPUT_COLUMNS)
    # For each column of the output, its target and its statistic.
    outputs = {
        f"{target}_{name}" if columns.more_targets else name: (target, name)
        for target in columns.targets
        for name in statistics
    }

    def write(block: Block, result: BlockResult) -> None:
        prediction = result.prediction
        values = [prediction.mean, prediction.std, *prediction.interval(wanted.level)]
        if wanted.median:
            values.append(prediction.median)
        by_statistic = [value.reshape(len(block.values), -1).numpy() for value in values]
        by_column = (value[:, target] for target in range(len(columns.targets)) for value in by_statistic)
        results = dict(zip(outputs, by_column, strict=True))
        if wanted.far:
            results[FAR_COLUMN] = result.far.astype(np.int8)
        if clash := set(block.carried) & set(results):
            raise ProSparError(
                f"--data.carry {clash.pop()} would clash with an output column. Rename that column."
            )
        if gridded:
            place(results, block.positions)
        else:
            append(block.carried | results)
        tally.add(block, result.far)

    gridded = str(wanted.output).lower().endswith(".nc")
    if gridded:
        tables = [open_table(path, options, columns.names) for path in expand(source)]
        flags = {FAR_COLUMN: "1 where the cell is far from the training data"} if wanted.far else {}
        with field_writer(wanted.output, tables, outputs, flags, carry) as place:
            yield write
    else:
        with table_writer(wanted.output) as append:
            yield write
    log.info(
        f"Wrote {tally.rows:,} predictions of {columns.about_targets()}, with {100 * wanted.level:g}% "
        f"intervals, to {wanted.output}."
    )
    tally.report(far_is_marked=wanted.far)
