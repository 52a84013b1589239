"""Requeues a SLURM job whose time runs out while it is not training.

SLURM sends a warning signal shortly before the time limit. Between training steps, the callback `RunFolder`
answers it by saving the run. But the warning may also come while a large table is converted to shards, or
during model selection, calibration or a long save. `prospar fit` therefore runs inside
`requeue_if_no_step_comes`, whose thread requeues the job if the main thread has not done so in time.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from prospar_lightning.checkpoint.storage import read_checkpoint
from prospar_lightning.distributed import signals, slurm
from prospar_lightning.distributed.launch import global_rank
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import write_text

log = logging.getLogger(__name__)

# The main thread has this share of the time between the warning and the limit in which to save and stop.
GRACE_SHARE = 0.75
# That time is taken to be this long if the batch script does not say. It is the default of sbatch --signal.
USUAL_WARNING_SECONDS = 60
# The seconds between two checks of whether the warning has arrived.
POLL_SECONDS = 0.2
# This file in the run folder says what the run had saved when this module last requeued it.
PROGRESS = "requeued-at"


@contextmanager
def requeue_if_no_step_comes(folder: Path, checkpoint: Path, release: Callable[[], None]) -> Iterator[None]:
    """Requeue the SLURM job and end this process if the code in this context overruns the time-limit warning.

    SLURM sends a warning signal shortly before the job's time limit, and a run normally saves and stops at
    one of its next training steps. A thread steps in if that has not happened after most of the remaining
    time. Outside SLURM, and on ranks other than 0, the context does nothing.

    Args:
        folder: The run folder.
        checkpoint: The file from which the run would resume.
        release: Gives up this process's claim on the folder, so that the requeued job can take it.
    """
    if "SLURM_JOB_ID" not in os.environ or global_rank() != 0:
        yield
        return
    has_ended = threading.Event()
    grace = GRACE_SHARE * float(os.environ.get(slurm.WARNING_VARIABLE, USUAL_WARNING_SECONDS))

    def watch() -> None:
        """Wait for SLURM's time-limit warning, and requeue the job and exit `grace` seconds after it.

        The thread returns without doing so if the enclosing context ends first.
        """
        while signals.TIME_LIMIT not in signals.received:
            if has_ended.wait(POLL_SECONDS):
                return
        if not has_ended.wait(grace):
            _requeue(folder, checkpoint, release)
            # The main thread may be deep in compiled code. The next job deletes any half-written files.
            os._exit(128 + signals.TIME_LIMIT)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()


def _requeue(folder: Path, checkpoint: Path, release: Callable[[], None]) -> None:
    """Requeue the SLURM job, unless it has saved nothing new since this function last requeued it.

    Such a job would run out of time at the same place for ever. Progress is judged by the step of
    `checkpoint` and by the folders of shards in the run's `folder`. `release` gives up this process's claim
    on that folder, so that the requeued job can take it.
    """
    step = read_checkpoint(checkpoint)["global_step"] if checkpoint.exists() else None
    shards = sorted(path.name for path in folder.glob("shards-*"))
    progress = f"job {os.environ['SLURM_JOB_ID']}, shards {shards}, step {step}\n"
    mark = folder / PROGRESS
    try:
        if mark.exists() and mark.read_text(encoding="utf-8") == progress:
            raise ProSparError(
                "The job has twice run out of time without saving anything new, so it is not requeued. "
                "Submit it again with --resume and a longer --time, or shard the table first with prospar "
                "shard."
            )
        write_text(mark, progress)
        log.info(
            "The time limit is near, and the run cannot be saved at this point. The job is being requeued, "
            "and will go on from its finished shards and its last checkpoint, if it has any."
        )
        release()
        slurm.requeue_after(signals.TIME_LIMIT, folder)
    except ProSparError as error:
        log.error(str(error))
