"""Track a fit's progress, and divide its time limit among the parts of its planning.

Planning is the work before training, such as model selection and fitting exact GPs. Any of its loops may need
to report progress or ask whether its time is up, so `clock` finds the running fit's `Clock` through a context
variable.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# A fit with a time limit reserves time at its end for calibrating and saving the model. The reserve is the
# least number of seconds plus this share of the limit, up to the most.
RESERVED_SHARE = 0.06
LEAST_RESERVE_SECONDS = 1.5
MOST_RESERVE_SECONDS = 120


@dataclass(frozen=True)
class _Part:
    """A part of the planning that is under way, with its shares of the work and of the time."""

    label: str
    work_before: float  # the work that was done when this part started
    work: float  # the work that this part stands for
    started: float  # by `time.monotonic`
    seconds: float  # the time that this part may take


class Clock:
    """Keeps a fit's time limit, and estimates the time left from the work done so far.

    The unit of work is one of the short training runs by which model selection compares candidates. If `show`
    is set, it is called with a label for the current activity and the estimated seconds left, or None while
    those cannot be estimated.
    """

    def __init__(self) -> None:
        self.show: Callable[[str, float | None], None] | None = None
        self.start(None, time.monotonic())

    def start(self, limit: float | None, since: float) -> None:
        """Reset the clock for a fit that may take `limit` seconds, or any time if that is None.

        The limit counts from `since`, which is a reading of `time.monotonic`.
        """
        self.since = since
        self.limit = math.inf if limit is None else limit
        self.planning_since = time.monotonic()
        self.work_done = 0.0
        self.work_expected = 0.0
        self._parts = [_Part("Planning", 0, 0, self.planning_since, self.seconds_left())]

    def seconds_left(self) -> float:
        """Return the seconds until training must end, so as to leave time for calibrating and saving."""
        reserve = min(LEAST_RESERVE_SECONDS + RESERVED_SHARE * self.limit, MOST_RESERVE_SECONDS)
        return self.since + self.limit - reserve - time.monotonic()

    def expect(self, work: float) -> None:
        """Set how much work is still to come, including the training."""
        self.work_expected = self.work_done + work

    @contextmanager
    def part(self, share: float, label: str | None = None, work: float | None = None) -> Iterator[None]:
        """Run a part of the planning in this context, with a `share` of the enclosing part's time.

        It never gets more time than the enclosing part has left. By default it stands for the same share of
        that part's `work`, and keeps its `label`. Nothing is interrupted when the time is up: the code inside
        finds that out from `tick`.
        """
        outer = self._parts[-1]
        now = time.monotonic()
        seconds = min(share * outer.seconds, outer.started + outer.seconds - now)
        part_work = share * outer.work if work is None else work
        self._parts.append(_Part(label or outer.label, self.work_done, part_work, now, seconds))
        try:
            self.tick(0)
            yield
            self.tick(1)
        finally:
            self._parts.pop()

    def tick(self, done: float) -> float:
        """Record that the fraction `done` of the current part is complete, and show the progress.

        Returns the fraction of the part's time that has been used, which exceeds 1 when its time is up.
        """
        part = self._parts[-1]
        now = time.monotonic()
        self.work_done = max(self.work_done, part.work_before + min(1, done) * part.work)
        if self.show:
            # The pace, in seconds per unit of work, is not estimated until some work has been done.
            pace = (now - self.planning_since) / self.work_done if self.work_done > 0.2 else None
            self.report(part.label, pace and pace * max(0, self.work_expected - self.work_done))
        return (now - part.started) / part.seconds if part.seconds > 0 else math.inf

    def report(self, label: str, seconds_left: float | None) -> None:
        """Pass a label and the seconds left to `show`, capping the seconds at the fit's time limit."""
        if self.show:
            until_limit = max(0, self.since + self.limit - time.monotonic())
            self.show(label, None if seconds_left is None else min(seconds_left, until_limit))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make this the clock that `clock` returns within this context."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Clock] = ContextVar("clock")


def clock() -> Clock:
    """Return the running fit's clock or, outside a fit, a new clock without a limit."""
    return _current.get(None) or Clock()
