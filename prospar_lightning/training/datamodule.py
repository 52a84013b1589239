"""`ProSparDataModule`, the LightningDataModule that turns tables, shards and arrays into batches.

The command line builds one from the `--data` options, and the scikit-learn estimator builds one from its
arrays. The LightningModules call its `use_*` methods, so that it reads the same columns and holds out the
same rows as when a saved model was trained.
"""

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

from prospar_lightning.checkpoint.compat.data_state import upgraded_data_state
from prospar_lightning.checkpoint.records import columns_from_entry, holdout_as_entry, holdout_from_entry
from prospar_lightning.data.batch import Batch, QueryBatch, WeightedBatch, batch_of
from prospar_lightning.data.datasets import Dataset, from_array
from prospar_lightning.data.holdout import Holdout, Rule, ScatteredRows, replace_rows
from prospar_lightning.data.loader import EvaluationBatches, Replica, Rounds, TrainingBatches
from prospar_lightning.data.opener import Opener, Source, as_source
from prospar_lightning.data.options import DataOptions, GivenRows
from prospar_lightning.data.shards.reader import is_shards
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.tensors import send
from prospar_lightning.io.columns import Columns, split_names
from prospar_lightning.io.tables.reader import Block, prediction_blocks
from prospar_lightning.team import ALONE, Team
from prospar_lightning.training.table_rows import TableRows, require_plain

# The rows in a batch, if neither the user nor the model has chosen a number.
DEFAULT_BATCH_SIZE = 1024


def _locate_rows(values: np.ndarray, columns: Columns, hashes: list[float]) -> dict[float, str]:
    """Find the rows of the array `values` that have these `hashes`, so that a message can point to them.

    A row's hash is computed from its inputs and targets, by `Columns.row_hashes`. The result maps each hash
    that was found to a text such as "Row 7 (from 0)".
    """
    all_hashes = columns.row_hashes(values)
    matching_rows = np.flatnonzero(np.isin(all_hashes, hashes))
    return {float(all_hashes[row]): f"Row {row} (from 0)" for row in matching_rows}


def _is_excluded(rows: np.ndarray, data: Dataset, groups: Rule | None) -> np.ndarray:
    """Return a mask (n,) of those `rows` (n, columns) that must not be trained on.

    They are the rows that `data` lists as wrong (gross errors in the table), and any that the rule `groups`
    holds out. That rule, if given, picks whole groups of rows, regions of the inputs or the latest dates.
    """
    wrong = data.holdout.wrong.holds_out(rows, data.columns)
    return (wrong | groups.holds_out(rows, data.columns)) if groups else wrong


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
        given = DataOptions(train=train, **options)
        self.options = given
        self.opener = Opener(given.reading(), given.roles(), given.allow_pipe)
        self.sources = {
            split: as_source(getattr(given, split), split, given)
            for split in ("train", "val", "test", "predict")
        }
        self.carry = split_names(given.carry) or []
        self.holdout = given.holdout
        self.given_batch_size = given.batch_size
        self.planned_batch_size = DEFAULT_BATCH_SIZE  # The model sets this to suit its size.
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        self.columns: Columns | None = None
        self.folder: Path | None = None  # Rows that do not fit in memory are sharded into this folder.
        self.holds_groups_out = False  # While this is set, training batches have no rows of held-out groups.
        self._holdout: Holdout | None = None  # This is the rule that a model was planned with, if any.
        self._earlier_holdout: Holdout | None = None  # This is the earlier model's rule in a warm start.
        # `_opened` has the rows before any are held out, and `_dataset` has them afterwards.
        self._opened: Dataset | None = None
        self._dataset: Dataset | None = None
        self._host_rows = torch.empty(0)  # the rows that were last moved to the device
        self._spare: np.ndarray | None = None  # These rows replace those that must not be trained on.
        self._batches: TrainingBatches | None = None
        self._resumed_position: dict[str, int] | None = None  # The next training loader starts here.

    @property
    def batch_size(self) -> int:
        """The rows in a batch on all devices together. Lightning's `Tuner` reads and sets it."""
        return self.given_batch_size or self.planned_batch_size

    @batch_size.setter
    def batch_size(self, rows: int | None) -> None:
        self.given_batch_size = rows

    def source(self, split: str) -> Source:
        """Return the paths, URL or in-memory data that the user gave for `split`, or else raise an error.

        `split` is "train", "val", "test" or "predict".
        """
        source = self.sources[split]
        if source is None:
            raise ProSparError(f"No {split} rows. Give them with --data.{split} FILE.")
        return source

    def training_data(self, run_folder: Path | None = None, team: Team = ALONE) -> Dataset:
        """Return the training and validation rows, opening them on first use.

        A table that does not fit in memory is written as shards (tar files of shuffled rows) into
        `run_folder`, which defaults to the Trainer's root folder. `team` holds the ranks that share that
        work. The result is cached until the columns, the seed or the rule for holding rows out changes.
        """
        if self._opened is None:
            folder = run_folder or Path(self.trainer.default_root_dir if self.trainer else ".")
            self._opened = self._open(folder, team)
            self._dataset = None
            self.folder = folder
        if self._dataset is None:
            holdout = self._holdout or self._draw_holdout(self._opened)
            data = self._opened if self.sources["val"] else self._opened.hold_out(holdout.rows)
            self._dataset = data._replace(holdout=holdout)
            self._spare = None
        return self._dataset

    def _open(self, folder: Path, team: Team) -> Dataset:
        """Open the training rows and any validation rows that the user gave, and hold nothing out yet.

        A table that does not fit in memory is written as shards into `folder`, by the ranks in `team`.
        """

        def open_split(split: str, columns: Columns) -> Dataset:
            """Open the "train" or "val" source as a `Dataset` of shuffled rows with these `columns`."""
            shard_folder = folder / f"shards-{split}"
            return self.opener.dataset(
                self.source(split), columns, self.seed, shard_folder, self.options.max_memory_mb * 2**20, team
            )

        data = open_split("train", self.read_columns())
        sources = [self.source(split) for split in ("train", "val") if self.sources[split]]
        data = data._replace(places=partial(self.opener.places, sources, data.columns))
        if is_shards(self.sources["val"]):
            return data._replace(val=self.opener.split(str(self.sources["val"]), "val", data.columns))
        if self.sources["val"]:
            return data._replace(val=open_split("val", data.columns.for_validation()).rows)
        return data

    def _draw_holdout(self, data: Dataset) -> Holdout:
        """Return the rule that picks validation rows at random from `data`, by a hash of each row's inputs.

        The rule picks no rows if the user gave validation rows. Nor does it if `data` comes from shards with
        a validation split, unless that split's inputs recur in the training rows or this is a warm start from
        an earlier model.

        A warm start reuses the seed of the earlier model's hashes and, unless the `holdout` option is given,
        holds out at most the same fraction of the rows. It then holds out no row that the earlier model was
        trained on.
        """
        earlier = self._earlier_holdout
        if self.sources["val"] or (data.val and not earlier and not data.val_repeats_training_inputs()):
            return Holdout(ScatteredRows(self.seed))
        rule = data.draw_holdout(self.holdout, earlier.rows.salt if earlier else self.seed).rows
        if earlier and self.holdout is None:
            rule = replace(rule, share=min(rule.share, earlier.rows.share))
        return Holdout(rule)

    def keeps_validation_out(self) -> bool:
        """Return whether the validation rows must stay out of the finished model, as the user chose them.

        That is so if the user gave the rows, or asked for a number of them with the `holdout` option.
        Otherwise, models that predict from stored training rows are given the validation rows too when the
        fit ends.
        """
        data = self.training_data()
        return bool(self.holdout or (data.val and not data.holdout.rows.share))

    def read_columns(self) -> Columns:
        """Return the names and roles (input, target and so on) of the columns that are read.

        Unless a trained model has set them, they are chosen on first use from the training data or, without
        any, from the validation, test or prediction data.
        """
        if self.columns is None:
            first_split = next((split for split, source in self.sources.items() if source), "train")
            self.columns = self.opener.columns(self.source(first_split))
        return self.columns

    def replica(self) -> Replica:
        """Return which part of each batch this rank gets, as the index of its data replica and their number.

        A data replica is one whole copy of the model. Ranks that hold parts of one model count as one
        replica, and get the same rows.
        """
        layout = getattr(self.trainer.strategy, "distributed_sampler_kwargs", None) if self.trainer else None
        return Replica(layout["rank"], layout["num_replicas"]) if layout else Replica()

    def global_batch_size(self) -> int:
        """Return the batch size over all devices together, limited to the number of training rows."""
        return min(self.batch_size, len(self.training_data().rows))

    def train_dataloader(self) -> TrainingBatches:
        """Return a new loader of training batches, which goes on from where a resumed run stopped."""
        size = self.global_batch_size()
        replica = self.replica()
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
        """Return a loader of this rank's part of the validation rows, or an empty list if there are none.

        If the user gave validation rows and the training rows are not open, as in `Trainer.validate`, the
        rows are streamed from their source.
        """
        if self._opened is None and (self.sources["val"] or not self.sources["train"]):
            return self._stream("val")
        rows = self.training_data().val
        return EvaluationBatches(rows, self.replica()) if rows else []

    def test_dataloader(self) -> Iterable[Tensor]:
        return self._stream("test")

    def _stream(self, split: str) -> Iterable[Tensor]:
        """Return this rank's part of the "val" or "test" rows, as matrices that are read one at a time."""
        source = self.source(split)
        columns = self.read_columns()
        replica = self.replica()
        if is_shards(source):
            return EvaluationBatches(self.opener.split(str(source), split, columns), replica)
        return (
            torch.from_numpy(block[replica.share(len(block))])
            for block in self.opener.blocks(source, columns)
        )

    def predict_dataloader(self) -> Iterator[tuple[Tensor, Block]]:
        """Return an iterator over the rows to predict at, which reads one block of the table at a time.

        Each item is a pair. The first element is the matrix of the block's rows that this rank predicts at.
        The second is the whole `Block`, which is needed to write the output.
        """
        blocks = prediction_blocks(
            self.source("predict"), self.opener.options, self.read_columns(), self.carry
        )
        replica = self.replica()
        return ((torch.from_numpy(block.values[replica.share(len(block.values))]), block) for block in blocks)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Replace the rows of a training batch that must not be trained on.

        Those are the rows that the fit has found to be gross errors and, while `holds_groups_out` is set, the
        groups of rows that are held out to judge predictions away from the data. Other training rows take
        their places, so that the batch keeps its size.
        """
        if self.trainer is None or not self.trainer.training:
            return batch
        data = self.training_data()
        groups = data.holdout.groups if self.holds_groups_out else None
        if not (groups or data.holdout.wrong.hashes):
            return batch
        if self._spare is None:
            self._spare = data.sample[~_is_excluded(data.sample, data, data.holdout.groups)]
        excluded = _is_excluded(batch.numpy(), data, groups)
        return torch.from_numpy(replace_rows(batch.numpy(), excluded, self._spare, self.trainer.global_step))

    def transfer_batch_to_device(
        self, batch: Tensor | tuple[Tensor, Block], device: torch.device, dataloader_idx: int
    ) -> Batch | WeightedBatch | tuple[QueryBatch, Block]:
        """Move a matrix of rows to `device`, and split its columns into inputs, targets, noise and weights.

        Rows to predict at are paired with the `Block` of the table that they came from, which stays on the
        CPU.
        """
        if isinstance(batch, Tensor):
            self._host_rows = batch
            return batch_of(send(batch, device), self.read_columns())
        rows, block = batch
        return QueryBatch.of(rows.to(device), self.read_columns()), block

    def batch_on_host(self) -> Batch | WeightedBatch:
        """Return the host's copy of the batch that was last moved to the device.

        Reading that batch back from the device would make the host wait.
        """
        return batch_of(self._host_rows, self.read_columns())

    def _fingerprint(self) -> list[int]:
        """Return the number of training rows and a checksum of a fixed sample of them.

        A checkpoint stores both, so that a resumed run can tell whether its training rows have changed.
        """
        data = self.training_data()
        return [len(data.rows), zlib.crc32(data.sample.tobytes())]

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs to go on at the same batch, and to check that its rows match."""
        if self._batches is None:
            return {}
        return {
            "seed": self.seed,
            "identity": self._fingerprint(),
            # Lightning saves this too, but drops it if an optimiser asks for the length of the run.
            "position": self._batches.state_dict(),
            "checksum": self.training_data().checksum,
            "holdout": holdout_as_entry(self.training_data().holdout),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the seed, the held-out rows and the loader's position when a fit resumes.

        Raises an error if the training rows are not those that the checkpoint was trained on. Does nothing
        when the Trainer validates, tests or predicts.
        """
        if self.trainer is not None and self.trainer.state.fn != "fit":
            return
        state = upgraded_data_state(state_dict)
        self._resumed_position = state["position"]
        self.use_seed(state["seed"])
        self.use_holdout(holdout_from_entry(state["holdout"]))
        same_checksum = state["checksum"] in (None, self.training_data().checksum)
        if not same_checksum or self._fingerprint() != state["identity"]:
            raise ProSparError(
                f"The rows of {self.sources['train']} are not those this run was training on. Restore them "
                "and the --data options, or begin a new run from this model with --model.warm_start."
            )

    def plain_training_rows(self) -> TableRows:
        """Return an object from which `ElboModule` gets the number of training rows and a sample of them."""
        return TableRows(self.training_data)

    def use_plain_columns(self, known: dict[str, Any] | None, num_inputs: int) -> dict[str, Any]:
        """Choose the table's columns to read for an `ElboModule`, and return their names and roles as a dict.

        `known` is that dict from the module's checkpoint, or None to take the table's own columns. Raises an
        error if the columns need any transform, which `ElboModule` cannot apply, or if they do not have
        `num_inputs` inputs.
        """
        if known:
            self.use_columns(columns_from_entry(known))
        elif self.columns is None and not any(self.sources[split] for split in ("train", "val", "test")):
            # A table to predict at has no target column, by which the inputs could be told from the rest.
            self.columns = Columns.by_position(num_inputs)
        require_plain(self.read_columns(), num_inputs)
        return asdict(self.read_columns())

    def use_array(self, values: np.ndarray, columns: Columns, seed: int) -> None:
        """Train on `values` (n, columns), rows that are already in memory.

        If the rows have weights, those are the last column, and only rows of positive weight are kept.
        """
        self.columns = columns
        self.seed = seed
        places = partial(_locate_rows, values, columns)
        values = values[values[:, -1] > 0] if columns.weight else values
        self._opened = from_array(values, columns, seed)._replace(places=places)
        self._dataset = None

    def use_seed(self, seed: int) -> None:
        """Set the seed, which decides the order of the rows and which of them a new model holds out."""
        if seed != self.seed:
            self.seed = seed
            self._opened = None

    def use_holdout(self, rule: Holdout) -> None:
        """Hold out the rows that `rule` picks, in place of a random choice that is made from the seed.

        The rule is the one that a model was fitted with, so that a resumed run validates on the same rows.
        """
        self._holdout = rule
        if self._dataset is None or rule.rows != self._dataset.holdout.rows:
            self._dataset = None
        elif rule != self._dataset.holdout:
            self._dataset = self._dataset._replace(holdout=rule)
            self._spare = None

    def continue_from(self, columns: Columns, earlier: Holdout) -> None:
        """Prepare the data for a warm start, in which an already trained model is trained further.

        `columns` are that model's columns, and `earlier` is the rule by which it held rows out. Validation
        rows are then drawn only from rows that it held out too, or has never seen.
        """
        self.use_columns(columns, new_categories=True)
        if earlier.rows.share and earlier != self._earlier_holdout:
            self._earlier_holdout = earlier
            self._dataset = None

    def use_columns(self, columns: Columns, new_categories: bool = False) -> None:
        """Read the columns that a trained model knows, in place of choosing them from the table.

        With `new_categories`, the columns also take in any categories of the training rows that are new to
        the model.
        """
        if new_categories and self.sources["train"]:
            columns = self.opener.with_new_categories(self.source("train"), columns)
        elif new_categories and self.columns:
            columns = self.columns
        self.opener.roles.check_against(columns)
        if columns != self.columns:
            self.columns = columns
            self._opened = None

    def _close(self) -> None:
        """Close the current training loader, if there is one."""
        if self._batches is not None:
            self._batches.close()

    def teardown(self, stage: str) -> None:
        self._close()

    def on_exception(self, exception: BaseException) -> None:
        self._close()
