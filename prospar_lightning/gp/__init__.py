"""The mathematics: no Lightning, no files, no process groups."""

import os

import torch

# OpenMP's threads do not survive a fork, and a child that calls on them waits for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
