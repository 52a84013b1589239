"""OpenMP's threads do not survive a fork, and a child that calls on them waits for ever."""

import os

import torch

_IMPORTED_IN = os.getpid()


def limit_threads_after_fork() -> None:
    """Called wherever a model is used, so that children which never use one keep their threads."""
    if not torch.compiler.is_compiling() and os.getpid() != _IMPORTED_IN and torch.get_num_threads() > 1:
        torch.set_num_threads(1)
