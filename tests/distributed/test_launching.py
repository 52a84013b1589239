"""The command line on several processes: launchers, signals and faults."""

import os
import signal
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from prospar_lightning import ProSparError, load
from prospar_lightning.distributed.layout import ROWS_PER_EXPERT, Layout
from tests.helpers import (
    PROSPAR,
    SMALL,
    assert_same_weights,
    run_process,
    run_ranks,
    surface,
    wait_for,
    write_csv,
)

FIT = [
    "fit",
    "--data.train=train.csv",
    *SMALL,
    "--trainer.precision=64-true",
    "--trainer.max_steps=120",
    "--model.learning_rate=0.003",
]
PARTITIONED = ["--trainer.strategy=ExpertParallelStrategy", "--trainer.strategy.expert_partitions=2"]


def start_two_nodes(stack, *options):
    """Two one-rank nodes on loopback, with the environment that srun would give them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    job = {
        "JOB_ID": 7,
        "STEP_ID": 0,
        "NNODES": 2,
        "NTASKS": 2,
        "NTASKS_PER_NODE": 1,
        "LOCALID": 0,
        "JOB_NAME": "interactive",
    }
    processes = []
    for node in range(2):
        slurm = {
            f"SLURM_{name}": str(value) for name, value in (job | {"NODEID": node, "PROCID": node}).items()
        }
        environment = (
            os.environ
            | slurm
            | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "PATH": str(Path.cwd())}
        )
        command = [
            *PROSPAR,
            *FIT,
            *PARTITIONED,
            "--trainer.default_root_dir=run",
            "--ckpt_path=last",
            *options,
        ]
        processes.append(
            stack.enter_context(
                subprocess.Popen(
                    command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
                )
            )
        )
        stack.callback(processes[-1].kill)
    wait_for(Path("run/checkpoints/last.ckpt").exists, processes[0])
    return processes


def test_two_nodes_requeue_on_a_signal_to_one_rank(prospar):
    write_csv("train.csv", surface(500, 0))
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    with ExitStack() as stack:
        first, second = start_two_nodes(stack)
        second.send_signal(signal.SIGUSR1)
        said = [process.communicate(timeout=200)[0] for process in (first, second)]
        assert (first.returncode, second.returncode) == (0, 0), said
    assert "".join(said).count("Layout: 2 ranks = 1 data replica(s) × 2 expert") == 1
    assert Path("asked").read_text() == "requeue 7\n"
    assert len(list(Path("run").glob("events*"))) == 1
    prospar(*FIT, "--trainer.default_root_dir=run", "--ckpt_path=last")
    prospar(*FIT, "--trainer.default_root_dir=whole")
    assert_same_weights("run/model.ckpt", "whole/model.ckpt", 1e-8)


def test_a_killed_rank_ends_the_job(prospar, monkeypatch):
    write_csv("train.csv", surface(500, 0))
    # It stands for the handler that destroys the process group, and under NCCL blocks.
    Path("sitecustomize.py").write_text("import atexit; atexit.register(print, 'waited at exit')")
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    with ExitStack() as stack:
        first, second = start_two_nodes(stack, "--trainer.max_steps=100000")
        second.kill()
        said = first.communicate(timeout=200)[0]
        assert first.returncode == 2
    assert "Another rank failed" in said and "Traceback" not in said and "waited at exit" not in said
    assert "Finished" in prospar(
        *FIT, "--trainer.default_root_dir=run", "--ckpt_path=last", "--trainer.max_steps=5"
    )


@pytest.mark.parametrize("strategy", [[], PARTITIONED])
def test_predict_on_two_devices_writes_one_ordered_file(trained, strategy):
    rows, model = surface(70_001, 5), trained / "run/model.ckpt"
    np.save("new.npy", rows[:, :2])
    command = ["predict", "--ckpt_path", model, "--data.predict=new.npy", "--trainer.devices=2", *strategy]
    if strategy:
        run_ranks(2, "prospar_lightning", *command)
    else:
        run_process(*PROSPAR, *command)  # Here Lightning starts the second rank.
    written = np.loadtxt("predictions.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(written[:, :2].T, load(model).predict(rows[:, :2], return_std=True), atol=1e-9)


def test_impossible_layouts_are_refused_at_once(prospar, monkeypatch):
    write_csv("train.csv", surface(100, 0))
    with pytest.raises(ProSparError, match="is 2, but it must divide the 3 ranks"):
        prospar(*FIT, *PARTITIONED, "--trainer.devices=3")
    for name, value in {"NTASKS": "8", "NNODES": "2", "NTASKS_PER_NODE": "4", "STEP_ID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with pytest.raises(ProSparError, match=r"2 node\(s\) × 4 rank\(s\).*num_nodes=1 and devices=2"):
        prospar(*FIT, "--trainer.devices=2")


def test_the_default_layout_keeps_a_model_within_a_node():
    assert Layout.choose(16, 4, [10_000], 4096, False).expert_groups()[1] == [4, 5, 6, 7]
    assert Layout.choose(16, 4, [100], 400 * ROWS_PER_EXPERT, False).data_groups()[1] == list(range(1, 16, 2))
    assert Layout.choose(16, 4, [20], 65_536, False).partitions == 1
    assert Layout.choose(16, 4, [10_000, 3], 4096, False).partitions == 2


def test_regions_may_span_nodes_if_no_experts_are_dealt_out():
    assert Layout.choose(64, 4, [], 65_536, True).partitions == 32
    assert Layout.choose(64, 4, [32], 65_536, True).partitions == 4


def test_defaults_have_enough_experts_for_the_partitions():
    write_csv("train.csv", surface(100, 0))
    layout = (
        "--trainer.devices=2 --trainer.strategy=ExpertParallelStrategy --trainer.strategy.expert_partitions=2"
    )
    said = run_ranks(
        2, "prospar_lightning", "fit", "--data.train=train.csv", "--trainer.max_steps=5", *layout.split()
    )
    assert "2 expert partition(s)" in said
