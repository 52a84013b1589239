"""Check that the default fit is no worse than that of another commit: python -m scripts.guard --data FOLDER

It prints one table, and exits with status 1 if the working tree is worse. Results are saved, so each version
fits each data set only once for each seed, and a run that was interrupted goes on where it stopped.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from scripts.guard import verdict
from scripts.guard.sets import ALL_SETS, QUICK_SETS, load_tables
from scripts.guard.versions import Result, Version

# The commit with which the working tree is compared by default.
LATEST_RELEASE = "4acdb22"


def parse_options() -> argparse.Namespace:
    """Read the command line, and fill in the default data sets and seeds."""
    parser = argparse.ArgumentParser(prog="python -m scripts.guard", description=__doc__)
    parser.add_argument("--data", type=Path, help="A folder with NAME/train and NAME/test for each real set.")
    parser.add_argument("--against", default=LATEST_RELEASE, help="A commit. Default: the latest release.")
    parser.add_argument("--quick", action="store_true", help="Fit fewer sets with one seed, in ten minutes.")
    parser.add_argument("--sets", nargs="+", help="Fit only these sets.")
    parser.add_argument("--seeds", nargs="+", type=int, help="Default: 0 1 2, or only 0 with --quick.")
    parser.add_argument("--jobs", type=int, default=1, help="How many fits to run at a time.")
    parser.add_argument(
        "--again", action="store_true", help="Ignore saved results, so that all times are from this run."
    )
    options = parser.parse_args()
    options.sets = options.sets or (QUICK_SETS if options.quick else ALL_SETS)
    options.seeds = options.seeds or ([0] if options.quick else [0, 1, 2])
    return options


def main() -> None:
    """Score both versions on every data set and seed, and print the comparison."""
    options = parse_options()
    for name in options.sets:
        # Each data set is loaded once here, so that a missing one is reported before any fit starts.
        load_tables(name, options.seeds[0], options.data)
    other = Version.of_commit(options.against)
    this = Version.of_working_tree()

    def result_of(trial: tuple[Version, str, int]) -> Result:
        """Return the scores for a version, data set and seed. They are computed unless they are saved."""
        version, name, seed = trial
        tables = load_tables(name, seed, options.data)
        result = None if options.again else version.kept_result(name, seed, tables)
        if result is None:
            result = version.compute_result(name, seed, tables)
            print(f"{version.label}, {name}, seed {seed}: CRPS {result['crps']:.4g}", file=sys.stderr)
        return result

    # The two versions take turns, so that a drift in the machine's speed affects both alike.
    trials = [
        (version, name, seed) for seed in options.seeds for name in options.sets for version in (other, this)
    ]
    with ThreadPoolExecutor(options.jobs) as pool:
        results = dict(zip(trials, pool.map(result_of, trials), strict=True))

    comparisons = [
        verdict.Comparison(
            name,
            other=[results[other, name, seed] for seed in options.seeds],
            this=[results[this, name, seed] for seed in options.seeds],
        )
        for name in options.sets
    ]
    print(verdict.table(comparisons, other.label))
    faults = verdict.faults(comparisons)
    print("\n" + ("\n".join(faults) or f"Nothing shows that this tree is worse than {other.label}."))
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
