"""How far a fit has come, and how much time each part of its planning may take.

Any loop of the planning may ask, so the running fit's clock is found through a context variable.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# Calibrating and saving the model take about this long, at the end of a fit with a time limit.
RESERVED_SHARE, LEAST_RESERVE_SECONDS, MOST_RESERVE_SECONDS = 0.06, 1.5, 120


@dataclass(frozen=True)
class _Part:
    label: str
    work_before: float
    work: float
    started: float
    seconds: float  # that it may take


class Clock:
    """Work is counted in trials of the race.

    `show` gets a label and the seconds left, if they can be told.
    """

    def __init__(self) -> None:
        self.show: Callable[[str, float | None], None] | None = None
        self.start(None, time.monotonic())

    def start(self, limit: float | None, since: float) -> None:
        self.since, self.limit = since, math.inf if limit is None else limit
        self.planning_since, self.work_done, self.work_expected = time.monotonic(), 0.0, 0.0
        self._parts = [_Part("Planning", 0, 0, self.planning_since, self.seconds_left())]

    def seconds_left(self) -> float:
        """Until training must end."""
        reserve = min(LEAST_RESERVE_SECONDS + RESERVED_SHARE * self.limit, MOST_RESERVE_SECONDS)
        return self.since + self.limit - reserve - time.monotonic()

    def expect(self, work: float) -> None:
        """Set how much is still to come, training included."""
        self.work_expected = self.work_done + work

    @contextmanager
    def part(self, share: float, label: str | None = None, work: float | None = None) -> Iterator[None]:
        """It gets this share of the time of the part round it and, by default, of its work."""
        outer, now = self._parts[-1], time.monotonic()
        seconds = min(share * outer.seconds, outer.started + outer.seconds - now)
        part = _Part(
            label or outer.label, self.work_done, share * outer.work if work is None else work, now, seconds
        )
        self._parts.append(part)
        try:
            self.tick(0)
            yield
            self.tick(1)
        finally:
            self._parts.pop()

    def tick(self, done: float) -> float:
        """Note the share of this part that is done. Returns the share of its time that is gone."""
        part, now = self._parts[-1], time.monotonic()
        self.work_done = max(self.work_done, part.work_before + min(1, done) * part.work)
        if self.show:
            pace = (now - self.planning_since) / self.work_done if self.work_done > 0.2 else None
            self.report(part.label, pace and pace * max(0, self.work_expected - self.work_done))
        return (now - part.started) / part.seconds if part.seconds > 0 else math.inf

    def report(self, label: str, seconds_left: float | None) -> None:
        if self.show:
            most = max(0, self.since + self.limit - time.monotonic())
            self.show(label, None if seconds_left is None else min(seconds_left, most))

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Clock] = ContextVar("clock")


def clock() -> Clock:
    """The running fit's or, outside one, a clock without a limit."""
    return _current.get(None) or Clock()
