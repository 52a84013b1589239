"""Labels that look like numbers must stay apart if they may be different numbers."""

import numpy as np
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparDataModule, ProSparRegressor, load
from prospar_lightning.checkpoint.storage import read_checkpoint
from prospar_lightning.io.tables.labels import UNSEEN, category_codes, group_keys, labels
from tests.helpers import ROOT


@given(st.sets(st.integers(1, 99).flatmap(lambda n: st.sampled_from([n, 1000 * n, 10**6 * n])), min_size=2))
def test_different_whole_numbers_never_share_a_label_or_a_group(numbers):
    for separator in ",.":
        cells = pa.array([f"{number:,}".replace(",", separator) for number in numbers])
        assert len(set(labels(cells)[0])) == len(set(group_keys([cells]))) == len(numbers)


def test_zeros_after_a_decimal_mark_still_do_not_count():
    assert set(labels(pa.array(["2", "2.0", "2,00", "2.", "2.0000"]))[0]) == {"2"}
    assert labels(pa.array(["1500.000", "0.000"]))[0] == ["1500", "0"]


@pytest.mark.parametrize(
    ("cell", "levels", "decimal", "code"),
    [
        ("10,000", ["10", "10,000"], None, 1),
        ("10000", ["10", "10,000"], None, 1),
        ("10,000", ["10", "100"], None, UNSEEN),
        ("10.000", ["10", "100"], ",", UNSEEN),
        ("10.000", ["10", "10000"], ",", 1),
        ("2.000", ["1", "2"], None, 1),
        ("2", ["1.000", "2.000"], None, 1),
    ],
)
def test_a_label_finds_the_level_that_is_the_same_number(cell, levels, decimal, code):
    assert category_codes(pa.array([cell]), levels, decimal)[0].tolist() == [code]


@pytest.mark.parametrize(("delimiter", "thousands", "decimal"), [("\t", ",", "."), (";", ".", ",")])
def test_mesh_sizes_are_four_categories(tmp_path, delimiter, thousands, decimal):
    meshes = ["10", "100", f"10{thousands}000", f"100{thousands}000"]
    lines = [
        delimiter.join([mesh, f"0{decimal}{x}", f"{i}{decimal}{x}"])
        for i, mesh in enumerate(meshes)
        for x in "1357"
    ]
    (tmp_path / "meshes.csv").write_text("\n".join([delimiter.join(["mesh", "x", "y"]), *lines]))
    data = ProSparDataModule("meshes.csv", categorical="mesh").training_data()
    assert data.columns.levels == {"mesh": sorted(meshes)}
    assert len(np.unique(data.at_hand[:, :2], axis=0)) == 16


def test_an_old_model_finds_the_levels_that_it_stored_without_their_thousands():
    """Format 3 stored the labels 10,000 and 20,000 as 10 and 20."""
    x = np.array([[mesh, value] for mesh in ("10", "20") for value in np.linspace(0, 1, 6)], object)
    estimator = ProSparRegressor(categorical=[0]).fit(x, x.astype(float).sum(1))
    estimator.save("old.ckpt")
    checkpoint = torch.load("old.ckpt", weights_only=True)
    migrated = read_checkpoint(next(ROOT.glob("tests/fixtures/release-0.3/**/model.ckpt")))
    checkpoint["prospar"]["columns"]["drop_thousands"] = migrated["prospar"]["columns"]["drop_thousands"]
    torch.save(checkpoint, "old.ckpt")
    row = np.array([["20,000", 0.5]], object)
    assert load("old.ckpt").predict(row) == pytest.approx(20.5, abs=0.1)
    with pytest.warns(UserWarning, match="has not seen '20,000'"):
        estimator.predict(row)
