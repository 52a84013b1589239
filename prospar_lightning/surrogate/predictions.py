"""The table that `prospar predict` writes."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch

from prospar_lightning.checkpoint.description import Description
from prospar_lightning.data.batch import Questions
from prospar_lightning.data.columns import listing
from prospar_lightning.data.field_writer import field_writer
from prospar_lightning.data.tables.base import ReadOptions
from prospar_lightning.data.tables.opening import expand, open_table
from prospar_lightning.data.tables.reader import Block
from prospar_lightning.data.tables.writer import table_writer
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.predictive import Predictive, normal_quantile
from prospar_lightning.surrogate.loaded import Surrogate

log = logging.getLogger(__name__)
Write = Callable[[Block, Predictive], None]

OUTPUT_COLUMNS = ("mean", "std", "lower", "upper")


def predict_block(model: Surrogate, values: np.ndarray) -> Predictive:
    """From rows of the inputs, perhaps followed by the known noise."""
    questions = Questions.of(torch.from_numpy(values), model.description.columns)
    return model.predictive(questions.inputs, noise_std=questions.noise_std)


@contextmanager
def prediction_writer(
    output: str,
    description: Description,
    level: float,
    median: bool,
    source: str | list[str],
    options: ReadOptions,
    carry: list[str],
) -> Iterator[Write]:
    """Yield a function that appends a block's predictions. At the end, say what was written."""
    normal_quantile(level)
    columns = description.columns
    rows = outside_rows = 0
    outside_columns = np.zeros(len(columns.inputs), bool)
    noise_missing = False
    outputs = {
        f"{target}_{name}" if columns.more_targets else name: (target, name)
        for target in columns.targets
        for name in [*OUTPUT_COLUMNS, *["median"] * median]
    }

    def write(block: Block, prediction: Predictive) -> None:
        nonlocal rows, outside_rows, outside_columns, noise_missing
        values = prediction.mean, prediction.std, *prediction.interval(level)
        each = [
            v.reshape(len(block.values), -1).numpy()
            for v in (*values, *([prediction.median] if median else []))
        ]
        results = dict(
            zip(outputs, (v[:, i] for i in range(len(columns.targets)) for v in each), strict=True)
        )
        if clash := set(block.carried) & set(results):
            raise ProSparError(
                f"--data.carry {clash.pop()} would clash with an output column. Rename that column."
            )
        if gridded:
            place(results, block.positions)
        else:
            append(block.carried | results)
        x = block.values[:, : len(columns.inputs)]
        outside = description.outside(x)
        rows, outside_rows = rows + len(x), outside_rows + int(outside.any(axis=1).sum())
        outside_columns |= outside.any(axis=0)
        noise_missing |= columns.noise_std is not None and block.values.shape == x.shape

    if gridded := str(output).lower().endswith(".nc"):
        tables = [open_table(path, options, columns.names) for path in expand(source)]
        with field_writer(output, tables, outputs, carry) as place:
            yield write
    else:
        with table_writer(output) as append:
            yield write
    log.info(
        f"Wrote {rows:,} predictions of {columns.about_targets()}, with {100 * level:g}% intervals, "
        f"to {output}."
    )
    names = [name for name, outside in zip(columns.inputs, outside_columns, strict=True) if outside]
    detail = f" (in {listing(names)}); trust those less" if names else ""
    log.info(f"{outside_rows:,} of {rows:,} rows lie outside the training range{detail}.")
    if noise_missing:
        log.info(
            f"The table lacks {listing([repr(name) for name in columns.noises], 3)}, so the error "
            "bars leave that noise out."
        )
