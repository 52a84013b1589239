"""The data sets and the trials behind the README's table. `scripts.compare.run` runs them by default."""

from typing import NamedTuple

# Our own methods are run with each of these seeds. The rivals are run with the first.
SEEDS = [0, 1, 2]
# Real fields over the earth, with two or three inputs.
FIELDS = ["earth1e6", "winds", "modis"]
# Real tables with many rows and more inputs.
LARGE_TABLES = ["flights", "sgemm"]
# Real tables with fewer than 50,000 rows, from the largest to the smallest.
SMALLER_TABLES = ["diamonds", "protein", "kin40k", "satdrag", "pumadyn32nm", "housing"]
# Real tables that had no part in any choice. Keep them so: change nothing because of a score on them.
BLIND_TABLES = ["ames", "concrete", "quakes"]
README_SETS = FIELDS + LARGE_TABLES + SMALLER_TABLES + BLIND_TABLES

# The data sets on which each rival is run. A rival is left out where it does not apply, or is very slow.
RIVAL_SETS = {
    "lightgbm": README_SETS,
    "network": README_SETS,
    "kriging": README_SETS,
    "kriging-local": README_SETS,
    "exact": SMALLER_TABLES + BLIND_TABLES,
    "vecchia25": [
        "modis",
        *LARGE_TABLES,
        "diamonds",
        "protein",
        "kin40k",
        "satdrag",
        "housing",
        *BLIND_TABLES,
    ],
    "vecchia-patches": ["earth1e6", "winds"],
    "muygps": ["earth1e6", "winds"],
}


class Trial(NamedTuple):
    """One method on one data set with one seed."""

    method: str
    set: str
    seed: int


def readme_trials() -> list[Trial]:
    """Return all trials that the README's table needs."""
    ours = [
        Trial(method, name, seed)
        for seed in SEEDS
        for method in ("default", "experts")
        for name in README_SETS
    ]
    rivals = [Trial(method, name, SEEDS[0]) for method, names in RIVAL_SETS.items() for name in names]
    return ours + rivals
