import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from prospar_lightning import ProSparError
from prospar_lightning.auto import method
from prospar_lightning.cli import claim as claiming
from prospar_lightning.cli.claim import Claim
from prospar_lightning.cli.run_folder import choose_folder
from tests.helpers import SMALL, surface, write_csv


def held_elsewhere(folder, age):
    Path(folder).mkdir(parents=True)
    Path(folder, ".claim-1").write_text(json.dumps({"run": "other", "host": "node7", "pid": 42}))
    os.utime(Path(folder, ".claim-1"), (time.time() - age,) * 2)


def test_a_folder_is_taken_before_model_selection_and_left_clean(prospar, monkeypatch):
    plan, meanwhile = method.prepare_table, []

    def with_a_rival(*arguments):
        with monkeypatch.context() as patch:
            patch.delenv(claiming.INHERITED)
            meanwhile.append(choose_folder(None, "t.csv", None, None))
            with (
                pytest.raises(ProSparError, match=f"runs/t is in use by process {os.getpid()}"),
                Claim() as rival,
            ):
                choose_folder("runs/t", "t.csv", None, rival)
        return plan(*arguments)

    monkeypatch.setattr(method, "prepare_table", with_a_rival)
    prospar("fit", "--data.train", write_csv("t.csv", surface(50, 0)), *SMALL, "--trainer.max_steps=1")
    assert meanwhile == [Path("runs/t-2")]
    assert Path("runs/t/model.ckpt").exists() and not list(Path("runs/t").glob(".claim*"))


@pytest.mark.parametrize("lapsed", [False, True])
def test_runs_that_start_together_get_a_folder_each(lapsed):
    if lapsed:
        held_elsewhere("runs/t", 1000)
    together = threading.Barrier(8)

    def start(claim):
        together.wait()
        return choose_folder(None, "t.csv", None, claim).name

    with ThreadPoolExecutor(8) as pool:
        names = list(pool.map(start, [Claim() for _ in range(8)]))
    assert sorted(names) == ["t", *(f"t-{i}" for i in range(2, 9))]


def test_ranks_of_one_step_share_a_folder_even_if_an_earlier_one_falls_free(monkeypatch):
    held_elsewhere("runs/t", 0)
    for name, value in {"JOB_ID": "7", "STEP_ID": "0", "STEP_NUM_TASKS": "2", "PROCID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    first = choose_folder(None, "t.csv", None, Claim())
    Path("runs/t/.claim-1").unlink()
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert choose_folder(None, "t.csv", None, Claim()) == first == Path("runs/t-2")


def test_a_killed_runs_claim_lapses_at_once():
    code = (
        "import os, pathlib; from prospar_lightning.cli.claim import Claim; "
        "Claim().take(pathlib.Path('run')); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 9
    assert Path("run/.claim-1").exists() and Claim().take(Path("run")) is None


def test_a_claim_from_another_node_holds_only_while_it_is_renewed(monkeypatch):
    held_elsewhere("run", 100)
    assert Claim().take(Path("run")).host == "node7"
    monkeypatch.setattr(claiming, "LAPSE_SECONDS", 90)
    monkeypatch.setattr(claiming, "RENEW_SECONDS", 0.01)
    with Claim() as claim:
        assert claim.take(Path("run")) is None
        os.utime("run/.claim-2", (0, 0))
        deadline = time.monotonic() + 60
        while not claim.holds(Path("run")):
            assert time.monotonic() < deadline
