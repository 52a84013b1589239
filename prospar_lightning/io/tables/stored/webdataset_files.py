"""The reader of WebDataset shards that other tools wrote, which `tables/opening.py` calls.

A shard is a tar file in which the files of a sample share a name. Two of each sample's files hold its inputs
and its target. A sample may be one row or a block of rows. The files are decoded here, because webdataset's
own decoders would unpickle.
"""

import io
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import Cells, ReadOptions, Table, no_rows
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.variables import as_column

# The endings of a sample's files that hold numbers as text.
_AS_TEXT = ("txt", "text", "cls", "cls2", "index", "id", "csv")
# The endings of those that `torch.save` wrote.
_FROM_TORCH = ("pth", "pt")


def is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


class WebDatasetTable(Table):
    """One WebDataset shard, read from front to back.

    The inputs are named x1, x2 and so on, and the target y. Several targets are y1, y2 and so on.
    """

    kind = "a WebDataset shard"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        first = next(self._samples(), None)
        if first is None:
            raise no_rows(self.path)
        if options.x_key is None:
            raise ProSparError(
                f"{self.path} is a tar archive whose first sample has the keys {_keys(first)}. If it is a "
                "WebDataset shard, name two of them with --data.x_key and --data.y_key. If prospar shard "
                "wrote it, give its folder. Otherwise unpack it."
            )
        x, y = self._rows_of(first)
        self.check_width(x.shape[1] + y.shape[1])
        self.widths = x.shape[1], y.shape[1]
        targets = ["y"] if y.shape[1] == 1 else [f"y{i + 1}" for i in range(y.shape[1])]
        self.names = [f"x{i + 1}" for i in range(x.shape[1])] + targets
        self.given_targets = targets

    def _samples(self) -> Iterator[dict[str, Any]]:
        """Yield each sample as a dict that holds the bytes of its files by key."""
        from webdataset.tariterators import group_by_keys, tar_file_expander

        with self.source.open() as stream:
            yield from group_by_keys(tar_file_expander([{"url": self.path, "stream": stream}]), lcase=False)

    def _rows_of(self, sample: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return a sample's inputs (n, d) and targets (n, t). Without `y_key` there are no targets."""
        x = self._decoded(sample, self.options.x_key, "--data.x_key")
        if self.options.y_key is None:
            x = np.atleast_2d(x)
            return x, x[:, :0]
        y = self._decoded(sample, self.options.y_key, "--data.y_key")
        if x.ndim < 2 and y.ndim < 2:
            return x.reshape(1, -1), y.reshape(1, -1)
        if x.ndim != 2 or y.ndim > 2 or len(np.atleast_1d(y)) != len(x):
            raise ProSparError(
                f"{self._place(sample)} has inputs of shape {x.shape} and targets of shape {y.shape}. A "
                "sample must be one row, (d,), or a block of rows, (n, d), with a target for each."
            )
        return x, y.reshape(len(x), -1)

    def _decoded(self, sample: dict[str, Any], key: str | None, option: str) -> np.ndarray:
        """Decode the file called `key` in a WebDataset sample into an array of float64.

        The key may leave out the file's ending, as x does for x.npy. `option` is the option that gave the
        key, such as --data.x_key, for messages.
        """
        matching = [key] if key in sample else [name for name in sample if name.rpartition(".")[0] == key]
        if len(matching) != 1:
            raise ProSparError(
                f"{self._place(sample)} has the keys {_keys(sample)}, but {option} is {key!r}. Name one of "
                "those."
            )
        name = str(matching[0])
        try:
            return np.asarray(_decode(sample[name], name.rpartition(".")[2].lower()), np.float64)
        except Exception as error:  # Each decoder fails in its own ways.
            reason = str(error).partition("\n")[0].rstrip(".")
            raise ProSparError(
                f"{self._place(sample)}: cannot read {name!r} as numbers ({reason}). Store them as .npy, "
                ".json, .txt or .pth."
            ) from None

    def _place(self, sample: dict[str, Any]) -> str:
        return f"{self.path}, sample {sample['__key__']!r},"

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        done = 0
        for block in self._blocks():
            yield Cells([as_column(block[:, i]) for i in columns], done + 1 + np.arange(len(block)))
            done += len(block)

    def _blocks(self) -> Iterator[np.ndarray]:
        """Yield the samples' rows in blocks (n, d + t), with the d inputs before the t targets."""
        waiting: list[np.ndarray] = []
        rows = 0
        for sample in self._samples():
            x, y = self._rows_of(sample)
            if (x.shape[1], y.shape[1]) != self.widths:
                raise ProSparError(
                    f"{self._place(sample)} has {x.shape[1]} inputs and {y.shape[1]} targets, but the first "
                    f"sample has {self.widths[0]} and {self.widths[1]}. Correct or remove it."
                )
            waiting.append(np.hstack([x, y]))
            rows += len(x)
            if rows >= self.block_rows:
                yield np.concatenate(waiting)
                waiting = []
                rows = 0
        if waiting:
            yield np.concatenate(waiting)


def _decode(content: bytes, ending: str) -> Any:
    """Decode the bytes of one of a sample's files, by the file's ending, without running any code in it."""
    if ending == "npy":
        return np.load(io.BytesIO(content), allow_pickle=False)
    if ending == "json":
        return json.loads(content)
    if ending in _AS_TEXT:
        return np.squeeze([line.replace(",", " ").split() for line in content.decode().strip().splitlines()])
    if ending in _FROM_TORCH:
        import torch

        loaded = torch.load(io.BytesIO(content), "cpu", weights_only=True)
        return torch.as_tensor(loaded).double().numpy(force=True)
    raise ValueError(
        "a pickle could run code" if ending in ("pyd", "pkl", "pickle") else "the ending is unknown"
    )


def _keys(sample: dict[str, Any]) -> str:
    return ", ".join(repr(key) for key in sample if not key.startswith("__"))
