"""An interface for sharing out the jobs that precede training among the ranks of a fit.

Such jobs include reading files, writing shards and trying candidate models. `Team` runs them all in one
process, and `RankTeam` in `distributed/team.py` spreads them over ranks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar

Result = TypeVar("Result")


class Team:
    """The processes that share the jobs. This base class is a single process, which runs them all itself.

    Jobs and their results must be picklable, and a result must not depend on which rank computes it.
    """

    size = 1

    def lead(self, job: Callable[[], Result], common: Sequence[object] = ()) -> Result:
        """Run `job` on the first rank, where it may `submit` parts of its work, and return its result.

        Every rank must call this, and every rank gets the result. Each rank has its own copy of the `common`
        objects, so they are never sent.
        """
        return job()

    def submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Hand a job to the team, and return a function that waits for its result.

        If that function is never called, the job may never run.
        """
        return cache(job)

    def map(self, function: Callable[..., Result], *arguments: Iterable[Any]) -> Iterator[Result]:
        """Apply `function` to `arguments` as the built-in `map` does, with a job for each call."""
        jobs: list[Callable[[], Result]] = [
            partial(function, *each) for each in zip(*arguments, strict=False)
        ]
        # A single job is not worth sending to another rank.
        pending = list(map(self.submit, jobs)) if len(jobs) > 1 else jobs
        return (get_result() for get_result in pending)


# The team of one process, for callers that have no other.
ALONE = Team()
