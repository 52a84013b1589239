"""The LightningDataModule."""

import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from prospar_lightning.data.batch import Batch, QueryBatch, WeightedBatch, batch_of
from prospar_lightning.data.datasets import Dataset, from_array
from prospar_lightning.data.holdout import Holdout, substituted
from prospar_lightning.data.loader import EvaluationBatches, Replica, Rounds, TrainingBatches
from prospar_lightning.data.opener import Opener, Source, as_source
from prospar_lightning.data.options import DataOptions, GivenRows
from prospar_lightning.data.shards.reader import is_shards
from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, split_names
from prospar_lightning.io.tables.reader import Block, prediction_blocks
from prospar_lightning.training.table_rows import TableRows, require_plain

DEFAULT_BATCH_SIZE = 1024


def _places(values: np.ndarray, columns: Columns, hashes: list[float]) -> dict[float, str]:
    every = columns.row_hashes(values)
    return {float(every[row]): f"Row {row} (from 0)" for row in np.flatnonzero(np.isin(every, hashes))}


class ProSparDataModule(LightningDataModule):
    """Serves tables, shards or rows in memory as batches, for `ElboModule` and `ProSparModule`.

    It shuffles the rows, holds some out for validation, and shares each batch among the data replicas. A run
    resumes at the very batch at which it stopped. Its loaders yield matrices of float64 with the inputs, the
    targets, and then any known noise.

    Args:
        train: The training rows. They may be a table, a list or pattern of tables, or a folder or URL of
            shards. They may also be in memory: a data frame, an array or tensor whose last column is the
            target, a pair `(x, y)`, or a `TensorDataset`. `val`, `test` and `predict` take the same.
        **options: The other `--data` options of `prospar fit`, such as `target` and `batch_size`.

    Examples:
        >>> data = ProSparDataModule("train.csv", target="drag", batch_size=32, delimiter=",")
        >>> next(iter(data.train_dataloader())).shape
        torch.Size([32, 3])
        >>> import numpy as np
        >>> in_memory = ProSparDataModule((np.random.rand(100, 2), np.random.rand(100)))
    """

    def __init__(self, train: GivenRows = None, **options: Any) -> None:
        super().__init__()
        self.options = given = DataOptions(train=train, **options)
        self.opener = Opener(given.reading(), given.roles(), given.allow_pipe)
        self.sources = {
            split: as_source(getattr(given, split), split, given)
            for split in ("train", "val", "test", "predict")
        }
        self.carry = split_names(given.carry) or []
        self.holdout = given.holdout
        self.given_batch_size = given.batch_size
        self.planned_batch_size = DEFAULT_BATCH_SIZE  # the model sets this to suit its size
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        self.columns: Columns | None = None
        self.folder: Path | None = None  # where rows go that do not fit in memory
        self.release_step = 0  # until then, training batches have no rows of held-out groups
        self._holdout: Holdout | None = None
        self._earlier_holdout: Holdout | None = None
        self._opened: Dataset | None = None  # before anything is held out
        self._dataset: Dataset | None = None
        self._spare: np.ndarray | None = None
        self._batches: TrainingBatches | None = None
        self._resumed_position: dict[str, int] | None = None  # where the next training loader starts

    @property
    def batch_size(self) -> int:
        """The rows in a batch on all data replicas together. Lightning's `Tuner` reads and sets it."""
        return self.given_batch_size or self.planned_batch_size

    @batch_size.setter
    def batch_size(self, rows: int | None) -> None:
        self.given_batch_size = rows

    def source(self, split: str) -> Source:
        source = self.sources[split]
        if source is None:
            raise ProSparError(f"No {split} rows. Give them with --data.{split} FILE.")
        return source

    def training_data(self, run_folder: Path | None = None) -> Dataset:
        """The training and validation rows, opened on first use."""
        if self._opened is None:
            folder = run_folder or Path(self.trainer.default_root_dir if self.trainer else ".")
            self._opened, self._dataset, self.folder = self._open(folder), None, folder
        if self._dataset is None:
            data, rule = self._opened, self._holdout or self._draw_holdout(self._opened)
            if rule.row_share or (rule.by_position and not data.val):
                data = data if self.sources["val"] else data.hold_out(rule, self.holdout)
            self._dataset, self._spare = data._replace(holdout=rule), None
        return self._dataset

    def _open(self, folder: Path) -> Dataset:
        def dataset(split: str, columns: Columns) -> Dataset:
            overflow = folder / f"shards-{split}"
            return self.opener.dataset(
                self.source(split), columns, self.seed, overflow, self.options.max_memory_mb * 2**20
            )

        data = dataset("train", self.read_columns())
        sources = [self.source(split) for split in ("train", "val") if self.sources[split]]
        data = data._replace(places=partial(self.opener.places, sources, data.columns))
        if is_shards(self.sources["val"]):
            return data._replace(val=self.opener.split(str(self.sources["val"]), "val", data.columns))
        if self.sources["val"]:
            return data._replace(val=dataset("val", data.columns.for_validation()).rows)
        return data

    def _draw_holdout(self, data: Dataset) -> Holdout:
        earlier = self._earlier_holdout
        if self.sources["val"] or (data.val and not earlier and not data.val_has_twins()):
            return Holdout(self.seed)
        rule = data.draw_holdout(self.holdout, earlier.salt if earlier else self.seed)
        if earlier and self.holdout is None:
            return replace(rule, row_share=min(rule.row_share, earlier.row_share))
        return rule

    def keeps_validation_out(self) -> bool:
        """Whether the user set those rows aside, so that no member may store them."""
        data = self.training_data()
        return bool(self.holdout or (data.val and not data.holdout.row_share))

    def read_columns(self) -> Columns:
        """On first use, unless a model has set them."""
        if self.columns is None:
            given = next((split for split, source in self.sources.items() if source), "train")
            self.columns = self.opener.columns(self.source(given))
        return self.columns

    def replica(self) -> Replica:
        """Ranks that hold parts of one model are one replica, and get the same rows."""
        layout = getattr(self.trainer.strategy, "distributed_sampler_kwargs", None) if self.trainer else None
        return Replica(layout["rank"], layout["num_replicas"]) if layout else Replica()

    def global_batch_size(self) -> int:
        return min(self.batch_size, len(self.training_data().rows))

    def train_dataloader(self) -> TrainingBatches:
        size, replica = self.global_batch_size(), self.replica()
        if size < replica.of:
            raise ProSparError(
                f"A batch of {size} rows cannot be shared by {replica.of} data replicas. "
                "Raise --data.batch_size or use fewer devices."
            )
        position = self._resumed_position
        if position is None and self._batches and self.trainer and self.trainer.global_step:
            position = self._batches.state_dict()  # The Trainer reloads its loaders in the middle of a run.
        self._close()
        rounds = Rounds(self.training_data().rows, size, self.seed, replica)
        overfitting = bool(self.trainer and self.trainer.overfit_batches)  # type: ignore[attr-defined]
        self._batches = TrainingBatches(rounds, self.options.num_workers, repeat_first_epoch=overfitting)
        self._resumed_position = None
        if position is not None:
            self._batches.load_state_dict(position)
        return self._batches

    def val_dataloader(self) -> Iterable[Tensor]:
        if self._opened is None and (self.sources["val"] or not self.sources["train"]):
            return self._stream("val")
        rows = self.training_data().val
        return EvaluationBatches(rows, self.replica()) if rows else []

    def test_dataloader(self) -> Iterable[Tensor]:
        return self._stream("test")

    def _stream(self, split: str) -> Iterable[Tensor]:
        source, columns, replica = self.source(split), self.read_columns(), self.replica()
        if is_shards(source):
            return EvaluationBatches(self.opener.split(str(source), split, columns), replica)
        return (
            torch.from_numpy(block[replica.share(len(block))])
            for block in self.opener.blocks(source, columns)
        )

    def predict_dataloader(self) -> Iterator[tuple[Tensor, Block]]:
        """This replica's rows of each block, with the whole block for whoever writes the output."""
        blocks = prediction_blocks(
            self.source("predict"), self.opener.options, self.read_columns(), self.carry
        )
        replica = self.replica()
        return ((torch.from_numpy(block.values[replica.share(len(block.values))]), block) for block in blocks)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer is None or not self.trainer.training:
            return batch
        data, step = self.training_data(), self.trainer.global_step
        if not ((early := step < self.release_step) or data.holdout.wrong_rows):
            return batch

        def unwanted(rows: np.ndarray, groups: bool) -> np.ndarray:
            return data.holdout.is_wrong(rows, data.columns) | (groups and data.holdout.holds_group(rows))

        if self._spare is None:
            self._spare = data.sample[~unwanted(data.sample, self.release_step > 0)]
        return torch.from_numpy(substituted(batch.numpy(), unwanted(batch.numpy(), early), self._spare, step))

    def transfer_batch_to_device(
        self, batch: Tensor | tuple[Tensor, Block], device: torch.device, dataloader_idx: int
    ) -> Batch | WeightedBatch | tuple[QueryBatch, Block]:
        if isinstance(batch, Tensor):
            # Only a copy from pinned memory lets the host run ahead of the GPU.
            rows = batch.pin_memory() if device.type == "cuda" else batch
            return batch_of(rows.to(device, non_blocking=True), self.read_columns())
        rows, block = batch
        return QueryBatch.of(rows.to(device), self.read_columns()), block

    def _identity(self) -> list[int]:
        data = self.training_data()
        return [len(data.rows), zlib.crc32(data.sample.tobytes())]

    def state_dict(self) -> dict[str, Any]:
        if self._batches is None:
            return {}
        return {
            "seed": self.seed,
            "identity": self._identity(),
            # Lightning saves this too, but drops it if an optimiser asks for the length of the run.
            "position": self._batches.state_dict(),
            "checksum": self.training_data().checksum,
            "holdout": asdict(self.training_data().holdout),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is not None and self.trainer.state.fn != "fit":
            return
        self._resumed_position = state_dict.get("position")
        self.use_seed(state_dict["seed"])
        self.use_holdout(Holdout(**state_dict.get("holdout", {"by_position": True})))
        # Checkpoints of format 3 or earlier have no checksum of all rows, only their count and a sample's.
        checksum = self.training_data().checksum
        if self._identity() != state_dict["identity"] or checksum != state_dict.get("checksum", checksum):
            raise ProSparError(
                f"The rows of {self.sources['train']} are not those this run was training on. Restore them "
                "and the --data options, or begin a new run from this model with --model.warm_start."
            )

    def plain_training_rows(self) -> TableRows:
        """Return the training rows as `ElboModule` asks about them."""
        return TableRows(self.training_data)

    def use_plain_columns(self, known: dict[str, Any] | None, num_inputs: int) -> dict[str, Any]:
        """Read the columns that are `known` to an `ElboModule`, or else the table's, and return them."""
        if known:
            self.use_columns(Columns(**known))
        elif self.columns is None and not any(self.sources[split] for split in ("train", "val", "test")):
            self.columns = Columns.by_position(num_inputs)  # A table to predict at has no target to tell by.
        require_plain(self.read_columns(), num_inputs)
        return asdict(self.read_columns())

    def use_array(self, values: np.ndarray, columns: Columns, seed: int) -> None:
        """Train on rows that are already in memory."""
        self.columns, self.seed, places = columns, seed, partial(_places, values, columns)
        values = values[values[:, -1] > 0] if columns.weight else values
        self._opened, self._dataset = (
            from_array(values, columns, seed)._replace(places=places),
            None,
        )

    def use_seed(self, seed: int) -> None:
        """The seed decides the order of the rows, and which a new model holds out."""
        if seed != self.seed:
            self.seed, self._opened = seed, None

    def use_holdout(self, rule: Holdout) -> None:
        """Hold out the rows that a model was planned with."""
        if rule != self._holdout:
            self._holdout, self._dataset = rule, None

    def hold_out_within(self, earlier: Holdout) -> None:
        """Hold out only rows that an earlier model held out too, or has never seen."""
        if earlier.row_share and earlier != self._earlier_holdout:
            self._earlier_holdout, self._dataset = earlier, None

    def use_columns(self, columns: Columns, new_levels: bool = False) -> None:
        """Read the columns that a trained model knows, perhaps with the training rows' `new_levels`."""
        if new_levels and self.sources["train"]:
            columns = self.opener.with_new_levels(self.source("train"), columns)
        elif new_levels and self.columns:
            columns = self.columns
        self.opener.roles.check_against(columns)
        if columns != self.columns:
            self.columns, self._opened = columns, None

    def _close(self) -> None:
        if self._batches is not None:
            self._batches.close()

    def teardown(self, stage: str) -> None:
        self._close()

    def on_exception(self, exception: BaseException) -> None:
        self._close()
