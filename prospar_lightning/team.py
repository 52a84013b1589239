"""An interface for sharing out the jobs that precede training among the ranks of a fit.

Such jobs include reading files, writing shards and trying candidate models. `Team` runs them all in one
process, and `RankTeam` in `distributed/team.py` spreads them over ranks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar

Result = TypeVar("Result")


class Team:
    """A group of processes that share the jobs that precede training, such as reading files.

    This base class is a single process, which runs all jobs itself. Jobs and their results must be picklable,
    and a result must not depend on which rank computes it.
    """

    size = 1

    def lead(self, job: Callable[[], Result], common: Sequence[object] = ()) -> Result:
        """Run `job` on the first rank, where it may `submit` parts of its work, and return its result.

        Every rank must call this, and every rank gets the result. Each rank has its own copy of the `common`
        objects, so they are never sent.
        """
        return job()

    def submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Queue `job` to be run by one of the cooperating processes, and return a function to get its result.

        That function waits for the result. If it is never called, the job may never run. In this base class,
        which is a single process, its first call runs the job.
        """
        return cache(job)

    def map(self, function: Callable[..., Result], *arguments: Iterable[Any]) -> Iterator[Result]:
        """Apply `function` to `arguments` like the built-in `map`, sharing the calls among the processes."""
        jobs: list[Callable[[], Result]] = [
            partial(function, *each) for each in zip(*arguments, strict=False)
        ]
        # A single job is not worth sending to another rank.
        pending = list(map(self.submit, jobs)) if len(jobs) > 1 else jobs
        return (get_result() for get_result in pending)


# The team of one process, for callers that have no other.
ALONE = Team()
