"""What each part of the defaults is worth: python -m scripts.compare.ablation --data FOLDER

Each line changes one thing in a recipe. Scores are on the last tenth of the shuffled training rows.
"""

import argparse
from pathlib import Path

from prospar_lightning import ProSparRegressor
from scripts.compare.peers import subset
from scripts.compare.problems import load_problem
from scripts.compare.trial import scores

STEPS = 800
CHANGES = {
    ("ridges", "turned"): [{"linear_map": False}],
    ("michalewicz10", "axes"): [{"linear_map": True}],
    ("protein", "grainy"): [{"expert_dropout": 0.0}, {"kernel": "rbf"}, {"calibrate": False}],
    ("rough", "rough"): [{"num_experts": 128}, {"local_noise": False}],
    ("noisy", "single"): [{"num_experts": 128, "num_inducing": 25}],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    folder = parser.parse_args().data
    print("| set, recipe | change | RMSE | CRPS | coverage |\n|---|---|--:|--:|--:|")
    for (name, recipe), changes in CHANGES.items():
        problem = load_problem(name, 0, folder)
        x, y = subset(problem.x, problem.y, len(problem.y), 0)
        cut = len(y) * 9 // 10
        for change in [{}, *changes]:
            model = ProSparRegressor(recipe=recipe, max_steps=STEPS, **change).fit(x[:cut], y[:cut])
            found = scores(y[cut:], *model.predict(x[cut:], return_std=True))
            label = ", ".join(f"`{key}={value}`" for key, value in change.items())
            cells = ["" if change else f"{name}, `{recipe}`", label, *(f"{v:.3g}" for v in found.values())]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
