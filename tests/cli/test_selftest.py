import pytest

from prospar_lightning import ProSparError
from prospar_lightning.auto import selftest as one_rank
from prospar_lightning.cli import main, selftest
from prospar_lightning.gp.prospar import routing
from tests.helpers import shorten_starts


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    def run_module(module, *arguments):
        if module == "prospar_lightning":
            return main.run(list(arguments))
        return one_rank.main(*arguments)

    monkeypatch.setattr(selftest, "run_module", run_module)
    shorten_starts(monkeypatch)


SELFTEST = ["selftest", "--devices=1", "--num_experts=8", "--batch_size=64"]


def test_one_device_goes_the_whole_path(prospar):
    said = prospar(*SELFTEST)
    for words in [
        "torch 2.",
        "cpu 1×1 routed",
        "cpu 1×1 nearest",
        "× one device",
        "Trying",
        "exact GP on",
        "coverage 0.9",
        "device waits",
        *selftest.KINDS,
        "self-test passed",
    ]:
        assert words in said


def test_a_fault_in_the_shortlist_is_found(prospar, monkeypatch):
    original = routing.shortlist
    monkeypatch.setattr(routing, "shortlist", lambda features, *rest: original(features.roll(1, 0), *rest))
    monkeypatch.setattr(selftest, "_whole_path", lambda *_: [])
    with pytest.raises(ProSparError, match="failed: 1×1 routed differs by [^;]*$"):
        prospar(*SELFTEST)


def test_overlapping_work_counts_once():
    assert one_rank.covered_length([(5, 9), (0, 2), (1, 3), (6, 7)]) == 7
