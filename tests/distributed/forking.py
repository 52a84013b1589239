"""A quicker stand-in for torchrun: python -m tests.distributed.forking RANKS MODULE [ARGUMENTS]

The ranks are real processes with torchrun's environment. They are forked after torch and Lightning have been
imported, which otherwise takes each of them several seconds.
"""

import os
import runpy
import socket
import sys

from prospar_lightning.cli.main import reduce_garbage_collection


def run_rank(rank):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    reduce_garbage_collection()
    import lightning.pytorch  # noqa: F401
    from torch.multiprocessing import start_processes

    _, ranks, *sys.argv = sys.argv
    with socket.create_server(("127.0.0.1", 0)) as listener:
        free_port = listener.getsockname()[1]
    os.environ.update(
        WORLD_SIZE=ranks,
        LOCAL_WORLD_SIZE=ranks,
        GROUP_RANK="0",
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(free_port),
        TORCHELASTIC_RUN_ID=str(os.getpid()),
    )
    start_processes(run_rank, nprocs=int(ranks), start_method="fork")
