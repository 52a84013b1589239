"""Repeat the experiments of Li and Mak's paper, and draw its figures: python -m scripts.paper --data FOLDER

The command runs the twelve experiments on test functions, the two one-dimensional examples and, if --data is
given, the satellite sample. It keeps each trial's scores, so it can be stopped and started again.
docs/paper.md discusses the results.
"""

import argparse

from scripts.compare.run import add_run_options, read_results, run_trials
from scripts.paper import examples, figures
from scripts.paper.experiments import FUNCTIONS, SATELLITE, paper_trials


def main() -> None:
    """Run the trials that have no results yet, then write the figures beside the file of results."""
    parser = argparse.ArgumentParser(prog="python -m scripts.paper", description=__doc__)
    add_run_options(parser)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="each seed draws new rows")
    options = parser.parse_args()
    if options.data is None:
        print(f"The satellite sample is left out. To run it, give --data, a folder that holds {SATELLITE}/.")
    run_trials(paper_trials(options.seeds, with_satellite=options.data is not None), options)

    results = read_results(options.results)
    folder = options.results.parent
    for function in FUNCTIONS:
        figures.errors_against_inputs(results, function).savefig(folder / f"paper_{function}.png")
    if options.data:
        figures.satellite_errors(results).savefig(folder / "paper_satellite.png")
    examples.burst_example().savefig(folder / "paper_burst.png")
    examples.gap_example().savefig(folder / "paper_gap.png")
    print(f"Wrote the figures to {folder}.")


if __name__ == "__main__":
    main()
