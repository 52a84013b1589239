"""Jobs that the ranks of a fit can share out before it trains. One process does them all itself.

Any part of the planning may have such jobs, so the running fit's team is found through a context variable.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

Result = TypeVar("Result")


class Team:
    """This base class is one process. Jobs and results must pickle, and not depend on who does the work."""

    size = 1

    def lead(self, job: Callable[[], Result], common: Sequence[object] = ()) -> Result:
        """Every rank calls this, and gets the result. The first does the job, and may `submit` parts of it.

        Each rank has its own copy of the `common` objects, so they are never sent.
        """
        return job()

    def submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Returns a function that waits for the result. It may never be done if nobody asks."""
        return cache(job)

    def map(self, function: Callable[..., Result], *arguments: Iterable[Any]) -> Iterator[Result]:
        """As the built-in."""
        jobs: list[Callable[[], Result]] = [
            partial(function, *each) for each in zip(*arguments, strict=False)
        ]
        return (result() for result in (list(map(self.submit, jobs)) if len(jobs) > 1 else jobs))

    @contextmanager
    def working(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Team] = ContextVar("team")


def team() -> Team:
    return _current.get(None) or Team()
