"""Choosing a fit's folder, without ever destroying another run."""

import itertools
import re
from pathlib import Path

from prospar_lightning.distributed.slurm import SCRIPT
from prospar_lightning.errors import ProSparError
from prospar_lightning.training.saving import CONFIG, LAST, MODEL

CONFIG_HEADER = "# Written by prospar fit. Pass it to --config to repeat this run.\n"


def _holds_run(folder: Path) -> bool:
    return (folder / MODEL).exists() or (folder / LAST).exists()


def folder_of(checkpoint: str | Path) -> Path:
    parent = Path(checkpoint).parent
    return parent.parent if parent.name == Path(LAST).parent.name else parent


def unused_folder(train: str | list[str]) -> Path:
    """runs/NAME, or runs/NAME-2 and so on, after the training file."""
    first = train[0] if isinstance(train, list) else train
    name = re.sub(r"[^\w-]", "", Path(first).name.partition(".")[0]) or "run"
    folders = (Path("runs") / (f"{name}-{count}" if count > 1 else name) for count in itertools.count(1))
    return next(folder for folder in folders if not _holds_run(folder) and not (folder / SCRIPT).exists())


def check_free(folder: Path, resumed_from: str | None) -> None:
    if folder.exists() and not folder.is_dir():
        raise ProSparError(f"{folder} is a file. Give a folder as --trainer.default_root_dir.")
    if resumed_from is not None and folder_of(resumed_from).resolve() == folder.resolve():
        return
    if _holds_run(folder):
        raise ProSparError(
            f"{folder} already holds a run. Choose another --trainer.default_root_dir, or continue that run "
            f"with --ckpt_path {folder / LAST}."
        )
    config = folder / CONFIG
    if config.exists() and not config.read_bytes().startswith(CONFIG_HEADER.encode()):
        raise ProSparError(
            f"fit would overwrite {config}. Rename it, or choose another --trainer.default_root_dir."
        )
