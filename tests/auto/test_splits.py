"""What is found in the inputs, and what is held out for it."""

import numpy as np
import pytest

from prospar_lightning.auto.holdout.choosing import patches_for
from prospar_lightning.auto.holdout.groups import find_groups
from prospar_lightning.hashing import drop_copied_rows
from prospar_lightning.io.columns import Columns
from scripts.compare.collected import COLLECTED


def shuffled(x):
    return np.random.default_rng(0).permutation(np.unique(x, axis=0))


@pytest.mark.parametrize("rows", [500, 20_000])
@pytest.mark.parametrize(
    ("kind", "columns"),
    [("boreholes", [0, 1]), ("runs", [0, 1, 2, 3]), ("factorial", []), ("replicates", [])],
)
def test_groups_are_found_where_there_are_any(kind, columns, rows):
    x = COLLECTED[kind](np.random.default_rng(0), rows).x
    assert find_groups(shuffled(x)) == columns
    assert find_groups(shuffled(x.round(2 if columns else 9))) == columns


def test_rounded_measurements_that_go_together_are_no_groups():
    rng = np.random.default_rng(0)
    level = rng.standard_t(3, 10_000)
    x = np.column_stack(
        [(5 * level).round(), (5 * level + rng.normal(0, 0.3, 10_000)).round(), rng.random(10_000)]
    )
    assert find_groups(x) == []


def test_patches_are_cut_only_where_inputs_have_holes():
    rng = np.random.default_rng(0)

    def far_share(x):
        columns = Columns([f"x{i}" for i in range(x.shape[1])], "y")
        patches = patches_for(x, columns)
        return patches.holds_out(x, columns).mean() if patches else 0

    x = rng.uniform(-2, 2, (20_000, 2))
    assert far_share(x) == 0
    assert far_share(np.column_stack([x, rng.integers(2, size=20_000)])) == 0
    assert 0.11 < far_share(1.7e9 + x[np.linalg.norm(x, axis=1) > 1]) < 0.14


def test_copies_are_dropped_but_counts_that_agree_by_chance_are_not():
    rng = np.random.default_rng(0)
    measured = rng.random((50, 2))
    counted = np.column_stack([rng.integers(10, size=200), rng.integers(3, size=200)]).astype(float)
    np.testing.assert_array_equal(drop_copied_rows(np.vstack([measured, measured[:20]]), 1), measured)
    for copies in (1, 3):
        assert sorted(map(tuple, drop_copied_rows(np.tile(counted, (copies, 1)), 1))) == sorted(
            map(tuple, counted)
        )
