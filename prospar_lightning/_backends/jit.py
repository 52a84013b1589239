"""How the kernels are compiled, cached and given threads."""

import logging
import os
import re
import sys
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba.extending import intrinsic

from prospar_lightning._backends import internals
from prospar_lightning._backends.cache import writable_copy

log = logging.getLogger(__name__)

_CONFIG: Any = numba.config
if sys.platform == "darwin" and _CONFIG.THREADING_LAYER == "default":
    # There Numba's OpenMP is another copy than torch's, and two can crash (numba #10492).
    _CONFIG.THREADING_LAYER = "workqueue"
if _CONFIG.CACHE_DIR:
    # Numba reads its settings from the environment again before it compiles.
    os.environ["NUMBA_CACHE_DIR"] = _CONFIG.CACHE_DIR = str(writable_copy(Path(_CONFIG.CACHE_DIR)))

# Numba's portable thread pool aborts the process if two Python threads enter it at once.
_POOL = threading.Lock()
_THREAD = threading.local()
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}


@cache
def _source_version(folder: Path) -> int:
    """Numba's cache notices changes to a kernel's own file, but not to the files that it draws on.

    Those are its neighbours, this folder, and any constants that they import from `gp`.
    """
    files = [*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")]
    sources = {file.read_text(encoding="utf-8") for file in files}
    imports = re.findall(
        r"^from (prospar_lightning\S+) import (\([^)]*\)|.*)", "\n".join(sources), re.MULTILINE
    )
    constants = {
        f"{name} = {getattr(import_module(module), name)!r}"
        for module, names in imports
        if "._backends" not in module
        for name in re.findall(r"\b[A-Z][A-Z_]+\b", names)
    }
    return zlib.crc32("".join(sorted(sources | constants)).encode())


def serial(function: Callable[..., Any], **options: Any) -> Any:
    """Compile for calls from Python."""
    function.__qualname__ += f"_{_source_version(Path(function.__code__.co_filename).parent):x}"
    try:
        # Numba caches beside the source or, if that is read-only, in the user's cache folder.
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        # Nowhere to write at all: compile on every start, which is slow but right.
        return numba.njit(**_OPTIONS, **options)(function)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile for calls from compiled code alone, which is quicker."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **internals.COUNTED)(function)


def helper(function: Callable[..., Any]) -> Any:
    """The same, for a function that makes no arrays.

    Counting references to them costs more than short loops do.
    """
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **internals.UNCOUNTED)(function)


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS, **internals.UNCOUNTED)(function)


_run_job, _hand_over = intrinsic(internals.run_job), intrinsic(internals.hand_over)


def _pool(job: int, payload: int, workers: int) -> None:
    """A parallel loop is slow to compile, so this one serves all kernels, by their address."""
    failures = 0
    for worker in numba.prange(workers):
        failures += _run_job(job, np.int64(worker), payload)
    if failures:
        raise MemoryError


@serial
def _spread(pool: int, kernel: int, workers: int, arguments: tuple) -> bool:
    return _hand_over(pool, kernel, workers, arguments)


@cache
def _pool_address() -> int:
    return _compile(serial(_pool, parallel=True), (numba.int64,) * 3).address


class _Compiled(NamedTuple):
    call: Callable[..., Any]  # skips Numba's search for the signature
    address: int


def threaded(function: Callable[..., None]) -> Callable[..., None]:
    """Run `function(worker, workers, ...)` once per thread. Callers pass only the rest.

    The first is an array whose type of float sets that of the others, and all are contiguous. It follows
    torch's thread count, so one setting keeps ranks from oversubscribing cores.
    """
    kernel = serial(function)
    alone: dict[np.dtype, _Compiled] = {}
    together: dict[np.dtype, _Compiled] = {}

    @wraps(function)
    def call(*arguments: Any, threads: int | None = None) -> None:
        dtype, wanted = arguments[0].dtype, torch.get_num_threads()
        threads = 1 if hasattr(_THREAD, "has_own_rows") else threads
        workers = min(threads or wanted, _CONFIG.NUMBA_NUM_THREADS)
        if dtype not in alone:
            alone[dtype] = _compile(kernel, (numba.int64, numba.int64, *map(numba.typeof, arguments)))
        # A forked child has one thread, and must not enter its parent's pool.
        if workers == 1:
            alone[dtype].call(0, 1, *arguments)
            return
        with _POOL:
            if dtype not in together:
                together[dtype] = _compile(_spread, (*[numba.int64] * 3, numba.typeof(arguments)))
            numba.set_num_threads(workers)
            # Numba's pool may reset OpenMP's thread count, which torch shares.
            if torch.get_num_threads() != wanted:
                torch.set_num_threads(wanted)
            if together[dtype].call(_pool_address(), alone[dtype].address, workers, arguments):
                raise MemoryError("no memory for a kernel's scratch space")

    return call


def by_chunks(job: Callable[[np.ndarray], np.ndarray], x: np.ndarray, most_rows: int) -> np.ndarray:
    """Each thread takes whole chunks of rows through all of a job's kernels, and so never
    waits for another.
    """
    workers = torch.get_num_threads()
    chunks = np.array_split(x, -(-len(x) // most_rows))
    if workers == 1 or len(chunks) < 2 * workers:
        return np.concatenate(list(map(job, chunks)))
    with ThreadPoolExecutor(workers, initializer=setattr, initargs=(_THREAD, "has_own_rows", True)) as pool:
        return np.concatenate(list(pool.map(job, chunks)))


def _compile(kernel: Any, signature: tuple) -> _Compiled:
    notice = threading.Timer(1.0, _announce_compiling)
    notice.start()
    try:
        call = kernel.compile(signature)
    finally:
        notice.cancel()
    return _Compiled(call, internals.address_of(kernel, signature))


@cache
def _announce_compiling() -> None:
    log.info("Compiling the CPU kernels. This takes about a minute, and happens once.")


def as_array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)
