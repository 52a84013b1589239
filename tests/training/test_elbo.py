"""`ElboModule`: what it optimises and logs, the loaders that it takes, and its checkpoints."""

import io
import itertools

import numpy as np
import pytest
import torch
import webdataset
from scipy.stats import norm
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from prospar_lightning import (
    ElboModule,
    ProSparDataModule,
    ProSparError,
    ProSparGP,
    ProSparModule,
    kernels,
    likelihoods,
    load,
    means,
)
from tests.training.plain import (
    BATCH,
    NOISE,
    ROWS,
    Ramp,
    RationalQuadratic,
    chirp,
    loader,
    rows,
    small,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*never checked against held-out rows")


def test_the_defaults_fit_a_non_stationary_surface():
    module = ElboModule(ProSparGP(2, 32, 16))
    trainer(max_steps=300).fit(module, loader(3000, batch_size=256, shuffle=True))
    x, y = rows(2000, seed=1)
    mean, variance = (part.detach() for part in module(x))
    assert (mean - chirp(x)).square().mean().sqrt() < 0.03
    assert 0.91 < ((y - mean).abs() < 1.96 * variance.sqrt()).double().mean() < 0.99
    assert float(module.gp.noise_variance(x).detach().mean().sqrt()) == pytest.approx(NOISE, rel=0.4)


def test_it_logs_the_elbo_of_the_whole_table_and_its_terms():
    module, (x, y) = small(local_noise=True), rows()
    trainer(max_steps=5).fit(module, loader())
    module.learning_rate = 0
    fitter = trainer(max_steps=1)
    fitter.fit(module, loader())
    logged = {name.removeprefix("train/"): float(value) for name, value in fitter.callback_metrics.items()}
    with torch.no_grad():
        assert logged["loss"] == pytest.approx(-module.gp.elbo(x[:BATCH], y[:BATCH], ROWS).item() / ROWS)
        assert logged["kl"] == pytest.approx(module.gp.kl_divergence().item() / ROWS, rel=1e-5)
    assert logged["elbo"] == pytest.approx(logged["expected_log_likelihood"] - logged["kl"])
    assert logged["log_prior"] < 0
    assert -logged["loss"] == pytest.approx(logged["elbo"] + logged["log_prior"])


def test_scores_and_predictions_are_those_of_forward():
    module, fitter = small(), trainer(max_steps=5)
    fitter.fit(module, loader())
    x, y = rows(50, seed=1)
    mean, variance = (part.detach() for part in module(x))
    (scores,) = fitter.test(module, loader(50, seed=1, batch_size=16), verbose=False)
    assert scores["test/rmse"] == pytest.approx((mean - y).square().mean().sqrt().item(), rel=1e-5)
    assert scores["test/nlpd"] == pytest.approx(-norm.logpdf(y, mean, variance.sqrt()).mean(), rel=1e-5)
    for batches in (DataLoader(x, 16), DataLoader(TensorDataset(x), 16), loader(50, seed=1)):
        found = [torch.cat(part) for part in zip(*fitter.predict(module, batches), strict=True)]
        assert_close(found, [mean, variance], rtol=1e-4, atol=1e-5)

    fitter.validate(module, [loader(20, seed=2), loader(50, seed=1)], verbose=False)
    assert fitter.callback_metrics["val/rmse/dataloader_idx_1"] == pytest.approx(
        scores["test/rmse"], rel=1e-4
    )


class Stream(IterableDataset):
    def __iter__(self):
        return zip(*rows(), strict=True)


class SizedStream(Stream):
    def __len__(self):
        return ROWS


def webdataset_pipeline():
    with webdataset.TarWriter("rows.tar") as shard:
        for i, (x, y) in enumerate(zip(*rows(), strict=True)):
            shard.write({"__key__": f"{i:04}", "x.npy": x.numpy(), "y.npy": y.numpy()})
    return (
        webdataset.WebDataset("rows.tar", shardshuffle=False)
        .decode()
        .to_tuple("x.npy", "y.npy")
        .batched(BATCH)
    )


def batches():
    return list(zip(*(part.split(BATCH) for part in rows()), strict=True))


LOADERS = {
    "targets in a column": (lambda: DataLoader(TensorDataset(rows()[0], rows()[1][:, None]), BATCH), None),
    "a stream with a length": (lambda: DataLoader(SizedStream(), BATCH), None),
    "a stream without one": (lambda: DataLoader(Stream(), BATCH), ROWS),
    "a dataset of batches": (lambda: DataLoader(batches(), batch_size=None), None),
    "a WebDataset pipeline": (webdataset_pipeline, ROWS),
    "a WebLoader": (lambda: webdataset.WebLoader(webdataset_pipeline(), batch_size=None), ROWS),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_every_kind_of_loader_trains_as_a_dataloader_of_the_same_batches_does(kind):
    make, num_rows = LOADERS[kind]
    found, fitter = small(num_rows), trainer(max_steps=8)
    fitter.fit(found, make())
    assert found.gp.is_initialized and fitter.global_step == 8
    assert_close(found.input_range, torch.stack(rows()[0].aminmax(dim=0)).double())

    expected, found = small(), small(num_rows)
    for module, batches in ((expected, loader()), (found, make())):
        module.gp.initialize(*rows())
        trainer(max_steps=8).fit(module, batches)
    assert_close(found.gp.state_dict(), expected.gp.state_dict())


def test_the_sample_comes_from_the_samplers_rows_and_from_all_over_a_sorted_table(monkeypatch):
    monkeypatch.setattr("prospar_lightning.training.training_rows.SAMPLE_ROWS", 100)
    x, y = rows(2000)
    x, chosen = x[x[:, 0].argsort()], list(range(1000))
    module, fitter = small(), trainer(max_steps=1)
    fitter.fit(module, DataLoader(TensorDataset(x, y), BATCH, sampler=SubsetRandomSampler(chosen)))
    assert 0.4 < module.input_range[1, 0] <= x[999, 0]
    module.learning_rate = 0
    fitter = trainer(max_steps=1)
    fitter.fit(module, DataLoader(TensorDataset(x, y), BATCH, sampler=chosen))
    assert fitter.callback_metrics["train/kl"] == pytest.approx(
        module.gp.kl_divergence().item() / 1000, rel=1e-5
    )


def test_initializing_leaves_a_users_own_start_and_random_numbers_alone():
    module = small()
    module.gp.initialize(*rows(30, seed=5))
    centres = module.gp.experts.centre.clone()
    torch.manual_seed(0)
    trainer(max_steps=2).fit(module, loader(shuffle=True))
    assert_close(module.gp.experts.centre, centres)
    after_own_start = torch.rand(())
    torch.manual_seed(0)
    trainer(max_steps=2).fit(small(), loader(shuffle=True))
    assert torch.rand(()) == after_own_start


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DataLoader(Stream(), BATCH), r"no length.*num_rows="),
        (lambda: itertools.cycle(batches()), "is an iterator"),
        (lambda: DataLoader(rows()[0], BATCH), r"needs a pair \(x, y\)"),
        (lambda: DataLoader(TensorDataset(torch.rand(9, 3), torch.rand(9)), 3), r"must be \(rows, 2\)"),
        (lambda: DataLoader(TensorDataset(torch.rand(9, 2), torch.rand(9, 2)), 3), "one target for each row"),
        (lambda: DataLoader(TensorDataset(torch.rand(9, 2), torch.full([9], torch.nan)), 3), "is nan"),
    ],
)
def test_an_unusable_loader_is_explained(make, message):
    with pytest.raises(ProSparError, match=message):
        trainer(max_steps=1).fit(small(), make())


BUILT_IN = {
    "the defaults": lambda: {},
    "a zero mean": lambda: {"mean": means.Zero(), "kernel": "matern12", "active_experts": 2},
    "a constant": lambda: {"mean": means.Constant(), "likelihood": likelihoods.Gaussian(0.05)},
    "a plane": lambda: {
        "mean": means.Linear(),
        "kernel": kernels.Matern32(),
        "hyperparameter_precision": 1.0,
    },
}


@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_checkpoint_of_built_in_classes_opens_in_both_ways(kind):
    module, fitter = small(**BUILT_IN[kind]()), trainer(max_steps=5, precision="64-true")
    fitter.fit(module, loader())
    fitter.save_checkpoint("model.ckpt")
    x = 3 * rows(20, seed=1)[0].double() - 1
    mean, variance = (part.detach() for part in module(x))
    with open("model.ckpt", "rb") as file:  # noqa: PTH123
        for source in ("model.ckpt", io.BytesIO(file.read())):
            assert_close(ElboModule.load_from_checkpoint(source)(x), (mean, variance), rtol=0, atol=0)
    with pytest.warns(UserWarning, match="never checked against held-out rows"):
        model = load("model.ckpt")
    np.testing.assert_allclose(model.predict(x, return_std=True), [mean, variance.sqrt()], rtol=1e-9)
    np.testing.assert_allclose(
        model.predict(x, return_cov=True, latent=True)[1], module.gp.covariance(x).detach(), atol=1e-12
    )
    model.save("copy.ckpt")
    np.testing.assert_allclose(load("copy.ckpt").predict(x), mean, rtol=1e-9)


def test_a_checkpoint_of_a_users_classes_asks_for_them():
    module, fitter = small(kernel=RationalQuadratic(), mean=Ramp()), trainer(max_steps=5)
    fitter.fit(module, loader())
    fitter.save_checkpoint("model.ckpt")
    for open_it in (load, ElboModule.load_from_checkpoint):
        with pytest.raises(ProSparError, match=r"load_from_checkpoint\(path, kernel=RationalQuadratic"):
            open_it("model.ckpt")
    x, parts = rows(5)[0], lambda: {"kernel": RationalQuadratic(), "mean": Ramp()}
    for given in (parts(), {"gp": ProSparGP(2, 4, 5, **parts())}):
        assert_close(ElboModule.load_from_checkpoint("model.ckpt", **given)(x), module(x))
    with pytest.raises(ProSparError, match="kernel='own', but the given one has 'rbf'"):
        ElboModule.load_from_checkpoint("model.ckpt", gp=ProSparGP(2, 4, 5, mean=Ramp()))


def test_each_module_refuses_to_resume_the_others_run(trained):
    with pytest.raises(ProSparError, match="not written by an ElboModule"):
        ElboModule.load_from_checkpoint(trained / "run/model.ckpt")
    fitter = trainer(max_steps=1)
    fitter.fit(small(), loader())
    fitter.save_checkpoint("elbo.ckpt")
    with pytest.raises(ProSparError, match="Resume it with an ElboModule"):
        module, data = ProSparModule(2, 2), ProSparDataModule(rows())
        trainer(max_steps=2).fit(module, datamodule=data, ckpt_path="elbo.ckpt")


def test_known_noise_and_weights_of_a_table_reach_the_elbo():
    x, y = (part.double() for part in rows(BATCH))
    noise, weight = torch.linspace(0.1, 0.5, BATCH).double(), torch.linspace(1, 3, BATCH).double()
    table = torch.column_stack([x, noise, weight, y])
    data = ProSparDataModule(table, noise_std="column3", weight="column4", holdout=0)
    module, fitter = small(), trainer(max_steps=1)
    module.learning_rate = 0
    fitter.fit(module, datamodule=data)
    expected = module.gp.elbo(x, y, known_variance=noise**2, weights=weight).item() / BATCH
    assert fitter.callback_metrics["train/elbo"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"periodic": "column1=1"}, "cannot honour periodic"), ({"inputs": "column1"}, "has 1 inputs")],
)
def test_a_table_that_does_not_suit_the_model_is_refused(options, message):
    with pytest.raises(ProSparError, match=message):
        trainer(max_steps=1).fit(small(), datamodule=ProSparDataModule(rows(), **options))
