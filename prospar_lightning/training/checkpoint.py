"""The checkpoint format, which docs/formats.md describes. Needs torch but not Lightning."""

import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from prospar_lightning.data.columns import Columns
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import atomic_path
from prospar_lightning.gp.model import ProSparGP

KEY = "prospar"
FORMAT_VERSION = 1
MODEL_PREFIX = "gp."


@dataclass(frozen=True)
class Schedule:
    """How a model is trained, with nothing left to choose."""

    steps: int
    batch_size: int
    learning_rate: float
    expert_dropout: float


@dataclass(frozen=True)
class Description:
    """All that a checkpoint says besides its tensors."""

    architecture: dict[str, Any]  # the arguments of ProSparGP
    columns: Columns
    schedule: Schedule
    input_min: list[float]
    input_max: list[float]
    training_rows: int
    baseline: list[float]  # a linear fit to compare with: intercept, slopes, residual spread

    def as_entry(self) -> dict[str, Any]:
        return {KEY: {"format_version": FORMAT_VERSION, **asdict(self)}}


def describe(checkpoint: Any, where: str | Path) -> Description:
    entry = checkpoint.get(KEY) if isinstance(checkpoint, Mapping) else None
    if not isinstance(entry, Mapping) or not isinstance(entry.get("format_version"), int):
        raise ProSparError(f"{where} is not a ProSpar checkpoint. Give a model.ckpt written by prospar fit.")
    fields = dict(entry)
    found = fields.pop("format_version")
    if found > FORMAT_VERSION:
        raise ProSparError(
            f"{where} has format version {found}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade prospar-lightning."
        )
    try:
        fields["columns"], fields["schedule"] = Columns(**fields["columns"]), Schedule(**fields["schedule"])
        return Description(**fields)
    except (KeyError, TypeError):
        raise _damaged(where) from None


def _damaged(where: str | Path) -> ProSparError:
    return ProSparError(f"{where} is damaged, or is not a ProSpar checkpoint. Copy it again, or use another.")


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Load tensors and plain values only, after checking the checksums, which torch does not."""
    file = Path(path).expanduser()
    if not file.is_file():
        hint = f"Did you mean {file / 'model.ckpt'}?" if file.is_dir() else "Check the path."
        raise ProSparError(f"There is no checkpoint file {path}. {hint}")
    try:
        with zipfile.ZipFile(file) as archive, warnings.catch_warnings():
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            warnings.simplefilter("ignore")  # about foreign files, which are refused anyway
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise ProSparError(f"Cannot read {path}: permission denied. Check who may read it.") from None
    except Exception:  # each kind of damage fails differently
        raise _damaged(path) from None
    describe(checkpoint, path)
    return checkpoint


def write_checkpoint(checkpoint: Mapping[str, Any], path: str | Path) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save(checkpoint, file)
        except RuntimeError as error:
            # torch hides a full disk behind its own complaint about the unfinished archive.
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def finished_checkpoint(model: ProSparGP, description: Description) -> dict[str, Any]:
    """A model alone, without what resuming needs. Lightning's loader wants a version of its own."""
    state = {MODEL_PREFIX + key: value.cpu() for key, value in model.state_dict().items()}
    return {"state_dict": state, "pytorch-lightning_version": version("lightning"), **description.as_entry()}


def restore_model(checkpoint: Mapping[str, Any], where: str | Path) -> ProSparGP:
    """The whole model, in the precision it was saved in."""
    architecture = describe(checkpoint, where).architecture
    try:
        state = {
            key.removeprefix(MODEL_PREFIX): value
            for key, value in checkpoint["state_dict"].items()
            if key.startswith(MODEL_PREFIX)
        }
        # Checked before building, so that a false description cannot claim all memory.
        if state["experts.offsets"].shape != tuple(
            architecture[f"num_{n}"] for n in ("experts", "inducing", "inputs")
        ):
            raise KeyError
        model = ProSparGP(**architecture).to(state["log_noise"].dtype)
        model.load_state_dict(state)
    except (KeyError, TypeError, AttributeError, RuntimeError, ProSparError):
        raise _damaged(where) from None
    if not model.is_finite():
        raise _damaged(where)
    return model
