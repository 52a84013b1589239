"""The trials that repeat the experiments of Li and Mak's paper, as far as one CPU thread allows."""

from scripts.compare.plan import Trial

FUNCTIONS = {"michalewicz": "Michalewicz function", "gfunction": "G-function"}
INPUTS = [3, 5, 10]
ROWS = [50_000, 100_000]
# The sample of the paper's satellite data. It is read from the folder of real data sets.
SATELLITE = "satdrag"
# These methods are run in every experiment.
EVERYWHERE = ["paper", "default", "vecchia25"]


def set_name(function: str, inputs: int, rows: int) -> str:
    """Return the name by which `load_problem` makes one of the paper's twelve experiments."""
    return f"{function}{inputs}x{rows}"


LARGER_EXPERIMENTS = [set_name(function, inputs, ROWS[-1]) for function in FUNCTIONS for inputs in INPUTS]
# The paper's claims are strongest from five inputs on, so the slowest rivals are run there.
FIVE_INPUTS = [set_name(function, 5, ROWS[-1]) for function in FUNCTIONS]
# These rivals are slow, so they are run only on the data sets named here.
SLOW_RIVALS = {
    "lagp": [*LARGER_EXPERIMENTS, SATELLITE],
    "healed": [*LARGER_EXPERIMENTS, SATELLITE],
    "svgp": [*FIVE_INPUTS, SATELLITE],
    "deepgp": [*FIVE_INPUTS, SATELLITE],
    "vecchia150": [set_name("gfunction", 5, ROWS[-1]), SATELLITE],
}


def paper_trials(seeds: list[int], with_satellite: bool) -> list[Trial]:
    """Return the trials of the twelve experiments with these seeds, and those of the satellite sample."""
    names = [set_name(function, inputs, rows) for function in FUNCTIONS for rows in ROWS for inputs in INPUTS]
    sets = dict.fromkeys(EVERYWHERE, [*names, SATELLITE]) | SLOW_RIVALS
    trials = [Trial(method, name, seed) for seed in seeds for method in sets for name in sets[method]]
    return [trial for trial in trials if with_satellite or trial.set != SATELLITE]
