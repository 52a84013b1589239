"""Keeps a model from hanging in a forked process. The models call this before they compute.

OpenMP's threads do not survive a fork, and a child process that calls on them waits for ever.
"""

import os

import torch

# The process that imported this module. Any other process that has the module is a fork.
_PID_AT_IMPORT = os.getpid()


def limit_threads_after_fork() -> None:
    """Limit torch to one thread if this process is a fork of the one that imported the package.

    It is called wherever a model is used, and not at the fork, so that children that never use a model keep
    their threads.
    """
    if not torch.compiler.is_compiling() and os.getpid() != _PID_AT_IMPORT and torch.get_num_threads() > 1:
        torch.set_num_threads(1)
