"""How often callbacks save, validate and inspect a run, so that this costs little beside the training steps.

The callbacks in `training/` and in `auto/callbacks/` share these intervals.
"""

# The steps of a run are divided into at most this many intervals between scheduled saves or validations.
MAX_CHECKS = 10
# Each of those intervals has at least this many steps.
MIN_STEPS_BETWEEN_CHECKS = 100
# Callbacks look at signals, losses and the time once in this many steps, because each look has to wait for
# the device and for all ranks.
LOOK_EVERY_STEPS = 10


def steps_between_checks(steps: int) -> int:
    """Return how many steps lie between two saves or validations, in a run that takes `steps` in all."""
    return max(MIN_STEPS_BETWEEN_CHECKS, -(-steps // MAX_CHECKS))
