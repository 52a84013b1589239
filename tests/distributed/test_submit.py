import json
import os
import shlex
import signal
import sys
from pathlib import Path

import pytest

from prospar_lightning import ProSparError
from prospar_lightning.cli.lightning_cli import CommandLine
from prospar_lightning.distributed import slurm
from tests.helpers import ROOT, run_process, surface, write_csv


@pytest.fixture
def tool(monkeypatch):
    """Put a stand-in for one of SLURM's commands on the path."""
    Path("bin").mkdir()
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}:{os.environ['PATH']}")

    def install(name, body):
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)

    return install


def test_the_script_passes_hostile_names_as_text(prospar, tool):
    train, folder = write_csv("a 'b' $(touch sprung).csv", surface(50, 0)), 'run "x" `touch sprung` 5%'
    tool("sbatch", "echo '42;cluster'")
    tool("srun", f"{shlex.quote(sys.executable)} -c 'import json, sys; print(json.dumps(sys.argv))' \"$@\"")
    config = ROOT / "configs/slurm_many_nodes.yaml"
    options = [
        "submit",
        "--config",
        config,
        "--data.train",
        train,
        "--trainer.default_root_dir",
        folder,
        "--nodes=2",
        "--time",
        "4:00:00",
        "--job_name",
        "a; touch sprung",
        "--setup",
        '["export A=1"]',
    ]
    assert "job 42" in prospar(*options)
    script = Path(folder, "job.sbatch").read_text()
    directives = [shlex.split(line)[1] for line in script.splitlines() if line.startswith("#SBATCH")]
    assert {
        "--nodes=2",
        "--ntasks-per-node=4",
        "--time=4:00:00",
        "--requeue",
        "--job-name=a; touch sprung",
    } <= set(directives)
    arguments = json.loads(run_process("bash", Path(folder, "job.sbatch")))
    fit = CommandLine("fit", arguments[arguments.index("fit") + 1 :]).config
    assert (fit.data.train, Path(fit.trainer.default_root_dir).name) == (train, folder)
    assert (
        fit.trainer.num_nodes,
        int(fit.trainer.devices),
        fit.model.effort,
    ) == (
        2,
        4,
        4,
    )
    assert not Path("sprung").exists()
    with pytest.raises(ProSparError, match="already submitted"):
        prospar(*options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--time=soon"], "--time"),
        (["--time=2"], "no time to train"),
        (["--gpus_per_node=a100"], "such as a100:4"),
        (["--gpus_per_node=2", '--sbatch_options=["--gres=gpu:2"]'], "asked for twice"),
        (['--sbatch_options=["--gpus-per-n=2"]'], "--sbatch_options"),
        (["--account=a\nrm x"], "line break"),
        (['--sbatch_options=["--nodes=3"]'], "--sbatch_options"),
        (["--gpus_per_node=4", "--trainer.devices=2"], "devices is 2, but the SLURM options mean 4"),
        (
            [
                "--tasks_per_node=3",
                "--trainer.strategy=ExpertParallelStrategy",
                "--trainer.strategy.expert_partitions=2",
            ],
            "3 ranks",
        ),
        (["--data.target=lift"], "no column 'lift'"),
        (["--data.val=missing.csv"], "missing.csv"),
        (["--model.kernel=cubic"], "--model.kernel"),
    ],
)
def test_mistakes_are_found_before_queueing(prospar, options, message):
    with pytest.raises(ProSparError, match=message):
        prospar("submit", "--dry_run", "--data.train", write_csv("train.csv", surface(50, 0)), *options)


@pytest.mark.parametrize(
    ("option", "directive", "gpus"),
    [
        ("--gpus_per_node=a100:4", "--gpus-per-node=a100:4", 4),
        ("--gpus_per_node=2080:4", "--gpus-per-node=2080:4", 4),
        ("--gpus_per_node=2", "--gpus-per-node=2", 2),
        ('--sbatch_options=["--gres=tmp:9,gpu:v100:2"]', "--gres=tmp:9,gpu:v100:2", 2),
        ('--sbatch_options=["--gres=gpu"]', "--gres=gpu", 1),
        ('--sbatch_options=["--gres=gpumem:9"]', "--gres=gpumem:9", 0),
    ],
)
def test_gpus_that_are_reserved_are_used(prospar, capsys, option, directive, gpus):
    prospar(
        "submit", "--dry_run", "--job_name=bash", "--data.train", write_csv("t.csv", surface(50, 0)), option
    )
    script = capsys.readouterr().out
    assert [line for line in script.splitlines() if line.startswith("#SBATCH --g")] == [
        f"#SBATCH {directive}"
    ]
    assert f"--ntasks-per-node={gpus or 1}\n" in script
    assert f"--trainer.devices={gpus or 1} --trainer.accelerator={'cuda' if gpus else 'cpu'}" in script


def test_a_dry_run_prints_and_writes_nothing(prospar, capsys):
    Path("p.sif").touch()
    prospar(
        "submit",
        "--dry_run",
        "--gpus_per_node=1",
        "--image=p.sif",
        "--data.train",
        write_csv("t.csv", surface(50, 0)),
    )
    assert "apptainer exec --nv --bind" in capsys.readouterr().out
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("state", "requeued"), [("PreemptTime=None", False), ("PreemptTime=2026-01-01T10:00:00", True)]
)
def test_pre_emption_requeues_but_scancel_does_not(tool, monkeypatch, state, requeued):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    tool("scontrol", f'echo {state}; touch "$1"')
    assert slurm.requeue_after(signal.SIGTERM, Path()) == requeued == Path("requeue").exists()
