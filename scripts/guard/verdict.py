"""Turn the results of `python -m scripts.guard` into a table, and judge whether the working tree is worse."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from scripts.guard.versions import Result

# The smallest acceptable share of the test rows that the 95% intervals cover.
LEAST_COVERAGE = 0.93
# The largest acceptable share of the test rows that they cover.
MOST_COVERAGE = 0.97
# The coverage is judged only on data sets that have more test rows than this.
ROWS_TO_JUDGE_COVERAGE = 900
# A rise in the CRPS counts if a one-sided t-test over the seeds gives a smaller p-value than this.
SIGNIFICANCE = 0.05
# A smaller change than this is reported as none, however well the seeds agree.
NEGLIGIBLE_CHANGE = 0.005


class Comparison(NamedTuple):
    """The results on one data set, for each seed, of the working tree (`this`) and the `other` version."""

    name: str
    other: list[Result]
    this: list[Result]

    def log_ratios(self, score: str) -> np.ndarray:
        """Return the logarithm of the working tree's score over the other version's, for each seed."""
        return np.log([this[score] / other[score] for other, this in zip(self.other, self.this, strict=True)])

    def ratio(self, score: str) -> float:
        """Return the working tree's `score`, such as "crps", divided by that of the other version.

        The result is a geometric mean over the seeds.
        """
        return float(np.exp(self.log_ratios(score).mean()))

    @property
    def times_compare(self) -> bool:
        """Whether all results come from one machine, so that their times can be compared."""
        return len({result["machine"] for result in self.other + self.this}) == 1

    @property
    def is_worse(self) -> bool:
        """Whether the working tree's CRPS is above the other version's by more than the seeds explain."""
        return has_risen(self.log_ratios("crps"))

    @property
    def has_lost_coverage(self) -> bool:
        """Whether the working tree's 95% intervals hold too few or too many of the test rows.

        That counts only if the coverage is also clearly farther from 0.95 than the other version's, and if
        there are enough test rows to tell.
        """
        if self.this[0]["test_rows"] <= ROWS_TO_JUDGE_COVERAGE:
            return False
        coverage = _mean(self.this, "coverage")
        lost = abs(coverage - 0.95) - abs(_mean(self.other, "coverage") - 0.95)
        return not LEAST_COVERAGE <= coverage <= MOST_COVERAGE and lost > NEGLIGIBLE_CHANGE

    def remarks(self) -> list[str]:
        """Return the warnings, such as "WORSE", to print beside this data set's scores."""
        remarks = []
        if self.is_worse:
            remarks.append("WORSE")
        elif len(self.this) == 1 and self.ratio("crps") > 1 + NEGLIGIBLE_CHANGE:
            remarks.append("repeat with more seeds")
        if self.has_lost_coverage:
            remarks.append("COVERAGE")
        return remarks


def has_risen(log_ratios: np.ndarray) -> bool:
    """Return whether a score is significantly higher than in the other version, by a one-sided t-test.

    `log_ratios` (seeds,) holds the logarithm of the working tree's score over the other version's. One seed
    has no spread, so it never shows a rise.
    """
    if len(log_ratios) < 2 or log_ratios.mean() <= NEGLIGIBLE_CHANGE:
        return False
    standard_error = stats.sem(log_ratios)
    return bool(log_ratios.mean() >= stats.t.isf(SIGNIFICANCE, len(log_ratios) - 1) * standard_error)


def overall_ratio(comparisons: list[Comparison], score: str) -> float:
    """Return the working tree's score over the other version's, as a geometric mean over the data sets."""
    return float(stats.gmean([comparison.ratio(score) for comparison in comparisons]))


def faults(comparisons: list[Comparison]) -> list[str]:
    """Return a sentence for each way in which the working tree is worse than the other version."""
    found = []
    overall = overall_ratio(comparisons, "crps")
    if overall > 1 + NEGLIGIBLE_CHANGE:
        found.append(f"The CRPS is {overall:.3f} times the other version's, as a geometric mean.")
    for comparison in comparisons:
        if comparison.is_worse:
            found.append(f"On {comparison.name}, the CRPS rose by more than the seeds' spread explains.")
        if comparison.has_lost_coverage:
            found.append(f"On {comparison.name}, the 95% intervals no longer cover as they should.")
    return found


def table(comparisons: list[Comparison], other_label: str) -> str:
    """Return a Markdown table that compares the working tree with another version, one data set a row.

    Each ratio is the working tree's score over that of the version named `other_label`.
    """
    header = [
        "set",
        f"CRPS, {other_label}",
        "CRPS, this tree",
        "CRPS ratio (range over seeds)",
        "RMSE ratio",
        "coverage, before → now",
        "seconds",
        "time ratio",
        "members",
        "remarks",
    ]
    rows = [header, ["---", *["--:"] * 7, "---", "---"], *map(_row, comparisons)]
    timed = [comparison for comparison in comparisons if comparison.times_compare]
    time_ratio = f"{overall_ratio(timed, 'seconds'):.2f}" if timed else ""
    crps_ratio = f"{overall_ratio(comparisons, 'crps'):.3f}"
    rmse_ratio = f"{overall_ratio(comparisons, 'rmse'):.3f}"
    rows.append(["geometric mean", "", "", crps_ratio, rmse_ratio, "", "", time_ratio, "", ""])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _row(comparison: Comparison) -> list[str]:
    """Return the cells of one data set's row in the table."""
    name, other, this = comparison
    crps_ratio = f"{comparison.ratio('crps'):.3f}"
    if len(this) > 1:
        ratios = np.exp(comparison.log_ratios("crps"))
        crps_ratio += f" ({ratios.min():.2f} to {ratios.max():.2f})"
    return [
        name,
        f"{_mean(other, 'crps'):.4g}",
        f"{_mean(this, 'crps'):.4g}",
        crps_ratio,
        f"{comparison.ratio('rmse'):.3f}",
        f"{_mean(other, 'coverage'):.3f} → {_mean(this, 'coverage'):.3f}",
        f"{_mean(this, 'seconds'):.0f}",
        f"{comparison.ratio('seconds'):.2f}" if comparison.times_compare else "",
        ", ".join(dict.fromkeys(result["members"] for result in this)),
        ", ".join(comparison.remarks()),
    ]


def _mean(results: list[Result], score: str) -> float:
    return float(np.mean([result[score] for result in results]))
