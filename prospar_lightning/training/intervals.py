"""How often callbacks look at a run, so that looking costs little beside the steps."""

MAX_CHECKS = 10
MIN_STEPS_BETWEEN_CHECKS = 100
# Looking at signals, losses and the time costs a wait for the device and for all ranks.
LOOK_EVERY_STEPS = 10


def steps_between_checks(steps: int) -> int:
    """Return how many steps lie between two saves or validations, in a run of so many `steps`."""
    return max(MIN_STEPS_BETWEEN_CHECKS, -(-steps // MAX_CHECKS))
