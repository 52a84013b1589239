"""Measure the worth of two refinements of the model: python -m scripts.compare.meanings --data FOLDER

One maps longitude and latitude onto a sphere. The other gives the errors their measured shape, in place of a
normal distribution.
"""

import argparse
import time
from pathlib import Path

import torch

from prospar_lightning import ProSparRegressor
from prospar_lightning.gp.scores import score_all
from scripts.compare.problems import load_problem

# For each data set that spans the globe, the positions of the longitude and the latitude among its inputs.
GLOBAL_SETS = {"earth1e5": [1, 0], "earth1e6": [1, 0], "winds": [2, 1]}


def compare(name: str, folder: Path, sphere: list[int] | None) -> None:
    """Fit the named data set, and print its scores with the errors' measured shape and with a normal one.

    `sphere` gives the positions of the longitude and the latitude, or is None to treat them as plain inputs.
    """
    x, y, x_test, y_test = load_problem(name, 0, folder)
    started = time.process_time()
    model = ProSparRegressor(sphere=sphere).fit(x, y).model_
    seconds = time.process_time() - started
    found = model.predictive(torch.tensor(x_test))
    for shaped in (True, False):
        scores = score_all(found if shaped else found._replace(curve=None), torch.tensor(y_test))
        cells = ", ".join(f"{score} {scores[score]:.4g}" for score in ("rmse", "crps", "nlpd", "coverage"))
        kind = f"{'sphere' if sphere else 'flat'}, {'measured' if shaped else 'normal'} shape"
        print(f"{name}, {kind}: {cells}, {seconds:.0f} s", flush=True)


def main() -> None:
    """Score each data set with plain inputs, and those that span the globe on a sphere too."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--sets", nargs="+", default=[*GLOBAL_SETS, "houses", "pol", "protein"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.sets:
        compare(name, options.data, None)
        if name in GLOBAL_SETS:
            compare(name, options.data, GLOBAL_SETS[name])


if __name__ == "__main__":
    main()
