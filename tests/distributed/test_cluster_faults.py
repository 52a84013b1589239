"""What goes wrong in a first cluster job: the time limit, the network, threads and read-only images."""

import logging
import os
import socket
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from prospar_lightning._backends.cache import writable_copy
from prospar_lightning.distributed import failure, signals, strategy
from prospar_lightning.errors import ProSparWarning
from prospar_lightning.training import devices, time_limit
from tests.distributed.test_submit import tool  # noqa: F401 (a fixture)


@pytest.fixture
def warned_job(monkeypatch, tool):  # noqa: F811
    """A SLURM job that has had its warning. The event is set when the process would have ended."""
    tool("scontrol", 'echo "$@" >> asked')
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setattr(signals, "received", [signals.TIME_LIMIT])
    ended = threading.Event()
    monkeypatch.setattr(time_limit, "os", SimpleNamespace(environ=os.environ, _exit=lambda code: ended.set()))
    return ended


def test_a_job_is_requeued_outside_training_only_while_it_gets_further(warned_job, monkeypatch, caplog):
    monkeypatch.setenv("PROSPAR_WARNING_SECONDS", "0")
    releases = []

    def requeues_after_running_out_of_time():
        warned_job.clear()
        with time_limit.requeue_if_no_step_comes(Path(), Path("last.ckpt"), lambda: releases.append(1)):
            assert warned_job.wait(60)
        return Path("asked").read_text().count("requeue 7")

    assert requeues_after_running_out_of_time() == 1
    Path("shards-train-0").mkdir()
    assert requeues_after_running_out_of_time() == 2
    assert requeues_after_running_out_of_time() == len(releases) == 2
    assert "a longer --time" in caplog.text


def test_a_job_that_stops_by_itself_is_left_alone(warned_job):
    with time_limit.requeue_if_no_step_comes(Path(), Path("last.ckpt"), lambda: None):
        pass
    assert not warned_job.is_set() and not Path("asked").exists()


def test_a_node_that_others_cannot_reach_names_the_setting(monkeypatch, recwarn):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "192.0.2.1")
    strategy._warn_if_name_is_loopback()
    assert not recwarn
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    with pytest.warns(ProSparWarning, match="GLOO_SOCKET_IFNAME"):
        strategy._warn_if_name_is_loopback()
    error = RuntimeError("Gloo connectFullMesh failed with [gloo/transport/tcp/pair.cc:144] no error")
    assert "GLOO_SOCKET_IFNAME" in str(failure.explain_error(error, None))


@pytest.mark.parametrize(("cores", "warns"), [(16, True), (2, False)])
def test_torchruns_one_thread_is_pointed_out(monkeypatch, caplog, cores, warns):
    for name, value in {"TORCHELASTIC_RUN_ID": "a", "LOCAL_WORLD_SIZE": "2", "WORLD_SIZE": "2"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    trainer = SimpleNamespace(
        strategy=SimpleNamespace(root_device=torch.device("cpu")), num_devices=2, num_nodes=1
    )
    with caplog.at_level(logging.WARNING):
        devices.log_devices(trainer)
    assert ("OMP_NUM_THREADS=8" in caplog.text) == warns


def test_read_only_kernels_are_copied_once(monkeypatch):
    cache = Path("image").resolve()
    (cache / "nearest").mkdir(parents=True)
    (cache / "nearest/search.nbi").write_text("compiled")
    assert writable_copy(cache) == cache
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("home").resolve()))
    monkeypatch.setattr(os, "access", lambda *_: False)  # No mode stops root, who may be running the tests.
    copy = writable_copy(cache)
    assert (copy / "nearest/search.nbi").read_text() == "compiled"
    (copy / "nearest/search.nbi").write_text("compiled for this processor")
    assert (writable_copy(cache) / "nearest/search.nbi").read_text() == "compiled for this processor"
    assert list(Path("home/prospar").iterdir()) == [copy.relative_to(Path.cwd())]
