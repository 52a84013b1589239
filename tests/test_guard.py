"""The guard must notice a worse fit, and must not compute a result twice."""

from dataclasses import replace

import numpy as np
import pytest

from scripts.compare.collected import Problem
from scripts.guard import sets, verdict
from scripts.guard.versions import Version

# Stands in for the package, so that a trial takes no time. It predicts the first input ± 1.
ECHO = """
from types import SimpleNamespace
import numpy as np

class ProSparRegressor:
    model_ = SimpleNamespace(description=SimpleNamespace(members=["echo"]))

    def __init__(self, **options):
        pass

    def fit(self, x, y):
        return self

    def predict(self, x, return_std=False):
        return x[:, 0], np.ones(len(x))
"""


def comparison(ratios, coverage=0.95, test_rows=2000, machine="here"):
    other = {"crps": 2.0, "rmse": 3.0, "coverage": 0.95, "seconds": 10, "members": "exact", "machine": "here"}
    changes = {"coverage": coverage, "test_rows": test_rows, "machine": machine, "seconds": 5}
    this = [other | changes | {"crps": 2.0 * ratio} for ratio in ratios]
    return verdict.Comparison("hills", [other] * len(ratios), this)


@pytest.mark.parametrize(
    ("ratios", "worse"),
    [([1.05, 1.06, 1.04], True), ([1.17, 0.9, 1.05], False), ([1.001] * 3, False), ([1.3], False)],
)
def test_a_set_is_worse_only_if_the_seeds_agree(ratios, worse):
    assert comparison(ratios).is_worse == worse


def test_every_kind_of_loss_is_named():
    assert verdict.faults([comparison([1.0, 0.99])]) == []
    assert "geometric mean" in verdict.faults([comparison([1.3])])[0]
    assert "no longer cover" in verdict.faults([comparison([1.0], coverage=0.9)])[0]
    assert verdict.faults([comparison([1.0], coverage=0.9, test_rows=90)]) == []


def test_times_are_compared_only_on_one_machine():
    assert "| 0.50 |" in verdict.table([comparison([1.0])], "old")
    assert "| 0.50 |" not in verdict.table([comparison([1.0], machine="elsewhere")], "old")


def test_a_result_is_of_the_given_version_in_the_tables_own_units_and_is_kept(tmp_path):
    (tmp_path / "prospar_lightning.py").write_text(ECHO)
    version = Version("echo", tmp_path, tmp_path / "results.jsonl")
    x = np.array([[1000.0], [2000.0]])
    tables = [sets.Table(Problem(x, x[:, 0], x, x[:, 0] + [0, 10]))]
    assert version.kept_result("line", 0, tables) is None

    result = version.compute_result("line", 0, tables)
    assert (result["rmse"], result["coverage"]) == (pytest.approx(50**0.5, rel=1e-4), 0.5)
    assert replace(version, folder=tmp_path / "gone").kept_result("line", 0, tables) == result
    assert version.kept_result("line", 1, tables) is None
    assert version.kept_result("line", 0, [sets.Table(tables[0].problem._replace(y=x[:, 0] + 1))]) is None


def test_an_unknown_commit_is_refused():
    with pytest.raises(SystemExit, match="not a commit"):
        Version.of_commit("--output=x")
