"""Targets and inputs as they are: bounded, counted, weighted, cyclic, on a globe, with gaps."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file
from sklearn.ensemble import HistGradientBoostingRegressor

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.cli import main
from tests.helpers import exports, run_process
from tests.surrogate.test_outputs import ONNX_USER

MEMBERS = [
    {},
    {"recipe": "deep", "max_steps": 120},
    {"recipe": "axes", "num_experts": 4, "max_steps": 150},
    {"recipe": "nearest", "max_steps": 60},
]
OPTIONS = [
    "--data.weight=w",
    "--data.periodic=heading=360,day=year",
    "--data.sphere=lon,lat",
    "--data.categorical=site",
    "--data.target=share,rain",
    "--data.target_range=share=0..1,rain=0..",
    "--data.keep_missing=true",
]


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def inside(model, x, y):
    lower, upper = model.interval(x)
    return (lower <= y) & (y <= upper)


def table(rows, seed):
    rng = np.random.default_rng(seed)
    heading, lon, lat, dose = rng.uniform([0, 160, -20, -4], [360, 200, 20, 0], (rows, 4)).T
    days, site = rng.integers(1000, size=rows), rng.choice(["a", "b"], rows)
    frame = pd.DataFrame(
        {"heading": heading, "lon": (lon + 180) % 360 - 180, "lat": lat, "dose": 10**dose, "site": site}
    )
    frame = frame.assign(day=(np.datetime64("2020-01-01") + days).astype(str), w=rng.integers(4, size=rows))
    frame["share"] = rng.normal(0.5 + 0.6 * np.sin(np.radians(heading)), 0.03).clip(0, 1)
    frame["rain"] = rng.normal(np.sin(2 * dose) + (lon - 180) / 30, 0.05).clip(0) ** 2
    return frame.mask((rng.random(frame.shape) < 0.05) & (np.arange(9) < 6))


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """A model with all the options, by way of shards."""
    folder = tmp_path_factory.mktemp("meanings")
    table(170, 0).to_csv(folder / "t.csv", index=False)
    main.run(["shard", f"{folder}/t.csv", f"--output={folder}/s", *OPTIONS])
    main.run(["fit", f"--data.train={folder}/s", f"--trainer.default_root_dir={folder}"])
    return folder / "model.ckpt"


@pytest.mark.usefixtures("coarse_searches")
def test_all_options_together(prospar, everything):
    model, frame = load(everything), table(300, 1)
    assert json.loads((everything.parent / "s/manifest.json").read_text())["format_version"] == 3
    mean, y = model.predict(frame), frame[model.targets].to_numpy()
    assert (np.sqrt(np.mean((mean - y) ** 2, axis=0)) < 0.5 * y.std(axis=0)).all() and inside(
        model, frame, y
    ).mean() > 0.85
    for values in (mean, *model.interval(frame, 0.999), model.sample(frame[:20], 50)):
        assert values.min() >= 0 and values[..., 0].max() <= 1
    np.testing.assert_allclose(
        model.predict(frame.iloc[5], True), np.array(model.predict(frame, True))[:, 5:6], rtol=1e-5, atol=1e-9
    )
    frame.drop(columns="w").to_csv("test.csv", index=False)
    assert "coverage" in prospar("test", f"--ckpt_path={everything}", "--data.test=test.csv")
    prospar("predict", f"--ckpt_path={everything}", "--data.predict=test.csv")
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["rain_mean"], mean[:, 1], rtol=1e-6)
    longitudes = model.suggest(8)[:, 1].astype(float)
    assert ((abs(longitudes) >= 160) & (abs(longitudes) <= 180)).all()


def test_gradients_go_through_the_transforms(everything):
    model, frame = load(everything), table(40, 1).dropna()[:6]
    gradients = np.array(model.gradient(frame))
    for name, step in {"heading": 1e-3, "lon": 1e-3, "lat": 1e-3, "dose": 1e-8}.items():
        above, below = (
            np.array(model.predict(frame.assign(**{name: frame[name] + sign * step}), True))
            for sign in (1, -1)
        )
        expected = (above - below) / (2 * step)
        np.testing.assert_allclose(
            gradients[:, :, model.inputs.index(name)], expected, atol=0.01 * abs(expected).max() + 1e-7
        )
    assert not model.gradient(frame.assign(dose=np.nan))[0][:, 3].any()


@exports
def test_exports_go_through_the_transforms(prospar, everything):
    x = np.array([[10, -170, 5, 0.01, 1, 1.6e9], [np.nan, 190, np.nan, 1e-6, np.nan, 1.62e9]])
    expected = np.array([load(everything).by_blocks(x, lambda found: (found.mean, found.std))])[0]
    prospar("export", f"--ckpt_path={everything}", "--output=m.onnx")
    _, _, found = json.loads(run_process(sys.executable, "-c", ONNX_USER, "m.onnx", json.dumps(x.tolist())))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


def test_inspect_shows_each_transform(prospar, everything):
    for said in (
        prospar("inspect", everything.parent / "t.csv", *OPTIONS),
        prospar("inspect", everything.parent / "s"),
    ):
        lines = {line.split()[0]: line for line in said.splitlines()}
        expected = {
            "heading": "a cycle of 360",
            "day": "a cycle of a year",
            "lon": "on a sphere",
            "dose": "log scale",
            "share": "kept in 0..1",
        }
        assert all(text in lines[name] for name, text in expected.items())


def test_counts_are_covered_at_low_and_at_high_rates():
    rng = np.random.default_rng(0)
    x = rng.random((2300, 2))
    rate = np.exp(4.5 * x[:, 0] + np.sin(5 * x[:, 1]) - 1)
    y = rng.poisson(rate)
    held = inside(ProSparRegressor(target_range=(0, None)).fit(x[:300], y[:300]).model_, x[300:], y[300:])
    low, high = np.quantile(rate, [0.1, 0.9])
    assert held[rate[300:] < low].mean() > 0.9 and held[rate[300:] > high].mean() > 0.86


def test_fit_suggests_a_range_only_if_intervals_cross_it(prospar):
    frame = table(80, 0).dropna()
    frame.assign(far=frame["share"] + 5).to_csv("t.csv", index=False)
    options = ["fit", "--data.train=t.csv", "--data.inputs=heading"]
    assert "--data.target_range 0..1" in prospar(*options, "--data.target=share")
    assert "target_range" not in prospar(*options, "--data.target=far")


@pytest.mark.parametrize("options", MEMBERS)
def test_a_row_counts_as_often_as_its_weight(options):
    rng = np.random.default_rng(0)
    x, kind = rng.random((360, 1)), np.arange(360) % 3
    y = np.sin(4 * x[:, 0]) + np.array([0, 1, 50])[kind]
    model = ProSparRegressor(**options).fit(x, y, sample_weight=np.array([9, 1, 0])[kind])
    assert np.mean(model.predict(x[:200] + 1e-3) - np.sin(4 * x[:200, 0])) == pytest.approx(0.1, abs=0.12)


def test_weighted_means_of_replicates_give_the_fit_of_the_replicates():
    rng = np.random.default_rng(0)
    x, counts = rng.random((60, 1)), rng.choice([1, 30], 60)
    means = rng.normal(np.sin(6 * x[:, 0]), 0.5 / np.sqrt(counts))
    weighted, plain = (ProSparRegressor().fit(x, means, sample_weight=w).predict(x) for w in (counts, None))
    assert rmse(weighted, np.sin(6 * x[:, 0])) < 0.6 * rmse(plain, np.sin(6 * x[:, 0]))


@pytest.mark.parametrize(("options", "most"), [({"recipe": "exact"}, 0.25), (MEMBERS[1], 0.9)])
def test_next_year_is_forecast_with_its_trend_and_its_cycle(options, most):
    day = np.arange(0, 5 * 365, 5)
    f, old = day / 300 + 4 * np.cos(2 * np.pi * day / 365.25), day < 4 * 365
    y, frame = (
        np.random.default_rng(0).normal(f, 0.5),
        pd.DataFrame({"day": (np.datetime64("2019-01-01") + day).astype(str)}),
    )
    model = ProSparRegressor(periodic="day=year", **options).fit(frame[old], y[old]).model_
    mean, std = model.predict(frame[~old], True)
    assert (
        rmse(mean, f[~old]) < most
        and inside(model, frame[~old], y[~old]).mean() > 0.85
        and std.mean() < 4 * most
    )
    assert model.predict([["2040-01-01"]], True)[1] > y.std() / 2


def test_a_forecast_of_a_wandering_level_widens():
    rng = np.random.default_rng(0)
    day = np.arange(0, 1500, 5)
    y, dates = (
        np.cos(2 * np.pi * day / 365.25) + rng.normal(0, 0.1, 300).cumsum(),
        np.datetime64("2019-01-01") + day,
    )
    model = ProSparRegressor(periodic={0: "year"}).fit(dates.astype(str)[:, None], y)
    soon, late = model.predict((dates[-1] + np.array([[5], [280]])).astype(str), True)[1]
    assert late > 2 * soon and late > 0.35


def test_an_input_that_spans_decades_gets_a_log_scale_only_if_that_helps():
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(-4, 0, (80, 2))
    y = rng.normal(np.cos(np.log(x[:, 0])) + np.sin(6 * x[:, 1]), 0.02)
    assert list(ProSparRegressor().fit(x, y).model_.description.transforms.inputs.logged) == [0]


def test_error_bars_widen_by_what_a_gap_leaves_open():
    rng = np.random.default_rng(0)
    x = rng.random((900, 3))
    y = rng.normal(3 * x[:, 0] + np.sin(6 * x[:, 1]), 0.1)
    gappy = np.where(rng.random(x.shape) < 0.15, np.nan, x)
    trees = HistGradientBoostingRegressor().fit(gappy[:250], y[:250]).predict(gappy[250:])
    for train in (gappy, x):
        model = ProSparRegressor(keep_missing=True).fit(train[:250], y[:250])
        assert rmse(model.predict(gappy[250:]), y[250:]) < rmse(trees, y[250:])
        std = model.predict(np.where(np.eye(3), np.nan, 0.4), True)[1]
        assert std == pytest.approx([0.87, 0.73, 0.1], rel=0.4)


def test_a_global_field_is_taken_on_a_sphere_unasked(prospar):
    for name, span in {"globe.nc": 360, "region.nc": 100}.items():
        with netcdf_file(name, "w") as file:
            for axis, values, unit in [
                ("y", np.linspace(-80, 80, 9), "degrees_north"),
                ("x", np.arange(10) * span / 10, "degrees_east"),
            ]:
                file.createDimension(axis, len(values))
                variable = file.createVariable(axis, "d", (axis,))
                variable[:], variable.units = values, unit
            file.createVariable("t", "d", ("y", "x"))[:] = np.random.default_rng(0).random((9, 10))
    assert "x and y span the globe" in prospar("inspect", "globe.nc")
    assert "on a sphere" not in prospar("inspect", "region.nc")
    assert prospar("inspect", "globe.nc", "--data.sphere=none").count("on a sphere") == 0


def test_draws_have_the_shape_of_the_intervals():
    rng = np.random.default_rng(0)
    x = rng.random((700, 1))
    model = ProSparRegressor(recipe="exact").fit(x, x[:, 0] + rng.laplace(size=700) * rng.random(700)).model_
    draws, (lower, upper) = model.sample([[0.5]], 5000, seed=0), model.interval([[0.5]], 0.5)
    assert upper - lower < 1.1 * model.predict([[0.5]], True)[1]
    assert np.mean((lower < draws) & (draws < upper)) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"y": -2},
            "--data.target_range -1..9",
            r"line 5, column 'y': '-2.*outside --data.target_range -1..9",
        ),
        ({}, "--data.target_range=5..1", "lower end first"),
        ({}, "--data.target_range=a=0..", "has no column 'a'"),
        ({}, "--data.target_range=0.. --data.log_target=true", "not both"),
        ({"w": -1}, "--data.weight=w", "line 5, column 'w'.*is no weight"),
        (
            {"w": np.nan},
            "--data.weight=w --data.drop_missing=true",
            "line 5, column 'w': an empty cell is no weight",
        ),
        ({}, "--data.weight=y --data.target=y", "another role"),
        ({}, "--data.periodic=a=0", "heading=360"),
        ({}, "--data.periodic=z=3", "has no column 'z'"),
        ({}, "--data.sphere=a", "longitude and then a latitude"),
        ({"b": 91}, "--data.sphere=a,b", "line 5, column 'b'.*no latitude"),
        ({"a": np.nan}, "", "line 5, column 'a'.*--data.keep_missing"),
    ],
)
def test_bad_values_and_options_are_refused(prospar, change, options, message):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (9, 4)), columns=list("abwy"))
    frame.loc[3, list(change)] = list(change.values())
    frame.to_csv("t.csv", index=False)
    with pytest.raises(ProSparError, match=message):
        prospar("fit", "--data.train=t.csv", *options.split())


@pytest.mark.parametrize(
    ("options", "weight", "message"),
    [
        ({"target_range": "0..0.5"}, None, r"row 2 \(from 0\): 1 is outside"),
        ({}, [1, np.nan, 1], r"row 1 \(from 0\).*no weight"),
    ],
)
def test_the_estimator_names_the_row(options, weight, message):
    with pytest.raises(ProSparError, match=message):
        ProSparRegressor(**options).fit([[0], [1], [2]], [0, 0.5, 1], sample_weight=weight)
