"""Choosing and tidying the folder that a fit writes into, without ever overwriting another run.

`trainer_commands.py` calls these functions for `prospar fit` and `prospar submit`.
"""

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

# The folder in which a fit makes its run folder, if the user names none.
RUNS = Path("runs")
# The first line of a saved config. A config that lacks this line is the user's, and is never overwritten.
CONFIG_HEADER = "# Written by prospar fit. Pass it to --config to repeat this run.\n"


def _holds_run(folder: Path) -> bool:
    """Return whether the folder holds a fit's finished model, or a checkpoint to resume from."""
    return (folder / MODEL).exists() or (folder / LAST).exists()


def folder_of(checkpoint: str | Path) -> Path:
    """Return the run folder that holds a checkpoint, either directly or in its subfolder of checkpoints."""
    parent = Path(checkpoint).parent
    if parent.name in ("", ".."):
        parent = parent.resolve()
    return parent.parent if parent.name == Path(LAST).parent.name else parent


def choose_folder(
    given: str | Path | None, train: str | list[str], resumed_from: str | None, claim: Claim | None
) -> Path:
    """Return the folder for a fit, after checking that no other run has used it or is using it.

    Args:
        given: The folder that the user named. Without one, a new folder under runs/ is chosen.
        train: The training files, after which a new folder is named.
        resumed_from: The checkpoint that the fit resumes, if any. The fit may reuse that checkpoint's folder.
        claim: The claim with which to reserve the folder for this run, or None to reserve nothing.
    """
    if not given:
        return _new_folder(train, claim)
    folder = Path(given).expanduser()
    if global_rank() == 0:
        _check_free(folder, resumed_from)
        holder = claim.take(folder) if claim else holder_of(folder)
        if holder:
            raise ProSparError(
                f"{folder} is in use by process {holder.pid} on {holder.host.split()[0]}. Choose another "
                f"--trainer.default_root_dir or, if that run has died, wait up to {LAPSE_SECONDS} s."
            )
        # Check again, because another run may have ended in the folder since the first check.
        _check_free(folder, resumed_from)
    return folder


def _new_folder(train: str | list[str], claim: Claim | None) -> Path:
    """Choose a folder for a fit whose user named none: the first free one of runs/NAME, runs/NAME-2, ...

    NAME comes from the name of the first training file in `train`. If a `claim` is given, it reserves the
    folder so that no other fit takes it.
    """
    first = redacted(train[0] if isinstance(train, list) else train).partition("?")[0]
    name = re.sub(r"[^\w-]", "", Path(first).name.partition(".")[0]) or "run"
    if claim:
        for folder in RUNS.glob(f"{name}*"):
            if claim.holds(folder):
                return folder  # Another rank of this run has already chosen it.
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
    """Raise an error if a fit in `folder` would overwrite another run, or a config that the user wrote.

    The run to which the checkpoint `resumed_from` belongs may be written to.
    """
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
    """Clean up a fit's folder: delete files that a killed run left half-written, and outdated shards.

    Half-written files are deleted only if they last changed before the Unix time `began`. Shards are the
    shuffled copies that a fit makes of a large table. A folder of them is deleted if it is not among
    `shards_in_use`, unless that set is empty.
    """
    partial = [path for inner in (folder, folder / Path(LAST).parent) for path in inner.glob(".partial-*")]
    shards = [
        path
        for path in folder.glob("shards-*")
        if re.fullmatch(r"shards-(train|val)-[0-9a-f]{12}", path.name)
    ]
    in_use = {path.name for path in shards_in_use}
    outdated = [path for path in shards if in_use and path.name not in in_use]
    for path in [*partial, *outdated]:
        with suppress(OSError):
            if path in partial and path.stat().st_mtime > began:
                continue  # Another command is writing it.
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
