"""`RankTeam`, which spreads the jobs that precede training over all ranks.

A job is a picklable function, such as one that reads a file or tries a candidate model. Rank 0 hands out the
jobs, and each other rank takes one whenever it is free. The code that submits jobs knows only the interface
in `prospar_lightning.team`. `ProSparModule` and the command line get a `RankTeam` from `ranks_as_team`.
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
    """The result or error of a function that a rank ran for rank 0, with the messages that it logged."""

    result: Any
    error: Exception | None
    messages: list[tuple[str, int, str]]  # the logger's name, the level and the text of each


class _Job(NamedTuple):
    """A function that waits in rank 0's queue to be run by any free rank.

    `pickled` is the form in which it is sent to another rank, and `future` receives its outcome.
    """

    run: Callable[[], Any]
    pickled: bytes
    future: Future


def _dumps(value: object, common: Sequence[object]) -> bytes:
    """Pickle `value` to send it to another rank, leaving out the objects in `common`.

    Every rank has its own copy of those objects, so only their indices in `common` are written.
    """
    index_by_id = {id(each): index for index, each in enumerate(common)}
    content = io.BytesIO()

    class Pickler(pickle.Pickler):
        """A pickler that writes only the index of any object in `common`, of which every rank has a copy."""

        def persistent_id(self, each: object) -> int | None:
            return index_by_id.get(id(each))

    Pickler(content, pickle.HIGHEST_PROTOCOL).dump(value)
    return content.getvalue()


def _loads(content: bytes, common: Sequence[object]) -> Any:
    """Unpickle bytes that another rank has sent.

    `common` lists the objects of which every rank has its own copy. The sender wrote only their indices,
    which are replaced here by this rank's copies.
    """

    class Unpickler(pickle.Unpickler):
        """An unpickler that replaces each stored index by this rank's object at that index of `common`."""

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
    """Uses all ranks as a pool of workers for jobs that precede training, such as trying candidate models.

    A job is a picklable function without arguments, which rank 0 hands to the next free rank. Every rank must
    construct this object, since that may create a process group.
    """

    def __init__(self) -> None:
        self.group = long_timeout_group()
        self.size = dist.get_world_size()
        self.common: Sequence[object] = ()
        self.jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()

    def __reduce__(self) -> tuple[type[Team], tuple]:
        """Pickle as a plain `Team`, which runs every job in its own process.

        A rank that is sent a job thus does all of it itself, and hands no work on to other ranks.
        """
        return Team, ()

    def _send(self, content: bytes, rank: int) -> None:
        """Send bytes to `rank`, after their length."""
        dist.send(torch.tensor([len(content)], device="cpu"), rank, self.group)
        if content:
            dist.send(torch.frombuffer(bytearray(content), dtype=torch.uint8), rank, self.group)

    def _receive(self, rank: int) -> bytes:
        """Wait for a message from `rank`, which sends its length and then its bytes, and return the bytes."""
        size = torch.tensor([0], device="cpu")
        dist.recv(size, rank, self.group)
        content = bytearray(int(size))
        if content:
            dist.recv(torch.frombuffer(content, dtype=torch.uint8), rank, self.group)
        return bytes(content)

    def lead(self, job: Callable[[], Result], common: Sequence[object] = ()) -> Result:
        """Run the function `job` on rank 0, with the other ranks as its workers, and return its result.

        `job` may hand work to those ranks by calling `submit`. Every rank must call this, and every rank gets
        the result. Each rank has its own copy of the `common` objects, so they are never sent. Rank 0 starts
        a thread for each other rank, which sends it the submitted work.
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
        """Wait for the submitted job that `future` belongs to, and return its result or raise its error.

        Rank 0 runs queued jobs itself while it waits. Any messages that the job logged on another rank are
        logged here.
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
        """Send queued jobs to `rank` one at a time, and store the outcome of each in the job's future.

        This runs in a thread of rank 0. A None in the queue ends the thread, which then sends an empty
        message to tell the rank that no more jobs will come.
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
        """Work for rank 0: run each function that it sends, until it sends an empty message.

        The result or error of each function is sent back, along with the messages that it logged.
        """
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
    """Yield a `Team`, a pool of workers through which all ranks share the jobs that precede training.

    `ranks` is the world size. The ranks leave the context together, under a very long timeout, so that none
    then waits for a slower one in a collective with the usual timeout.
    """
    if ranks == 1:
        yield ALONE
        return
    yield RankTeam()
    dist.barrier(long_timeout_group())
