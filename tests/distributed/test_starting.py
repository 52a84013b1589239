"""Telling how a process was started. The settings are those that SLURM 22.05 gives."""

import os
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from prospar_lightning import ExpertParallelStrategy, ProSparError
from prospar_lightning.distributed import launch
from prospar_lightning.distributed.step import StepEnvironment
from prospar_lightning.training import devices
from prospar_lightning.training.elbo import check_device
from prospar_lightning.training.environment import device_settings
from tests.helpers import QUIET, SMALL, surface, write_csv

SALLOC = "JOB_NAME=interactive NNODES=1 NTASKS=2"
STEP = "STEP_ID=0 STEP_NUM_NODES=1 STEP_NUM_TASKS=2 STEP_TASKS_PER_NODE=2 NODEID=0 PROCID=1 LOCALID=1"
BATCH = "JOB_NAME=fit NNODES=1 NTASKS=1 PROCID=0 LOCALID=0"
DEFAULTS = {"accelerator": "auto", "devices": "auto", "num_nodes": 1, "strategy": "auto", "plugins": None}


def under_slurm(settings):
    os.environ.update(dict(f"SLURM_{pair}".split("=") for pair in f"JOB_ID=7 {settings}".split()))


@pytest.fixture
def gpus(monkeypatch):
    def install(count):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "A100")

    return install


@pytest.mark.parametrize(
    ("settings", "ranks"),
    [
        (SALLOC, None),
        (f"{SALLOC} STEP_ID=4294967290 STEP_NUM_TASKS=1 PROCID=0", None),
        (f"{SALLOC} {STEP}", (1, 2)),
        (f"{SALLOC} {STEP} JOB_NAME=bash", (1, 2)),
        (f"{SALLOC} {STEP} NTASKS_PER_NODE=2 STEP_NUM_TASKS=1 STEP_TASKS_PER_NODE=1", None),
        (f"{STEP} NNODES=5 STEP_NUM_NODES=3 STEP_NUM_TASKS=12 STEP_TASKS_PER_NODE=4(x3)", (3, 4)),
        (BATCH, None),
    ],
)
def test_the_step_decides_and_not_the_name(gpus, settings, ranks):
    under_slurm(settings)
    gpus(4)
    found = device_settings(DEFAULTS)
    assert (found["num_nodes"], found["devices"]) == (ranks or (1, 4))
    assert [type(plugin) for plugin in found["plugins"]] == [
        StepEnvironment if ranks else LightningEnvironment
    ]


@pytest.mark.parametrize(
    ("terminal", "is_the_task", "alone"), [(True, False, True), (True, True, False), (False, False, False)]
)
def test_a_command_typed_into_sruns_shell_is_alone(monkeypatch, terminal, is_the_task, alone):
    under_slurm(f"{STEP} PTY_PORT=1 TASK_PID={os.getpid() + (not is_the_task)}")
    monkeypatch.setattr(launch, "TERMINAL", os.devnull if terminal else "absent")
    assert (launch.launch() is None) == alone


@pytest.mark.parametrize(
    ("settings", "count", "message"),
    [
        (f"{BATCH} NTASKS=4", 4, "Put srun before"),
        (f"{STEP} STEP_NUM_NODES=2 STEP_NUM_TASKS=4 STEP_TASKS_PER_NODE=3,1", 4, "unevenly"),
        (STEP, 1, "without --gpus-per-task"),
    ],
)
def test_allocations_that_cannot_work(gpus, settings, count, message):
    under_slurm(settings)
    gpus(count)
    with pytest.raises(ProSparError, match=message):
        device_settings(DEFAULTS)


def test_a_plain_trainer_with_our_strategy_sees_srun_after_salloc():
    under_slurm(f"{SALLOC} {STEP} PROCID=0 LOCALID=0")
    trainer = Trainer(accelerator="cpu", devices=2, strategy=ExpertParallelStrategy(), **QUIET)
    assert trainer.strategy.cluster_environment.creates_processes_externally and trainer.world_size == 2


def test_fit_names_its_devices_and_a_gpu_that_torch_cannot_use(prospar, monkeypatch, gpus):
    gpus(0)
    fit = ["fit", "--data.train", write_csv("t.csv", surface(50, 0)), *SMALL, "--trainer.max_steps=1"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    said = prospar(*fit)
    assert "Devices: the CPU, with 1 thread(s)." in said and "GPU" not in said
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    monkeypatch.setattr(torch.version, "cuda", None)
    assert "There is a GPU, but torch" in prospar(*fit)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    with pytest.raises(ProSparError, match="built for CUDA 13.0.*nvidia-smi"):
        prospar(*fit, "--trainer.accelerator=cuda")


def trainer_on(device, count=1):
    return SimpleNamespace(
        strategy=SimpleNamespace(root_device=torch.device(device)), num_devices=count, num_nodes=1
    )


@pytest.mark.parametrize(("device", "count", "idle"), [("cuda", 4, None), ("cuda", 1, 3), ("cpu", 2, 4)])
def test_idle_gpus_are_mentioned(gpus, caplog, device, count, idle):
    gpus(4)
    with caplog.at_level("INFO", "prospar_lightning"):
        devices.log_devices(trainer_on(device, count))
    assert (f"{count} × A100" in caplog.text) == (device == "cuda")
    assert f"{idle} GPU(s) stay idle" in caplog.text if idle else "idle" not in caplog.text


def test_apples_gpu_is_refused_with_the_way_out():
    with pytest.raises(ProSparError, match="no float64.*accelerator='cpu'"):
        check_device(trainer_on("mps"))
