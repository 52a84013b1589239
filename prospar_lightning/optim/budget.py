"""Time budgets, by which a fit with a time limit divides its time among the things that it has to do.

A function that may take long is given a `Budget`, and asks it now and then whether its time is up. Nothing is
interrupted from outside. Without a time limit no budget is ever spent, so the result does not depend on the
speed of the machine.
"""

import math
import time
from collections.abc import Callable


class Budget:
    """A time limit of `seconds` for a piece of work, counted from the budget's creation.

    The work itself checks the budget now and then, and stops early if it is spent. If `show` is given, it is
    called with the work's `label` at each check. That keeps a progress display alive.
    """

    def __init__(
        self, seconds: float = math.inf, label: str = "Planning", show: Callable[[str], None] | None = None
    ) -> None:
        self.started = time.monotonic()
        self.seconds = seconds
        self.label = label
        self.show = show

    def seconds_left(self) -> float:
        return self.started + self.seconds - time.monotonic()

    def share(self, fraction: float, label: str | None = None) -> "Budget":
        """Return a budget for a part of the work: a `fraction` of this one, but no more than is left."""
        return Budget(min(fraction * self.seconds, self.seconds_left()), label or self.label, self.show)

    def used(self) -> float:
        """Return the fraction of the time that has gone, which exceeds 1 when the time is up."""
        if self.show:
            self.show(self.label)
        return (time.monotonic() - self.started) / self.seconds if self.seconds > 0 else math.inf

    def is_spent(self) -> bool:
        return self.used() > 1


# The budget for work that has no time limit.
UNLIMITED = Budget()
