"""Checks that a table's target suits the chosen likelihood, and names another that might suit it better.

`prepare_table` calls `check_target` before anything is fitted.
"""

import logging
from collections.abc import Iterator

import numpy as np
import torch

from prospar_lightning.auto.holdout.rows import rows_in_memory
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.sources import sample_rows
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.likelihoods import as_likelihood

log = logging.getLogger(__name__)

# Whole numbers are taken for counts if the least is at most this. Larger counts are nearly normal anyway.
SMALL_COUNT = 3


def check_target(data: Dataset, name: str) -> None:
    """Raise an error unless the likelihood called `name` suits the options and every row's target.

    The Gaussian likelihood suits any target, but another is suggested for classes or counts.
    """
    if name == "gaussian":
        _suggest_likelihood(data)
        return
    columns = data.columns
    meaningless = {
        "several targets": bool(columns.more_targets),
        "--data.noise_std": bool(columns.noises),
        "--data.log_target": columns.log_target,
        "--data.target_range": bool(columns.ranges),
        "a target in --data.periodic": columns.target in columns.periods,
    }
    for feature, is_used in meaningless.items():
        if is_used:
            raise ProSparError(
                f"--model.likelihood {name} does not go with {feature}. Leave one of them out."
            )

    likelihood = as_likelihood(name)
    for block in _blocks(data):
        y = block[:, len(columns.inputs)]
        wrong = block[likelihood.is_impossible(torch.tensor(y)).numpy()][:1]
        if len(wrong):
            inputs = ", ".join(f"{value:g}" for value in data.inputs_of(wrong)[0, :6])
            places = data.places(columns.row_hashes(wrong).tolist())
            place = next(iter(places.values()), f"The row whose inputs begin {inputs}")
            raise likelihood.refusal(f"{place}: the target {columns.target!r}", wrong[0, len(columns.inputs)])


def _blocks(data: Dataset) -> Iterator[np.ndarray]:
    """Yield all training and validation rows, in blocks."""
    size = sample_rows(data.at_hand.shape[1])
    for rows in (data.rows, data.val):
        for start in range(0, len(rows or []), size):
            assert rows is not None
            yield rows.read(start, min(start + size, len(rows)))


def _suggest_likelihood(data: Dataset) -> None:
    """Suggest another likelihood than the Gaussian if a single target looks like two classes or counts."""
    columns = data.columns
    if columns.more_targets or columns.noises or columns.ranges or columns.target in columns.periods:
        return
    values = np.unique(rows_in_memory(data)[0][:, len(columns.inputs)])
    if values.tolist() == [0, 1]:
        log.warning(
            f"{columns.target!r} is always 0 or 1. If those are two classes, give --model.likelihood "
            "bernoulli, or use ProSparClassifier, to get probabilities."
        )
    elif len(values) > 2 and 0 <= values[0] <= SMALL_COUNT and not (values % 1).any():
        log.info(
            f"{columns.target!r} holds only whole numbers, from {values[0]:g}. If they are counts, "
            "--model.likelihood poisson may suit them better."
        )
