"""Write the checkpoints with which later versions are tested: python -m scripts.fixtures FOLDER

Run it once for each release, on the release's own commit, with a new folder under tests/fixtures/. Together,
the cases hold everything that a checkpoint can. Beside each checkpoint lies what the release predicted from
it, and tests/checkpoint/test_released_models.py checks that every later version predicts the same.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer

from prospar_lightning import ProSparGP, ProSparRegressor, load

# The last rows of every table are not trained on, and serve as query points. This is their number.
TEST_POINTS = 6


class Case(NamedTuple):
    """A table, the estimator's options, and further arguments of `fit`. The last rows are the test points."""

    x: pd.DataFrame
    y: np.ndarray
    options: dict[str, Any]
    fit_arguments: dict[str, np.ndarray] = {}


def uniform(rng: np.random.Generator, rows: int, inputs: int = 2) -> pd.DataFrame:
    """Return `rows` training rows and the test points, uniform on the unit cube, in columns a, b, ..."""
    return pd.DataFrame(rng.random((rows + TEST_POINTS, inputs)), columns=list("abcde"[:inputs]))


def hills(x: pd.DataFrame, rng: np.random.Generator, noise: float = 0.03) -> np.ndarray:
    """Return noisy values (n,) of a smooth surface over the columns a and b."""
    return rng.normal(np.sin(5 * x.a) * np.cos(3 * x.b) + 2 * x.b, noise)


def with_hole(rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return rows around a disc. The target rises toward its edge, as the ground does toward a cloud."""
    x = uniform(rng, rows)
    radius = np.hypot(x.a - 0.5, x.b - 0.5)
    x = x[radius > 0.27]
    return x, 0.1 * hills(x, rng) + np.exp((0.27 - radius[x.index].to_numpy()) / 0.015)


def with_alloy(x: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Add a categorical column to x, and return the new table with a target that depends on the category."""
    alloy = rng.integers(3, size=len(x))
    return x.assign(alloy=np.array(["brass", "steel", "tin"])[alloy]), hills(x, rng) * (1 + alloy / 2)


def few_experts(recipe: str, **options: Any) -> dict[str, Any]:
    """Return the estimator's options for a tiny model of this recipe, with a short training run."""
    return {"recipe": recipe, "num_experts": 6, "num_inducing": 5, "max_steps": 80} | options


def plain(options: dict[str, Any], rows: int = 300, inputs: int = 2) -> Callable[[np.random.Generator], Case]:
    """Return a function that makes a case from the `hills` surface, to be fitted with these options."""

    def make(rng: np.random.Generator) -> Case:
        x = uniform(rng, rows, inputs)
        return Case(x, hills(x, rng), options)

    return make


def exact_nonstationary(rng: np.random.Generator) -> Case:
    """Return a small table with a steep step, which calls for a non-stationary kernel."""
    x = uniform(rng, 90)
    return Case(x, np.tanh(30 * (x.a.to_numpy() - 0.6)) + 0.3 * x.b.to_numpy(), {})


def exact_with_replicates(rng: np.random.Generator) -> Case:
    """Return three runs at each point of a grid, with known noise, weights and an input of two values."""
    grid = pd.MultiIndex.from_product(
        [np.linspace(0, 1, 5), np.linspace(0, 1, 4), [0.0, 1.0]], names=[*"abc"]
    )
    x = pd.concat([grid.to_frame(index=False)] * 3 + [uniform(rng, 0).assign(c=1.0)], ignore_index=True)
    arguments = {"noise_std": rng.uniform(0.01, 0.05, len(x)), "sample_weight": rng.uniform(1, 3, len(x))}
    return Case(x, hills(x, rng) * (1 + x.c.to_numpy()), {}, arguments)


def categories(options: dict[str, Any], rows: int) -> Callable[[np.random.Generator], Case]:
    """Return a function that makes a case with a categorical input, to be fitted with these options."""
    return lambda rng: Case(*with_alloy(uniform(rng, rows), rng), options)


def groups(rng: np.random.Generator) -> Case:
    """Return a table of 20 groups of rows. The rows of a group differ only in the input b."""
    x = uniform(rng, 400, inputs=3)
    x.loc[:399, ["a", "c"]] = np.repeat(rng.random((20, 2)), 20, axis=0)
    return Case(x, hills(x, rng) + x.c.to_numpy(), few_experts("axes"))


def nearest_with_everything(rng: np.random.Generator) -> Case:
    """Return a case for `nearest` with two targets (one has gaps), a category, known noise and weights."""
    x, y = with_alloy(uniform(rng, 400), rng)
    y = np.column_stack([y, np.where(rng.random(len(x)) < 0.2, np.nan, y**2)])
    arguments = {"noise_std": rng.uniform(0.01, 0.03, y.shape), "sample_weight": rng.uniform(1, 3, len(x))}
    return Case(x, y, {"recipe": "nearest", "max_steps": 40}, arguments)


def blend(rng: np.random.Generator) -> Case:
    """Return a surface with a step and ripples, to be fitted by a blend of three kinds of model."""
    x = uniform(rng, 700)
    y = hills(x, rng) + 0.4 * (x.a + x.b > 1).to_numpy() + 0.2 * np.sin(40 * x.a * x.b).to_numpy()
    return Case(x, y, {"recipe": "exact+nearest+turned", "num_experts": 12, "max_steps": 300})


def network_for_two_targets(rng: np.random.Generator) -> Case:
    """Return two targets of very different scales, which share one network."""
    x, y = with_alloy(uniform(rng, 300), rng)
    return Case(x, np.column_stack([y, 1e3 * np.cos(y)]), few_experts("curved", store_rows=False))


def two_fidelities(rng: np.random.Generator) -> Case:
    """Return a cheap target that every row has, and a related costly one that only 12 rows have."""
    x = uniform(rng, 100)
    cheap = hills(x, rng, noise=0)
    costly = np.where(np.arange(len(x)) < 12, 2 * cheap + x.a, np.nan)
    return Case(x, np.column_stack([cheap, costly]), {})


def curves(rng: np.random.Generator) -> Case:
    """Return a case whose 34 targets form a curve in time: a pulse whose position is the input."""
    x = uniform(rng, 60, inputs=1)
    time = np.linspace(0, 1, 34)
    return Case(x, np.exp(-(((time - x[["a"]].to_numpy()) / 0.09) ** 2)), {})


def input_transforms(rng: np.random.Generator) -> Case:
    """Return a case with an input that spans decades, an angle, a longitude, a latitude and empty cells."""
    x = uniform(rng, 150, inputs=4)
    y = np.sin(6 * x.a) + np.cos(2 * np.pi * x.b) + np.sin(2 * np.pi * x.c) * x.d
    x = pd.DataFrame({"size": 10 ** (4 * x.a), "heading": 360 * x.b, "lon": 360 * x.c, "lat": 80 * x.d})
    x.loc[::17, "heading"] = np.nan
    options = {"periodic": {"heading": 360}, "sphere": ["lon", "lat"], "keep_missing": True}
    return Case(x, rng.normal(y, 0.02), options)


def seasons(rng: np.random.Generator) -> Case:
    """Return a case whose input is a date, and whose target has a yearly cycle and a trend."""
    days = rng.integers(1500, size=150 + TEST_POINTS)
    x = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")})
    return Case(x, rng.normal(np.sin(days / 58.13) + days / 900, 0.1), {"periodic": {"day": "year"}})


def ranges(rng: np.random.Generator) -> Case:
    """Return three targets: with a lower bound that many rows lie on, with an upper bound, and with both."""
    x = uniform(rng, 100)
    y = hills(x, rng)
    y = np.column_stack([np.maximum(y - 0.8, 0) ** 2, 5 - np.exp(y), 1 / (1 + np.exp(3 - 3 * y))])
    targets = pd.DataFrame(y, columns=["rain", "level", "share"])
    return Case(x, targets, {"target_range": {"rain": "0..", "level": "..5", "share": "0..1"}})


def log_target(rng: np.random.Generator) -> Case:
    """Return a log-scale target with one wrong row, and with heavy-tailed errors whose shape is measured."""
    x = uniform(rng, 300)
    logs = hills(x, rng, noise=0) + 0.02 * rng.laplace(size=len(x))
    logs[7] += 5
    return Case(x, np.exp(logs), {"log_target": True})


# The finished models to store. Each key is the name of the model's folder.
CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "exact": plain({}, rows=60),
    "exact-nonstationary": exact_nonstationary,
    "exact-replicates": exact_with_replicates,
    "exact-categories": categories({}, rows=90),
    "experts-paper": plain(few_experts("paper")),
    "experts-learned-routes": plain(few_experts("turned", num_experts=40, active_experts=4)),
    "experts-fixed-routes": plain(
        few_experts("axes", num_experts=40, active_experts=10, shortlist=32, kernel="matern52")
    ),
    "experts-hole": lambda rng: Case(*with_hole(rng, 5000), few_experts("grainy")),
    "experts-categories": categories(few_experts("turned"), rows=300),
    "experts-groups": groups,
    "network": plain(few_experts("deep")),
    "network-two-targets": network_for_two_targets,
    "nearest": plain({"recipe": "nearest", "max_steps": 40}, rows=600),
    "nearest-five-inputs": plain({"recipe": "nearest", "max_steps": 40}, rows=400, inputs=5),
    "nearest-hole": lambda rng: Case(*with_hole(rng, 1500), {"recipe": "nearest", "max_steps": 40}),
    "nearest-two-targets": nearest_with_everything,
    "blend": blend,
    "two-fidelities": two_fidelities,
    "curves": curves,
    "input-transforms": input_transforms,
    "seasons": seasons,
    "ranges": ranges,
    "log-target": log_target,
}


def predictions(checkpoint: Path, x: list[list[Any]]) -> dict[str, np.ndarray]:
    """Return everything that the public interface predicts at these points, by name."""
    model = load(checkpoint)
    points = np.array(x, object)
    mean, std = model.predict(points, return_std=True)
    gradient_of_mean, gradient_of_std = model.gradient(points)
    return {
        "mean": mean,
        "std": std,
        "latent_std": model.predict(points, return_std=True, latent=True)[1],
        "median": model.median(points),
        "interval_50": np.array(model.interval(points, 0.5)),
        "interval_95": np.array(model.interval(points, 0.95)),
        "gradient_of_mean": gradient_of_mean,
        "gradient_of_std": gradient_of_std,
        "covariance": model.predict(points, return_cov=True, latent=True)[1][0],
    }


def away_from_the_rows(x: pd.DataFrame) -> pd.DataFrame:
    """Return three of the points x, moved beyond the range, into any hole, and to an unseen category."""
    away = x[:3].reset_index(drop=True)
    for row, changes in enumerate([{"a": 1.15, "size": 3e4}, {"a": 0.5, "b": 0.5}, {"alloy": "zinc"}]):
        for column in away.columns.intersection(list(changes)):
            away.loc[row, column] = changes[column]
    if "day" in away:
        away["day"] += pd.Timedelta(days=900)
    return away


def write_expected(checkpoint: Path, x: pd.DataFrame, folder: Path) -> None:
    """Write the checkpoint's predictions at x, and at points far from the data, to `folder`/expected.json."""
    expected = {}
    for place, table in {"among_rows": x, "away_from_rows": away_from_the_rows(x)}.items():
        dates_as_text = table.astype(dict.fromkeys(table.select_dtypes("datetime").columns, str))
        points = dates_as_text.to_numpy(object).tolist()
        results = {name: values.tolist() for name, values in predictions(checkpoint, points).items()}
        expected[place] = {"x": points} | results
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def write_finished_model(case: Case, folder: Path) -> None:
    """Fit the case, and write its checkpoint and its predictions to `folder`."""
    training = slice(-TEST_POINTS)
    arguments = {name: values[training] for name, values in case.fit_arguments.items()}
    estimator = ProSparRegressor(**case.options).fit(case.x[training], case.y[training], **arguments)
    estimator.save(folder / "model.ckpt")
    write_expected(folder / "model.ckpt", case.x[-TEST_POINTS:], folder)


class Interrupt(Callback):
    """A callback that, after 40 steps, sends this process the signal with which a scheduler stops a job."""

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if trainer.global_step == 40:
            os.kill(os.getpid(), signal.SIGTERM)


def write_unfinished_run(folder: Path) -> None:
    """Write the checkpoints of an interrupted run, and the predictions that it gives once it is resumed.

    The run blends every kind of model, and is stopped while groups of rows are still held out.
    """
    case = groups(np.random.default_rng(0))
    # The exact GP cannot follow a step, so the other models in the blend earn weight too.
    step = case.x.b > 0.5
    case.x.assign(y=case.y + 2 * step)[:-TEST_POINTS].round(6).to_csv(folder / "train.csv", index=False)
    config = {
        "trainer": {"default_root_dir": "run", "max_steps": 160},
        "model": {"recipe": "exact+nearest+deep+axes", "num_experts": 6, "num_inducing": 5},
        "data": {"train": "train.csv", "batch_size": 64},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(folder / "train.csv", scratch)
        fit = [sys.executable, "-m", "prospar_lightning", "fit", "--config", folder / "config.yaml"]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        subprocess.run(
            [*fit, "--trainer.callbacks", "[scripts.fixtures.Interrupt]"], cwd=scratch, env=environment
        )
        checkpoints = Path(scratch) / "run" / "checkpoints"
        shutil.copytree(checkpoints, folder, dirs_exist_ok=True)
        subprocess.run(
            [*fit, "--ckpt_path", checkpoints / "last.ckpt"], cwd=scratch, env=environment, check=True
        )
        write_expected(Path(scratch) / "run" / "model.ckpt", case.x[-TEST_POINTS:], folder)


def write_plain_model(folder: Path) -> None:
    """Save the state of a `ProSparGP` that was trained by a user's own loop."""
    rng = np.random.default_rng(0)
    table = uniform(rng, 200)
    x = torch.tensor(table.to_numpy())
    y = torch.tensor(hills(table, rng))
    arguments = {
        "num_inputs": 2,
        "num_experts": 6,
        "num_inducing": 5,
        "active_experts": 3,
        "local_noise": True,
    }
    gp = ProSparGP(**arguments).double()
    gp.initialize(x, y)
    optimizer = torch.optim.Adam(gp.parameters(), lr=0.05)
    for _ in range(50):
        optimizer.zero_grad()
        (-gp.elbo(x, y)).backward()
        optimizer.step()
    torch.save(gp.state_dict(), folder / "state.pt")
    x = x[:TEST_POINTS]
    y = y[:TEST_POINTS]
    mean, variance = gp(x)
    expected = {"x": x, "y": y, "mean": mean, "variance": variance, "elbo": gp.elbo(x, y, num_rows=200)}
    content = {name: values.tolist() for name, values in expected.items()}
    (folder / "expected.json").write_text(json.dumps({"arguments": arguments} | content) + "\n")


def main() -> None:
    """Write every case that the given folder does not hold yet."""
    parser = argparse.ArgumentParser(prog="python -m scripts.fixtures", description=__doc__)
    parser.add_argument("folder", type=Path, help="Where to write. Cases that it already holds are kept.")
    root = parser.parse_args().folder.resolve()
    for name in [*CASES, "unfinished", "plain-model"]:
        folder = root / name
        if folder.exists():
            continue
        folder.mkdir(parents=True)
        if name == "unfinished":
            write_unfinished_run(folder)
        elif name == "plain-model":
            write_plain_model(folder)
        else:
            write_finished_model(CASES[name](np.random.default_rng(0)), folder)
        print(f"Wrote {folder}.")


if __name__ == "__main__":
    main()
