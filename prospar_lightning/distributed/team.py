"""`RankTeam`, which spreads the jobs that precede training over all ranks.

Rank 0 hands out the jobs, and each other rank takes one whenever it is free. The code that submits jobs knows
only the interface in `prospar_lightning.team`. The LightningModule of the automatic fit and the command line
get this version from `ranks_as_team`.
"""

import io
import logging
import pickle
import queue
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache, partial
from logging.handlers import BufferingHandler
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from prospar_lightning.distributed.collectives import long_timeout_group
from prospar_lightning.team import ALONE, Result, Team


class _Report(NamedTuple):
    """The outcome of a job, which the rank that ran it sends back to rank 0."""

    result: Any
    error: Exception | None
    messages: list[tuple[str, int, str]]  # the logger's name, the level and the text of each


class _Job(NamedTuple):
    """A queued job: the function, its pickled form for other ranks, and the future for its `_Report`."""

    run: Callable[[], Any]
    pickled: bytes
    future: Future


def _dumps(value: object, common: Sequence[object]) -> bytes:
    """Pickle `value`, writing only an index for each object in `common`, which every rank has."""
    index_by_id = {id(each): index for index, each in enumerate(common)}
    content = io.BytesIO()

    class Pickler(pickle.Pickler):
        """Writes the index of a common object in place of the object."""

        def persistent_id(self, each: object) -> int | None:
            return index_by_id.get(id(each))

    Pickler(content, pickle.HIGHEST_PROTOCOL).dump(value)
    return content.getvalue()


def _loads(content: bytes, common: Sequence[object]) -> Any:
    """Unpickle what `_dumps` wrote, putting this rank's `common` objects in the place of their indices."""

    class Unpickler(pickle.Unpickler):
        """Looks up a common object by its index."""

        def persistent_load(self, index: int) -> object:
            return common[index]

    return Unpickler(io.BytesIO(content)).load()


@contextmanager
def _captured_log_records() -> Iterator[list[logging.LogRecord]]:
    """Collect the package's log records in a list within this context, instead of emitting them.

    Only rank 0 shows messages to the user, so the other ranks send theirs to it.
    """
    log = logging.getLogger("prospar_lightning")
    capture = BufferingHandler(2**31)
    previous_handlers = log.handlers
    previous_propagate = log.propagate
    previous_level = log.level
    log.handlers = [capture]
    log.propagate = False
    log.setLevel(logging.INFO)
    try:
        yield capture.buffer
    finally:
        log.handlers = previous_handlers
        log.propagate = previous_propagate
        log.setLevel(previous_level)


class RankTeam(Team):
    """The team of all ranks. Every rank must construct it, since that may create a process group."""

    def __init__(self) -> None:
        self.group = long_timeout_group()
        self.size = dist.get_world_size()
        self.common: Sequence[object] = ()
        self.jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()

    def __reduce__(self) -> tuple[type[Team], tuple]:
        """Become a team of one when pickled, since a rank that is sent a job does all of it itself."""
        return Team, ()

    def _send(self, content: bytes, rank: int) -> None:
        """Send bytes to `rank`, after their length."""
        dist.send(torch.tensor([len(content)], device="cpu"), rank, self.group)
        if content:
            dist.send(torch.frombuffer(bytearray(content), dtype=torch.uint8), rank, self.group)

    def _receive(self, rank: int) -> bytes:
        """Wait for the bytes that `rank` sends with `_send`."""
        size = torch.tensor([0], device="cpu")
        dist.recv(size, rank, self.group)
        content = bytearray(int(size))
        if content:
            dist.recv(torch.frombuffer(content, dtype=torch.uint8), rank, self.group)
        return bytes(content)

    def lead(self, job: Callable[[], Result], common: Sequence[object] = ()) -> Result:
        """Run `job` on rank 0, while the other ranks run the jobs that it submits, and return its result.

        Every rank must call this, and every rank gets the result. Each rank has its own copy of the `common`
        objects, so they are never sent. Rank 0 starts a thread for each other rank, which feeds it with jobs.
        """
        self.common = common
        pickled = [b""]
        if dist.get_rank():
            self._serve()
        else:
            feeders = [
                threading.Thread(target=self._feed, args=[rank], daemon=True) for rank in range(1, self.size)
            ]
            for feeder in feeders:
                feeder.start()
            pickled = [_dumps(job(), common)]
            while self._next_job():
                pass  # Discard the queued jobs, whose results nobody asked for.
            for _ in feeders:
                self.jobs.put(None)  # This tells one feeder to stop.
            for feeder in feeders:
                feeder.join()
        dist.broadcast_object_list(pickled, 0, self.group)
        return _loads(pickled[0], common)

    def submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Queue `job` for the next free rank, and return a function that waits for its result."""
        queued = _Job(job, _dumps(job, self.common), Future())
        self.jobs.put(queued)
        return cache(partial(self._result, queued.future))

    def _next_job(self) -> _Job | None:
        """Take a job from the queue without waiting, or return None if there is none."""
        with suppress(queue.Empty):
            return self.jobs.get_nowait()
        return None

    def _result(self, future: Future) -> Any:
        """Wait for a job, and return its result or raise its error.

        Rank 0 runs queued jobs itself while it waits. The job's log messages are emitted here.
        """
        while not future.done():
            job = self._next_job()
            if job is None:
                break
            job.future.set_result(_Report(job.run(), None, []))
        report: _Report = future.result()
        for name, level, message in report.messages:
            logging.getLogger(name).log(level, message)
        if report.error:
            raise report.error
        return report.result

    def _feed(self, rank: int) -> None:
        """Send queued jobs to `rank` one at a time, and collect its reports. This runs in a thread of rank 0.

        A None in the queue ends the thread, which then releases the rank with an empty message.
        """
        while True:
            job = self.jobs.get()
            if job is None:
                break
            try:
                self._send(job.pickled, rank)
                job.future.set_result(_loads(self._receive(rank), self.common))
            except Exception as error:
                job.future.set_exception(error)
        with suppress(RuntimeError):  # If the rank is lost, the next collective will report it.
            self._send(b"", rank)

    def _serve(self) -> None:
        """Run the jobs that rank 0 sends, and report on each, until it sends an empty message."""
        while True:
            content = self._receive(0)
            if not content:
                break
            result = None
            error = None
            with _captured_log_records() as records:
                try:
                    result = _loads(content, self.common)()
                except Exception as raised:
                    error = raised
                    error.add_note(f"On rank {dist.get_rank()}:\n{traceback.format_exc()}")
            messages = [(record.name, record.levelno, record.getMessage()) for record in records]
            self._send(_dumps(_Report(result, error, messages), self.common), 0)


@contextmanager
def ranks_as_team(ranks: int) -> Iterator[Team]:
    """Yield the team of all ranks, whose number is `ranks`.

    They leave the context together, so that none then waits for another in a collective with the usual
    timeout.
    """
    if ranks == 1:
        yield ALONE
        return
    yield RankTeam()
    dist.barrier(long_timeout_group())
