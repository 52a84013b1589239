"""The decorators that compile and cache the Numba kernels (compiled functions), and run them on threads.

A function that Python calls is decorated with `serial`, for one thread, or with `threaded`. A function that
only compiled code calls is decorated with `allocating`, `helper` or `inlined`.
"""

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
    # On macOS, Numba and torch load separate copies of OpenMP, and two copies can crash (numba #10492).
    _CONFIG.THREADING_LAYER = "workqueue"
if _CONFIG.CACHE_DIR:
    # Numba reads its settings from the environment again before it compiles.
    os.environ["NUMBA_CACHE_DIR"] = _CONFIG.CACHE_DIR = str(writable_copy(Path(_CONFIG.CACHE_DIR)))

# Numba's portable thread pool aborts the process if two Python threads enter it at once.
_POOL = threading.Lock()
# The threads of `by_chunks` set `has_own_rows` here, so that their kernels start no further threads.
_THREAD = threading.local()
# The options with which every kernel is compiled.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}


@cache
def _source_version(folder: Path) -> int:
    """Return a checksum of all the source code that the compiled functions in `folder` may depend on.

    That is the files in `folder`, those beside `jit.py`, and any constants that they import from `gp`.
    Numba's cache notices changes only to a function's own file. So the checksum is added to each function's
    name, and a change to any of this code makes Numba compile anew.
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
    """Compile `function` for calls from Python, and cache it on disk. `options` go to `numba.njit`."""
    function.__qualname__ += f"_{_source_version(Path(function.__code__.co_filename).parent):x}"
    try:
        # Numba caches beside the source or, if that is read-only, in the user's cache folder.
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        # No folder can be written to, so the kernel is compiled again in every process.
        return numba.njit(**_OPTIONS, **options)(function)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a function that may create arrays, and that only compiled code calls.

    Leaving out the wrapper for calls from Python makes it quicker to compile.
    """
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **internals.COUNTED)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that creates no arrays, and that only compiled code calls.

    The function does not count its references to arrays, since that would cost more than short loops do.
    """
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **internals.UNCOUNTED)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that creates no arrays, and have it inlined into the compiled code that calls it.

    Python cannot call the result.
    """
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS, **internals.UNCOUNTED)(function)


_run_job = intrinsic(internals.run_job)
_hand_over = intrinsic(internals.hand_over)


def _pool(job: int, payload: int, workers: int) -> None:
    """Call a compiled function once for each of `workers` threads, in Numba's parallel loop.

    `job` is the address of the function, which takes a thread's number and `payload`, the address of its
    other arguments. `internals.hand_over` makes both. A parallel loop is slow to compile, so this one loop
    serves all threaded code.
    """
    failures = 0
    for worker in numba.prange(workers):
        failures += _run_job(job, np.int64(worker), payload)
    if failures:
        raise MemoryError


@serial
def _run_on_pool(pool: int, kernel: int, workers: int, arguments: tuple) -> bool:
    """Run the compiled function at the address `kernel` on `workers` threads, and return whether any failed.

    Each thread calls `kernel(worker, workers, *arguments)`. `pool` is the address of the compiled parallel
    loop that starts them.
    """
    return _hand_over(pool, kernel, workers, arguments)


@cache
def _pool_address() -> int:
    """Compile the one parallel loop that runs all threaded Numba functions, and return its address."""
    return _compile(serial(_pool, parallel=True), (numba.int64,) * 3).address


class _Compiled(NamedTuple):
    """A kernel that has been compiled for one signature."""

    call: Callable[..., Any]  # calls it from Python, and skips Numba's search for the signature
    address: int  # the address of its machine code


def threaded(function: Callable[..., None]) -> Callable[..., None]:
    """Compile `function(worker, workers, *arguments)`, and return a function that runs it on every thread.

    Each thread gets its own number as `worker`, and must choose its share of the work from that. Callers pass
    only the `arguments`. The first must be an array, and the kernel is compiled once for each dtype of that
    array, so the types of all other arguments must follow from it. All arrays must be contiguous.

    Callers may also pass `threads`. It defaults to torch's thread count, so that one setting keeps ranks from
    oversubscribing cores.
    """
    kernel = serial(function)
    kernels: dict[np.dtype, _Compiled] = {}
    launchers: dict[np.dtype, _Compiled] = {}

    @wraps(function)
    def call(*arguments: Any, threads: int | None = None) -> None:
        dtype = arguments[0].dtype
        torch_threads = torch.get_num_threads()
        if hasattr(_THREAD, "has_own_rows"):
            threads = 1
        workers = min(threads or torch_threads, _CONFIG.NUMBA_NUM_THREADS)
        if dtype not in kernels:
            kernels[dtype] = _compile(kernel, (numba.int64, numba.int64, *map(numba.typeof, arguments)))
        # A forked child has one thread, and must not enter its parent's pool.
        if workers == 1:
            kernels[dtype].call(0, 1, *arguments)
            return
        with _POOL:
            if dtype not in launchers:
                launchers[dtype] = _compile(_run_on_pool, (*[numba.int64] * 3, numba.typeof(arguments)))
            numba.set_num_threads(workers)
            # Numba's pool may reset OpenMP's thread count, which torch shares.
            if torch.get_num_threads() != torch_threads:
                torch.set_num_threads(torch_threads)
            if launchers[dtype].call(_pool_address(), kernels[dtype].address, workers, arguments):
                raise MemoryError(
                    "The compiled code for the CPU ran out of memory. Give the job more memory, or use fewer "
                    "threads by setting OMP_NUM_THREADS."
                )

    return call


def by_chunks(job: Callable[[np.ndarray], np.ndarray], x: np.ndarray, most_rows: int) -> np.ndarray:
    """Apply `job` to chunks of at most `most_rows` rows of x, and concatenate the results.

    If there are enough chunks, they are shared among threads. The compiled functions that `job` calls then
    run on the calling thread alone, so no thread waits for another.
    """
    workers = torch.get_num_threads()
    chunks = np.array_split(x, -(-len(x) // most_rows))
    if workers == 1 or len(chunks) < 2 * workers:
        return np.concatenate(list(map(job, chunks)))
    with ThreadPoolExecutor(workers, initializer=setattr, initargs=(_THREAD, "has_own_rows", True)) as pool:
        return np.concatenate(list(pool.map(job, chunks)))


def _compile(kernel: Any, signature: tuple) -> _Compiled:
    """Compile `kernel` for `signature`, or load it from the cache. Tell the user if that takes a second."""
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
    """Return `tensor` as a contiguous NumPy array, which shares its memory where possible."""
    return tensor.contiguous().numpy(force=True)
