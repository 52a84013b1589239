"""Choosing a fit's folder, without ever destroying another run."""

import itertools
import re
import shutil
from contextlib import suppress
from pathlib import Path

from jsonargparse import Namespace

from prospar_lightning.cli.claim import LAPSE_SECONDS, Claim, holder_of
from prospar_lightning.distributed.launch import global_rank
from prospar_lightning.distributed.slurm import SCRIPT
from prospar_lightning.errors import ProSparError
from prospar_lightning.redaction import redacted
from prospar_lightning.training.saving import CONFIG, LAST, MODEL

RUNS = Path("runs")
CONFIG_HEADER = "# Written by prospar fit. Pass it to --config to repeat this run.\n"


def _holds_run(folder: Path) -> bool:
    return (folder / MODEL).exists() or (folder / LAST).exists()


def folder_of(checkpoint: str | Path) -> Path:
    parent = Path(checkpoint).parent
    if parent.name in ("", ".."):
        parent = parent.resolve()
    return parent.parent if parent.name == Path(LAST).parent.name else parent


def choose_folder(
    given: str | Path | None, train: str | list[str], resumed_from: str | None, claim: Claim | None
) -> Path:
    """The given folder or a new one, free for this run and, with a `claim`, kept for it."""
    if not given:
        return _new_folder(train, claim)
    folder = Path(given).expanduser()
    if global_rank() == 0:
        _check_free(folder, resumed_from)
        if holder := claim.take(folder) if claim else holder_of(folder):
            raise ProSparError(
                f"{folder} is in use by process {holder.pid} on {holder.host.split()[0]}. Choose another "
                f"--trainer.default_root_dir or, if that run has died, wait up to {LAPSE_SECONDS} s."
            )
        _check_free(folder, resumed_from)  # another run may have just ended in it
    return folder


def _new_folder(train: str | list[str], claim: Claim | None) -> Path:
    """runs/NAME, or runs/NAME-2 and so on, after the training file."""
    first = redacted(train[0] if isinstance(train, list) else train).partition("?")[0]
    name = re.sub(r"[^\w-]", "", Path(first).name.partition(".")[0]) or "run"
    for folder in RUNS.glob(f"{name}*") if claim else []:
        if claim and claim.holds(folder):
            return folder  # another rank of this run came first
    folders = (RUNS / (f"{name}-{count}" if count > 1 else name) for count in itertools.count(1))
    folder = next(
        folder
        for folder in folders
        if not (folder.is_file() or _holds_run(folder) or (folder / SCRIPT).exists())
        and not (claim.take(folder) if claim else holder_of(folder))
    )
    _check_free(folder, None)
    return folder


def _check_free(folder: Path, resumed_from: str | None) -> None:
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


def use_absolute_paths(data: Namespace) -> None:
    """Make the paths among the data options absolute, so that the run can resume from any directory."""

    def absolute(name: str) -> str:
        is_local = name != "-" and not re.match(r"[a-zA-Z][a-zA-Z0-9+]+:", name)
        return str(Path(name).expanduser().absolute()) if is_local else name

    options = data.get("init_args", data)
    for split in ("train", "val", "test"):
        given = options.get(split)
        if isinstance(given, str | list):
            options[split] = absolute(given) if isinstance(given, str) else list(map(absolute, given))


def remove_leftovers(folder: Path, began: float, shards_in_use: set[Path]) -> None:
    """Delete what a killed run left half written before the time `began`, and shards of an outdated table."""
    partial = [path for inner in (folder, folder / Path(LAST).parent) for path in inner.glob(".partial-*")]
    shards = [
        path
        for path in folder.glob("shards-*")
        if re.fullmatch(r"shards-(train|val)-[0-9a-f]{12}", path.name)
    ]
    in_use = {path.name for path in shards_in_use}
    for path in [*partial, *(path for path in shards if in_use and path.name not in in_use)]:
        with suppress(OSError):
            if path in partial and path.stat().st_mtime > began:
                continue  # Another command is writing it.
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
