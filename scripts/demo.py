"""Train on the Michalewicz function, score the model and draw its predictions: python -m scripts.demo

`make demo` runs this script. Each run writes to a new folder under runs/.
"""

import itertools
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

from prospar_lightning import load
from prospar_lightning.data.synthetic import michalewicz
from prospar_lightning.training.figures import INK, new_figure, predicted_against_observed


def prospar(command: str) -> None:
    """Print a `prospar` command, and run it in a process of its own."""
    print(f"\n$ prospar {command}", flush=True)
    subprocess.run([sys.executable, "-m", "prospar_lightning", *shlex.split(command)], check=True)


def draw(folder: Path) -> Path:
    """Plot the predictions of the model in `folder` against the truth, and return the picture's path."""
    model = load(folder / "model.ckpt")
    test = np.loadtxt(folder / "test.csv", delimiter=",", skiprows=1)
    figure = new_figure(11, 4.2)
    agreement, cut = figure.subplots(1, 2, width_ratios=[2, 3])
    predicted_against_observed(agreement, test[:4000, -1], model.predict(test[:4000, :-1]), "y")
    agreement.set_title("Test rows")
    line = np.linspace([0.2, 2.9, 0.4, 3.0, 0.1], [3.0, 0.3, 2.8, 0.2, 3.1], 1000)
    along = np.linspace(0, 1, len(line))
    cut.fill_between(along, *model.interval(line), color=INK, alpha=0.3, linewidth=0, label="95% interval")
    cut.plot(along, model.predict(line), color=INK, label="prediction")
    cut.plot(along, michalewicz(line), "--", color="darkorange", linewidth=1, label="truth")
    cut.set(title="A diagonal cut through all five inputs", xlabel="position along the cut", ylabel="y")
    cut.legend(loc="lower left")
    figure.savefig(folder / "demo.png")
    return folder / "demo.png"


def main() -> None:
    """Generate training and test rows in a new folder, fit and test a model, and draw the result."""
    folders = (Path("runs/demo" if count == 1 else f"runs/demo-{count}") for count in itertools.count(1))
    folder = next(folder for folder in folders if not folder.exists())
    prospar(f"generate michalewicz --dim 5 --rows 50000 --seed 0 --output {folder}/train.csv")
    prospar(f"generate michalewicz --dim 5 --rows 25000 --seed 1 --output {folder}/test.csv")
    prospar(
        f"fit --config configs/demo.yaml --data.train {folder}/train.csv --trainer.default_root_dir {folder}"
    )
    prospar(f"test --ckpt_path {folder}/model.ckpt --data.test {folder}/test.csv")
    print(f"\nThe picture is {draw(folder)}.")


if __name__ == "__main__":
    main()
