"""`ProSparDataModule` on rows in memory, and on WebDataset shards that other tools wrote."""

import pickle
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
import webdataset
from torch.utils.data import DataLoader, TensorDataset

from prospar_lightning import ProSparDataModule, ProSparError, ProSparModule
from tests.helpers import NAMES, surface
from tests.training.plain import small, trainer

TABLE = surface(60, 0)
X, Y = TABLE[:, :2], TABLE[:, 2]
FRAME = pd.DataFrame(TABLE, columns=NAMES)
KEYS = {"x_key": "x.npy", "y_key": "y.npy"}


def assert_serves_the_table(source, **options):
    data = ProSparDataModule(source, holdout=0, batch_size=20, **options)
    found = torch.cat(list(data.train_dataloader())).numpy()
    np.testing.assert_array_equal(found[found[:, 0].argsort()], TABLE[X[:, 0].argsort()])
    return data


@pytest.mark.parametrize(
    "source",
    [
        TABLE,
        torch.tensor(TABLE, requires_grad=True),
        TABLE.tolist(),
        (X, Y),
        (torch.tensor(X), Y[:, None]),
        TensorDataset(torch.tensor(X), torch.tensor(Y)),
        FRAME,
        pd.DataFrame(TABLE),
        (FRAME[NAMES[:2]], FRAME["drag"]),
        pa.table(FRAME),
    ],
    ids=lambda source: type(source).__name__,
)
def test_rows_in_memory_are_served_as_a_files_are(source):
    assert_serves_the_table(source, max_memory_mb=0)


def test_a_frame_keeps_its_names_and_categories_and_a_pair_its_targets():
    frame = FRAME.assign(alloy=pd.Categorical(["tin", "zinc"] * 30))[["drag", "alloy", "speed"]]
    columns = ProSparDataModule(frame, target="drag").read_columns()
    assert (columns.inputs, columns.levels) == (["alloy", "speed"], {"alloy": ["tin", "zinc"]})
    assert ProSparDataModule((X, TABLE[:, 1:] + 1)).read_columns().targets == ["y1", "y2"]


@pytest.mark.parametrize("make", [small, partial(ProSparModule, 3, 4)])
def test_both_modules_fit_test_and_predict_in_memory(make):
    data = ProSparDataModule(FRAME, test=FRAME[:7], predict=FRAME[["angle", "speed"]][:7])
    module, fitter = make(), trainer(max_steps=3)
    fitter.fit(module, datamodule=data)
    (scores,), (prediction,) = fitter.test(module, datamodule=data), fitter.predict(module, datamodule=data)
    assert scores["test/rmse"] == pytest.approx(
        np.sqrt(np.mean((prediction[0].numpy() - Y[:7]) ** 2)), rel=1e-5
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ((X, Y[:-1]), "x has 60 rows and y has 59"),
        (np.zeros((4, 3, 2)), r"shape \(4, 3, 2\)"),
        (DataLoader(TensorDataset(torch.tensor(X))), "takes any DataLoader directly"),
        ((X, np.where(np.arange(60) == 4, np.nan, Y)), "the train data, row 5, column 'y'"),
    ],
)
def test_bad_rows_in_memory_are_named(source, message):
    with pytest.raises(ProSparError, match=message):
        ProSparDataModule(source).train_dataloader()


def write_shards(sample=lambda x, y: {"x.npy": x, "y.npy": np.array(y)}, ending="tar", block=None):
    Path("shards").mkdir()
    for number, part in enumerate(np.split(TABLE, 3)):
        with webdataset.TarWriter(f"shards/part-{number:02}.{ending}") as shard:
            for i, rows in enumerate(np.split(part, len(part) // block) if block else part):
                shard.write(
                    {"__key__": f"{number}-{i}", "note.txt": "spare"} | sample(rows[..., :2], rows[..., 2])
                )


@pytest.mark.parametrize("source", ["shards", "shards/part-{00..02}.tar", "shards/*.tar"])
def test_shards_of_another_tool_are_found_and_may_exceed_the_memory(source):
    write_shards()
    assert assert_serves_the_table(source, max_memory_mb=0, **KEYS).columns.names == ["x1", "x2", "y"]


@pytest.mark.parametrize(
    "form",
    [
        {"block": 5},
        {"ending": "tar.gz"},
        {"sample": lambda x, y: {"x.json": x.tolist(), "y.txt": repr(float(y))}},
        {"sample": lambda x, y: {"x.pth": torch.tensor(x), "y.json": float(y)}},
    ],
    ids=["blocks", "packed", "json and text", "torch"],
)
def test_samples_in_any_safe_form(form):
    write_shards(**form)
    assert_serves_the_table("shards", x_key="x", y_key="y")


def test_shards_of_another_tool_stream_from_a_server():
    write_shards()
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory="shards")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_serves_the_table(address + "/part-{00..02}.tar", max_memory_mb=0, **KEYS)
            with pytest.raises(ProSparError, match="part-07.tar") as refusal:
                ProSparDataModule(address + "/part-07.tar?signature=secret", **KEYS).read_columns()
            assert "secret" not in str(refusal.value)
        finally:
            server.shutdown()


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("shards", {}, "--data.x_key"),
        ("shards/*.tar", {}, "has the keys 'note.txt', 'x.npy', 'y.pth', 'y.pyd'.*--data.x_key"),
        ("shards", {"x_key": "inputs", "y_key": "y.pyd"}, "--data.x_key is 'inputs'"),
        ("shards", {"x_key": "x.npy", "y_key": "y.pyd"}, "a pickle could run code"),
        ("shards", {"x_key": "x.npy", "y_key": "y.pth"}, "cannot read 'y.pth'"),
    ],
)
def test_unreadable_shards_are_explained_and_nothing_is_unpickled(source, options, message):
    write_shards(lambda x, y: {"x.npy": x, "y.pyd": pickle.dumps(Trap()), "y.pth": pickle.dumps(Trap())})
    with pytest.raises(ProSparError, match=message):
        ProSparDataModule(source, **options).train_dataloader()
    assert not Path("sprung").exists()
