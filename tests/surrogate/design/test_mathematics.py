"""The parser, the feasible region, the table's pattern and the hypervolume, without a model."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import OptimizeResult

from prospar_lightning import ProSparError
from prospar_lightning.auto.pattern import run_pattern
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.data.datasets import from_array
from prospar_lightning.io.columns import Columns
from prospar_lightning.surrogate.design.constraints import parse_constraints
from prospar_lightning.surrogate.design.improvement import log_volume_improvement, non_dominated_boxes
from prospar_lightning.surrogate.design.region import Region
from prospar_lightning.surrogate.space import Space

COLUMNS = Columns(["a", "b", "wall (mm)", "a-b"], "stress")


@pytest.mark.parametrize(
    ("text", "inputs", "target", "total"),
    [
        ("a + 2*b <= 1", [1, 2, 0, 0], 0, 1),
        ("3 >= (a - b) / 2 - -wall (mm)*1e-1", [0.5, -0.5, 0.1, 0], 0, 3),
        ("a-b ≥ `wall (mm)` + 2*(A + 1)", [2, 0, 1, -1], 0, -2),
        ("stress <= 4*a", [-4, 0, 0, 0], 1, 0),
    ],
)
def test_constraints_are_read(text, inputs, target, total):
    (found,) = parse_constraints(text, COLUMNS)
    assert [*found.inputs, *found.targets, found.total] == [*inputs, target, total]


def test_chains_and_lists_give_several():
    found = parse_constraints(["0 < a <= 1; a = b;", "b == 2"], COLUMNS)
    assert [(each.strict, each.equality) for each in found] == [
        (True, False),
        (False, False),
        (False, True),
        (False, True),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * b <= 1", "no linear"),
        ("a / 0 <= 1", "no linear"),
        ("a + b", "no linear"),
        ("a != 1", "no linear"),
        ("(" * 500 + "a" + ")" * 500 + " <= 1", "no linear"),
        ("stres <= 1", "names 'stres'.*Did you mean 'stress'"),
        ("open('made', 'w') <= a", "names 'open'"),
        ("1 <= 2", "limits no input"),
        ("stress = 4", "one exact value"),
    ],
)
def test_bad_constraints_are_refused(text, message):
    with pytest.raises(ProSparError, match=message):
        parse_constraints(text, COLUMNS)
    assert not Path("made").exists()


@given(text=st.text("ab_0 1.e+-*/()<=>`;'\n", max_size=14))
def test_any_text_is_read_or_refused(text):
    try:
        assert all(np.isfinite(each.total) for each in parse_constraints(text, COLUMNS))
    except ProSparError as error:
        assert "constraint" in str(error)


def runs_of(text, step=(0, 0, 0, 0), high=1.0, seed=0):
    region = Region(
        Space(np.zeros(4), np.full(4, high), np.array(step, float), {}, {}), parse_constraints(text, COLUMNS)
    )
    return region.runs(region.sample_evenly(1024, np.random.default_rng(seed)))[0]


def test_a_simplex_is_filled_evenly():
    x = runs_of("a + b + wall (mm) + a-b = 1")
    assert len(x) > 1000 and np.abs(x.sum(axis=1) - 1).max() < 1e-14 and x.min() >= 0
    assert stats.kstest(x[:, 0], stats.beta(1, 3).cdf).statistic < 0.08


@given(seed=st.integers(0, 1000), step=st.sampled_from([0, 1]))
def test_runs_meet_any_constraints_that_one_run_meets(seed, step):
    rng = np.random.default_rng(seed)
    rows, inside = rng.integers(-3, 4, (3, 4)), rng.integers(1, 30, 4)
    rows[:, 0] += ~rows.any(axis=1)
    totals = rows @ inside + [0, 1, 5]
    sums = (" + ".join(f"{c}*`{name}`" for c, name in zip(row, COLUMNS.inputs, strict=True)) for row in rows)
    x = runs_of(
        [
            f"{terms} {sign} {total}"
            for terms, sign, total in zip(sums, ["=", "<=", "<"], totals, strict=True)
        ],
        [step, step, step, 0],
        30.0,
    )
    excess = x @ rows.T - totals
    assert (
        len(x)
        and np.abs(excess[:, 0]).max() < 1e-10
        and excess[:, 1].max() < 1e-10
        and excess[:, 2].max() < 0
    )
    assert x.min() >= 0 and x.max() <= 30 and not (step * x[:, :3] % 1).any()


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("a <= 0.5; b >= 2", "'b >= 2'\\."),
        ("a <= 0.2; b <= 1; a + b >= 1.5", "'a <= 0.2' together with 'a \\+ b >= 1.5'"),
        ("stress < 1; stress > 2", "together"),
        ("a-b = 0.3", "steps"),
    ],
)
def test_the_constraints_that_conflict_are_named(text, named):
    with pytest.raises(ProSparError, match=named):
        runs_of(text, step=(0, 0, 0, 0.5))


def test_a_solver_that_runs_out_of_time_does_not_prove_a_conflict(monkeypatch):
    timed_out = OptimizeResult(x=None, status=1)
    monkeypatch.setattr("prospar_lightning.surrogate.design.region.milp", lambda *_, **__: timed_out)
    x = runs_of("a + b <= 1")
    assert len(x) and (x[:, 0] + x[:, 1]).max() <= 1 + 1e-12


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_the_expected_gain_in_volume_is_that_of_simulation(objectives):
    rng = np.random.default_rng(objectives)
    front, mean, std = (
        rng.uniform(0.2, 1.1, (6, objectives)),
        rng.uniform(0.3, 0.6, objectives),
        np.full(objectives, 0.15),
    )
    places, draws = (
        rng.uniform(-0.4, 1, (1_000_000, objectives)),
        rng.normal(mean, std, (1_000_000, objectives)),
    )
    gained = (draws <= places).all(axis=1) & ~(front <= places[:, None]).all(axis=2).any(axis=1)
    boxes = non_dominated_boxes(torch.tensor(front), torch.ones(objectives, dtype=torch.float64))
    found = log_volume_improvement(torch.tensor(mean)[None], torch.tensor(std)[None], boxes).exp()
    assert found.item() == pytest.approx(gained.mean() * 1.4**objectives, rel=0.05)


def pattern_of(x):
    columns = Columns([f"x{i}" for i in range(x.shape[1])], "y")
    data = from_array(np.column_stack([x, x[:, 0]]), columns, 0)
    return run_pattern(data, InputTransform(columns.categories), data.maximum, True)


def test_steps_are_found():
    k = np.random.default_rng(0).integers(9, size=(40, 5))
    x = np.column_stack(
        [k * [1, 16, 0.1, 1 / 3, 2] + [0, 16, 0.3, 0, 1], np.random.default_rng(1).random(40)]
    )
    assert pattern_of(x).steps == pytest.approx([1, 16, 0.1, 1 / 3, 2, 0]) and not pattern_of(x).relations


@pytest.mark.parametrize("decimals", [16, 6, 3])
def test_relations_are_found_despite_rounding(decimals):
    rng = np.random.default_rng(0)
    celsius = rng.uniform(0, 50, 30)
    x = np.column_stack([rng.dirichlet(np.ones(3), 30), rng.random(30), celsius, 1.8 * celsius + 32]).round(
        decimals
    )
    shares, degrees = sorted(pattern_of(x).relations, reverse=True)
    assert shares == [1, 1, 1, 0, 0, 0, 1]
    assert degrees == pytest.approx([0, 0, 0, 0, 1, -1 / 1.8, -32 / 1.8], rel=1e-3)
