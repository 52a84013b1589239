"""A team of ranks. The first hands out jobs, and each of the others takes one whenever it is free."""

import io
import logging
import pickle
import queue
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache, partial
from logging.handlers import BufferingHandler
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from prospar_lightning.distributed.collectives import patient_group
from prospar_lightning.optim.budget import Clock, clock
from prospar_lightning.team import Result, Team


class _Report(NamedTuple):
    """Of a job that another rank did."""

    result: Any
    error: Exception | None
    work: float  # by the clock
    messages: list[tuple[str, int, str]]


class _Job(NamedTuple):
    run: Callable[[], Any]
    pickled: bytes
    future: Future


def _dumps(value: object, common: Sequence[object]) -> bytes:
    numbers, content = {id(each): number for number, each in enumerate(common)}, io.BytesIO()

    class Pickler(pickle.Pickler):
        def persistent_id(self, each: object) -> int | None:
            return numbers.get(id(each))

    Pickler(content, pickle.HIGHEST_PROTOCOL).dump(value)
    return content.getvalue()


def _loads(content: bytes, common: Sequence[object]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return common[number]

    return Unpickler(io.BytesIO(content)).load()


@contextmanager
def _kept_messages() -> Iterator[list[logging.LogRecord]]:
    """Only the first rank speaks to the user."""
    log, kept = logging.getLogger("prospar_lightning"), BufferingHandler(2**31)
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [kept], False
    log.setLevel(logging.INFO)
    try:
        yield kept.buffer
    finally:
        log.handlers, log.propagate, level = before
        log.setLevel(level)


class RankTeam(Team):
    """Of all ranks."""

    def __init__(self) -> None:
        self.group, self.size = patient_group(), dist.get_world_size()
        self.common: Sequence[object] = ()
        self.jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()

    def _send(self, content: bytes, rank: int) -> None:
        dist.send(torch.tensor([len(content)], device="cpu"), rank, self.group)
        if content:
            dist.send(torch.frombuffer(bytearray(content), dtype=torch.uint8), rank, self.group)

    def _receive(self, rank: int) -> bytes:
        dist.recv(size := torch.tensor([0], device="cpu"), rank, self.group)
        if content := bytearray(int(size)):
            dist.recv(torch.frombuffer(content, dtype=torch.uint8), rank, self.group)
        return bytes(content)

    def lead(self, job: Callable[[], Result], common: Sequence[object] = ()) -> Result:
        self.common, pickled = common, [b""]
        if dist.get_rank():
            with Team().working():
                self._serve()
        else:
            feeders = [
                threading.Thread(target=self._feed, args=[rank, clock()], daemon=True)
                for rank in range(1, self.size)
            ]
            for feeder in feeders:
                feeder.start()
            pickled = [_dumps(job(), common)]
            while self._next_job():
                pass  # nobody asked for these
            for _ in feeders:
                self.jobs.put(None)
            for feeder in feeders:
                feeder.join()
        dist.broadcast_object_list(pickled, 0, self.group)
        return _loads(pickled[0], common)

    def submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        self.jobs.put(waiting := _Job(job, _dumps(job, self.common), Future()))
        return cache(partial(self._result, waiting.future))

    def _next_job(self) -> _Job | None:
        with suppress(queue.Empty):
            return self.jobs.get_nowait()
        return None

    def _result(self, future: Future) -> Any:
        """The first rank does other jobs while it waits."""
        while not future.done() and (job := self._next_job()):
            with Team().working():
                job.future.set_result(_Report(job.run(), None, 0.0, []))
        report: _Report = future.result()
        clock().work_done += report.work
        for name, level, message in report.messages:
            logging.getLogger(name).log(level, message)
        if report.error:
            raise report.error
        return report.result

    def _feed(self, rank: int, running: Clock) -> None:
        """A thread of the first rank."""
        while job := self.jobs.get():
            try:
                self._send(pickle.dumps((job.pickled, running.limit, time.monotonic() - running.since)), rank)
                job.future.set_result(_loads(self._receive(rank), self.common))
            except Exception as error:
                job.future.set_exception(error)
        with suppress(RuntimeError):  # a lost rank shows in the next collective
            self._send(b"", rank)

    def _serve(self) -> None:
        while content := self._receive(0):
            (job, limit, gone), own, result, error = pickle.loads(content), Clock(), None, None
            own.start(limit, time.monotonic() - gone)
            with own.running(), _kept_messages() as records:
                try:
                    result = _loads(job, self.common)()
                except Exception as raised:
                    error = raised
                    error.add_note(f"On rank {dist.get_rank()}:\n{traceback.format_exc()}")
            messages = [(record.name, record.levelno, record.getMessage()) for record in records]
            self._send(_dumps(_Report(result, error, own.work_done, messages), self.common), 0)


@contextmanager
def ranks_as_team(ranks: int) -> Iterator[None]:
    """They leave it together, so that none then waits under the collectives' time limit."""
    if ranks == 1:
        yield
        return
    with RankTeam().working():
        yield
    dist.barrier(patient_group())
