"""Everything that a checkpoint of a release can hold must go on predicting as that release did.

`python -m scripts.fixtures` wrote these files with each release's own code. Never regenerate them.
"""

import json
import shutil

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

from prospar_lightning import ProSparGP, load
from prospar_lightning.checkpoint.format import RELEASED_FORMAT_VERSION
from scripts.fixtures.expected import predictions
from scripts.fixtures.writers import elbo_training
from tests.helpers import ROOT

FIXTURES = ROOT / "tests/fixtures"
# The checkpoint format of each release.
FORMATS = {"release-0.3": 3, "release-0.4": 4}
FINISHED = sorted(str(path.parent.relative_to(FIXTURES)) for path in FIXTURES.glob("release-*/*/model.ckpt"))

pytestmark = pytest.mark.filterwarnings("ignore:.*has not seen 'zinc'")


def stored(name):
    return torch.load(FIXTURES / name / "model.ckpt", weights_only=True)


def entries_of(release):
    return [stored(name)["prospar"] for name in FINISHED if name.startswith(release)]


def used(records):
    return {key for record in records for key, value in record.items() if value}


def assert_predicts_as_released(checkpoint, name, place, tolerance=1e-5):
    """The tolerance is a share of each result's largest value, or of the mean's if that is more.

    The variance of an exact GP without noise is a small difference of large numbers, so another CPU's
    rounding changes its leading digits.
    """
    expected = json.loads((FIXTURES / name / "expected.json").read_text())[place]
    found = predictions(checkpoint, expected.pop("x"))
    assert found.keys() == expected.keys()
    for result, values in expected.items():
        size = max(np.abs(values).max(), np.abs(expected["mean"]).max())
        np.testing.assert_allclose(found[result], values, rtol=0, atol=tolerance * size, err_msg=result)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_model_predicts_the_same_among_its_rows(name):
    assert_predicts_as_released(FIXTURES / name / "model.ckpt", name, "among_rows")


def was_wrong_away_from_its_rows(name):
    return name.startswith("release-0.3") and "nearest" in stored(name)["prospar"]["members"]


@pytest.mark.parametrize("name", [name for name in FINISHED if not was_wrong_away_from_its_rows(name)])
def test_a_finished_model_predicts_the_same_in_holes_and_just_beyond_its_rows(name):
    assert_predicts_as_released(FIXTURES / name / "model.ckpt", name, "away_from_rows")


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_model_can_be_saved_again(name):
    load(FIXTURES / name / "model.ckpt").save("copy.ckpt")
    assert_predicts_as_released("copy.ckpt", name, "among_rows")


@pytest.mark.parametrize("release", FORMATS)
def test_an_unfinished_run_resumes_and_ends_as_it_would_have(prospar, release):
    folder = FIXTURES / release / "unfinished"
    shutil.copy(folder / "train.csv", ".")
    prospar("fit", "--config", folder / "config.yaml", "--ckpt_path", folder / "last.ckpt")
    expected = json.loads((folder / "expected.json").read_text())["among_rows"]
    mean, std = load("run/model.ckpt").predict(expected["x"], return_std=True)
    # It trains in single precision, so another CPU takes a slightly different path.
    assert (np.abs(mean - expected["mean"]) < expected["std"]).all()
    np.testing.assert_allclose(np.log(std), np.log(expected["std"]), atol=0.7)


@pytest.mark.parametrize("place", ["among_rows", "away_from_rows"])
def test_a_model_of_the_framework_predicts_the_same(place):
    name = "release-0.4/elbo-module"
    assert_predicts_as_released(FIXTURES / name / "elbo.ckpt", name, place)


def test_a_run_of_the_framework_resumes_with_its_weights():
    checkpoint = FIXTURES / "release-0.4/elbo-module/elbo.ckpt"
    module, loader = elbo_training()
    trainer = Trainer(max_steps=61, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, loader, ckpt_path=checkpoint)
    assert trainer.global_step == 61
    expected = json.loads(checkpoint.with_name("expected.json").read_text())["among_rows"]
    mean, _ = module(torch.tensor(expected["x"]))
    np.testing.assert_allclose(mean.detach(), expected["mean"], atol=0.1)


@pytest.mark.parametrize("release", FORMATS)
def test_the_state_of_a_plain_model_loads(release):
    expected = json.loads((FIXTURES / release / "plain-model/expected.json").read_text())
    gp = ProSparGP(**expected["arguments"]).double()
    gp.load_state_dict(torch.load(FIXTURES / release / "plain-model/state.pt", weights_only=True))
    x, y = (torch.tensor(expected[name], dtype=torch.float64) for name in "xy")
    with torch.no_grad():
        np.testing.assert_allclose(torch.stack(gp(x)), [expected["mean"], expected["variance"]], rtol=1e-9)
        assert float(gp.elbo(x, y, num_rows=200)) == pytest.approx(expected["elbo"], rel=1e-9)


def test_the_latest_released_format_has_fixtures():
    assert max(FORMATS.values()) == RELEASED_FORMAT_VERSION


@pytest.mark.parametrize("release", FORMATS)
def test_the_fixtures_hold_every_part_of_the_format(release):
    entries = entries_of(release)
    assert {entry["format_version"] for entry in entries} == {FORMATS[release]}
    members = [member for entry in entries for member in entry["members"].values()]
    assert {member["kind"] for member in members} == {"exact", "experts", "nearest"}
    assert {"network", "cells", "bins", "outputs", "output"} <= used(members)
    assert ("waves" if FORMATS[release] == 3 else "cosines") in used(members)
    assert used(entry["transforms"]["inputs"] for entry in entries) == set(entries[0]["transforms"]["inputs"])
    warps = [warp for entry in entries for warp in entry["transforms"]["warps"]]
    assert used(warps) >= {"high", "offset", "power", "doubt"}
    assert used(entry["support"] for entry in entries) >= {"sites", "levels", "blanks", "forecasts"}
    assert used(entries) >= {"shared_components", "wrong_rows"}
    assert len(stored(f"{release}/blend")["prospar"]["members"]) > 1
    assert stored(f"{release}/two-fidelities")["state_dict"]["model.basis.loadings"].count_nonzero() == 3


def test_the_fixtures_hold_what_format_4_added():
    entries = entries_of("release-0.4")
    members = [member for entry in entries for member in entry["members"].values()]
    terms = [term for member in members for term in member.get("terms", [])]
    for key, unused in {"inputs": None, "rotated": [], "cycle": None}.items():
        assert any(term[key] != unused for term in terms), key
    assert "grouped" in used(members)
    likelihoods = {entry["transforms"]["likelihood"] for entry in entries}
    assert likelihoods == {"gaussian", "student_t", "bernoulli", "poisson"}
    assert "period" in used(warp for entry in entries for warp in entry["transforms"]["warps"])
    assert "crs" in used(entry["columns"] for entry in entries)
    assert "classes" in used(entries)
