"""The first step of the automatic fit: finding a table's gross outliers, and choosing its transforms.

`automatic_fit` and `plan_warm` call `prepare_table`.
"""

import logging
from typing import NamedTuple

from prospar_lightning.auto.findings.angles import warn_of_undeclared_angles
from prospar_lightning.auto.findings.transforms import transforms_in_words
from prospar_lightning.auto.holdout.rows import count_points
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.screening import Screened, find_wrong_rows
from prospar_lightning.auto.target_checks import check_target
from prospar_lightning.auto.transforms.choosing import chosen_transforms, first_transforms
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import ListedRows
from prospar_lightning.optim.budget import Budget

log = logging.getLogger(__name__)


class Table(NamedTuple):
    """The user's rows, and what has been found out about them before any model is fitted."""

    data: Dataset
    transforms: Transforms
    wrong: Screened  # the gross outliers, which no model learns
    points: int  # about how many distinct inputs the rows have


def prepare_table(
    data: Dataset, options: ModelOptions, budget: Budget, transforms: Transforms | None = None
) -> Table:
    """Check the target, find the gross outliers, choose the columns' transforms, and log what was found.

    A warm start passes the earlier model's `transforms`, which are then kept.
    """
    check_target(data, options.likelihood)
    provisional = transforms or first_transforms(data, options.likelihood)
    # Screening assumes normal errors. Under another likelihood, a row that stands out may be ordinary.
    screens = options.screen_rows and options.is_gaussian
    wrong = find_wrong_rows(data, provisional, options.store_rows, budget) if screens else Screened()
    if transforms is None:
        warn_of_undeclared_angles(data, provisional)
        clean_rows = data.sample[~ListedRows(wrong.hashes).holds_out(data.sample, data.columns)]
        transforms = chosen_transforms(data, clean_rows, provisional, options, budget)
        for sentence in transforms_in_words(transforms, data.columns):
            log.info(sentence)
        if wrong.hashes and transforms != provisional:
            # The rows are screened again, since a large value may be ordinary on a log scale, and a peak may
            # be part of a cycle.
            wrong = find_wrong_rows(data, transforms, options.store_rows, budget)
    if wrong.warning:
        log.warning(wrong.warning)
    return Table(data, transforms, wrong, count_points(data))
