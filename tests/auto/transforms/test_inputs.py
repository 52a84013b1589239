import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics.pairwise import haversine_distances

from prospar_lightning.auto.transforms.inputs import Cycle, InputTransform
from prospar_lightning.auto.transforms.table import Transforms

EVERYTHING = InputTransform([0, 0, 0, 3, 0, 0], {0: 0.1}, [Cycle(1, 7.0, False), Cycle(2, 0.5, True)], [4, 5])


def rows(seed):
    x = torch.tensor(np.random.default_rng(seed).uniform(0.01, 80, (20, 6)))
    x[:, 3] = torch.arange(20) % 3
    return x


@given(seed=st.integers(0, 1000))
def test_distances_on_the_sphere_are_the_chords_of_great_circles(seed):
    places = np.random.default_rng(seed).uniform([-400, -90], [400, 90], (10, 2))
    features = InputTransform([0, 0], sphere=[0, 1])(torch.tensor(places))
    arcs = haversine_distances(np.radians(places[:, ::-1]))
    np.testing.assert_allclose(torch.cdist(features, features), 2 * np.sin(arcs / 2), atol=1e-7)


@given(seed=st.integers(0, 1000), turns=st.integers(-3, 3))
def test_whole_turns_change_only_a_trend(seed, turns):
    x = rows(seed)
    change = EVERYTHING(x + turns * torch.tensor([0, 7, 0.5, 0, 360, 0])) - EVERYTHING(x)
    np.testing.assert_allclose(change, np.tile(0.5 * turns * np.eye(10)[2], (20, 1)), atol=1e-9)


def test_a_log_scale_goes_on_smoothly_below_the_rows():
    x = torch.tensor(
        [[-1.0], [0.0], [0.1 - 1e-7], [0.1 + 1e-7], [10.0]], dtype=torch.float64, requires_grad=True
    )
    features = InputTransform([0], {0: 0.1})(x)
    (slopes,) = torch.autograd.grad(features.sum(), x)
    assert features[-1].item() == pytest.approx(np.log(100))
    np.testing.assert_allclose(slopes[:, 0], [10, 10, 10, 10, 0.1], rtol=1e-5)


@pytest.mark.parametrize("column", [0, 1, 2, 4, 5])
def test_an_empty_cell_gives_its_blank(column):
    x = rows(0)
    transform, empty = EVERYTHING.with_fills(x), x.index_fill(1, torch.tensor(column), torch.nan)
    blank, expected = transform.blanks()[1 + transform.flagged.index(column)], transform(x)
    expected[:, list(blank)] = torch.tensor(list(blank.values()), dtype=torch.float64)
    torch.testing.assert_close(transform(empty), expected)
    assert expected.shape[1] == len(transform.categories)


def test_an_empty_level_is_a_further_one_and_the_transform_is_stored_whole():
    transform = EVERYTHING.with_fills(rows(0))
    assert transform(rows(0) * torch.nan)[0, 3] == 3 == transform.categories[3] - 1
    torch.save(Transforms(transform).as_entry(), "entry.pt")
    assert Transforms.from_entry(torch.load("entry.pt", weights_only=True)) == Transforms(transform)
