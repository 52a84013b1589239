import os

# Test processes run side by side, and start more of their own.
os.environ["OMP_NUM_THREADS"] = "1"

import logging  # noqa: E402

import pytest  # noqa: E402
import torch  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from prospar_lightning.cli import main  # noqa: E402
from tests.helpers import surface, write_csv  # noqa: E402

main.reduce_garbage_collection()
settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def coarse_searches(monkeypatch):
    """For tests of what is done with a suggestion or a report, and not of how finely it was searched for."""
    for name, value in {
        "sensitivity.PREDICTIONS": 1,
        "design.search.POOL": 256,
        "design.search.SHORTLIST": 200,
        "design.search.PERTURBED_POINTS": 100,
        "report.analysis.PROBED_ROWS": 100,
        "report.fronts.PLACES": 256,
        "report.maps.PIXELS": (42, 27),
    }.items():
        monkeypatch.setattr(f"prospar_lightning.surrogate.{name}", value)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test gets its own working folder, and leaves no seed behind."""
    monkeypatch.chdir(tmp_path)
    before = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(before)


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.fixture
def prospar(caplog):
    """Run a command in this process, and return what it said."""

    def run(*arguments):
        caplog.clear()
        with caplog.at_level(logging.INFO, "prospar_lightning"):
            main.run([str(argument) for argument in arguments])
        return "\n".join(caplog.messages)

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A folder with train.csv, test.csv and a run that was fitted to the first."""
    folder = tmp_path_factory.mktemp("trained")
    write_csv(folder / "train.csv", surface(3000, 0))
    write_csv(folder / "test.csv", surface(1000, 1))
    options = (
        "--model.num_experts 80 --model.shortlist 64 --model.num_inducing 8 --model.recipe axes "
        "--model.linear_map true "
        "--data.batch_size 256 --trainer.max_steps 300"
    )
    main.run(
        [
            "fit",
            f"--data.train={folder}/train.csv",
            f"--trainer.default_root_dir={folder}/run",
            *options.split(),
        ]
    )
    return folder
