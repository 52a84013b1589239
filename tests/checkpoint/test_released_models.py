"""Everything that a checkpoint of release 0.3 can hold must go on predicting as that release did.

`scripts/fixtures.py` wrote these files on the release's own commit. Never regenerate them.
"""

import json
import shutil

import numpy as np
import pytest
import torch

from prospar_lightning import ProSparGP, load
from scripts.fixtures import predictions
from tests.helpers import ROOT

RELEASE = ROOT / "tests/fixtures/release-0.3"
FINISHED = sorted(path.parent.name for path in RELEASE.glob("*/model.ckpt"))

pytestmark = pytest.mark.filterwarnings("ignore:.*has not seen 'zinc'")


def stored(name):
    return torch.load(RELEASE / name / "model.ckpt", weights_only=True)


def assert_predicts_as_released(checkpoint, name, place, tolerance=1e-5):
    """The tolerance is a share of each result's largest value, or of the mean's if that is more.

    The variance of an exact GP without noise is a small difference of large numbers, so another CPU's
    rounding changes its leading digits.
    """
    expected = json.loads((RELEASE / name / "expected.json").read_text())[place]
    found = predictions(checkpoint, expected.pop("x"))
    assert found.keys() == expected.keys()
    for result, values in expected.items():
        size = max(np.abs(values).max(), np.abs(expected["mean"]).max())
        np.testing.assert_allclose(found[result], values, rtol=0, atol=tolerance * size, err_msg=result)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_model_predicts_the_same_among_its_rows(name):
    assert_predicts_as_released(RELEASE / name / "model.ckpt", name, "among_rows")


@pytest.mark.parametrize(
    "name", [name for name in FINISHED if "nearest" not in stored(name)["prospar"]["members"]]
)
def test_a_finished_model_predicts_the_same_in_holes_and_just_beyond_its_rows(name):
    """`nearest` is left out, because the release was wrong there."""
    assert_predicts_as_released(RELEASE / name / "model.ckpt", name, "away_from_rows")


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_model_can_be_saved_again(name):
    load(RELEASE / name / "model.ckpt").save("copy.ckpt")
    assert_predicts_as_released("copy.ckpt", name, "among_rows")


def test_an_unfinished_run_resumes_and_ends_as_it_would_have(prospar):
    folder = RELEASE / "unfinished"
    shutil.copy(folder / "train.csv", ".")
    prospar("fit", "--config", folder / "config.yaml", "--ckpt_path", folder / "last.ckpt")
    expected = json.loads((folder / "expected.json").read_text())["among_rows"]
    mean, std = load("run/model.ckpt").predict(expected["x"], return_std=True)
    # It trains in single precision, so another CPU takes a slightly different path.
    assert (np.abs(mean - expected["mean"]) < expected["std"]).all()
    np.testing.assert_allclose(np.log(std), np.log(expected["std"]), atol=0.7)


def test_the_state_of_a_plain_model_loads():
    expected = json.loads((RELEASE / "plain-model/expected.json").read_text())
    gp = ProSparGP(**expected["arguments"]).double()
    gp.load_state_dict(torch.load(RELEASE / "plain-model/state.pt", weights_only=True))
    x, y = (torch.tensor(expected[name], dtype=torch.float64) for name in "xy")
    with torch.no_grad():
        np.testing.assert_allclose(torch.stack(gp(x)), [expected["mean"], expected["variance"]], rtol=1e-9)
        assert float(gp.elbo(x, y, num_rows=200)) == pytest.approx(expected["elbo"], rel=1e-9)


def test_the_fixtures_hold_every_part_of_the_format():
    checkpoints = [stored(name) for name in FINISHED]
    entries = [checkpoint["prospar"] for checkpoint in checkpoints]
    assert {entry["format_version"] for entry in entries} == {3}

    def used(records):
        return {key for record in records for key, value in record.items() if value}

    members = [member for entry in entries for member in entry["members"].values()]
    assert {member["kind"] for member in members} == {"exact", "experts", "nearest"}
    assert {"network", "cells", "bins", "waves", "outputs", "output"} <= used(members)
    assert used(entry["transforms"]["inputs"] for entry in entries) == set(entries[0]["transforms"]["inputs"])
    warps = [warp for entry in entries for warp in entry["transforms"]["warps"]]
    assert used(warps) >= {"high", "offset", "power", "doubt"}
    assert used(entry["support"] for entry in entries) >= {"sites", "levels", "blanks", "forecasts"}
    assert used(entries) >= {"shared_components", "wrong_rows"}
    assert len(stored("blend")["prospar"]["members"]) > 1
    assert stored("two-fidelities")["state_dict"]["model.basis.loadings"].count_nonzero() == 3
