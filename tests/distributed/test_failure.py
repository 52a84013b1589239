import subprocess
import sys

import pytest

from prospar_lightning.distributed.failure import explain_error

NCCL = (
    "NCCL error in: NCCLUtils.cpp:77, unhandled system error (run with NCCL_DEBUG=INFO for details), "
    "NCCL version 2.21.5\n"
)
STACK = (
    "\nException raised from create at NCCLUtils.cpp:77 (most recent call first):\n"
    + "frame #0: timeout\n" * 50
)


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        (
            f"{NCCL}Last error:\nError while creating shared memory segment /dev/shm/nccl-x",
            "ProSparError",
            ["/dev/shm/nccl-x", "--shm-size"],
        ),
        (
            f"{NCCL}Last error:\nBootstrap : no socket interface found{STACK}",
            "ProSparError",
            ["NCCL failed", "no socket interface"],
        ),
        (
            f"{NCCL}Last error:\nConnection closed by remote peer node7",
            "ProSparError",
            ["Another rank", "node7"],
        ),
        (f"{NCCL}Last error:\nCuda failure 2 'out of memory'", "MemoryError", []),
        ("CUDA out of memory. Tried to allocate 2.00 GiB", "MemoryError", []),
        ("The download timed out: Connection reset", "RuntimeError", ["download"]),
        ("[gloo/transport/tcp/pair.cc:547] Connection reset", "ProSparError", ["Another rank"]),
        ("shapes cannot be multiplied", "RuntimeError", ["shapes"]),
    ],
)
def test_the_cause_survives(text, kind, words):
    error = explain_error(RuntimeError(text), None)
    assert type(error).__name__ == kind and all(word in str(error) for word in words)


def test_only_a_checkpoint_that_exists_is_offered(tmp_path):
    lost, last = RuntimeError("gloo: Connection reset"), tmp_path / "last.ckpt"
    assert "last.ckpt" not in str(explain_error(lost, last))
    last.touch()
    assert f"Resume from {last}" in str(explain_error(lost, last))


@pytest.mark.parametrize(("ending", "code"), [("failure.leave(2)", 2), ("raise RuntimeError('mine')", 1)])
def test_a_rank_that_drops_out_skips_the_handlers_that_would_block(ending, code):
    lines = [
        "import atexit; from prospar_lightning.distributed import failure",
        "atexit.register(print, 'blocked')",
        "failure.abandon(lambda number: print('killed the children', flush=True))",
        ending,
    ]
    done = subprocess.run([sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (code, "killed the children\n")
