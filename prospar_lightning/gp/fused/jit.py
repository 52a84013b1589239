"""How the kernels are compiled, cached and given threads."""

import logging
import threading
import zlib
from collections.abc import Callable
from functools import cache, wraps
from importlib.resources import files
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba.core import cgutils
from numba.extending import intrinsic

log = logging.getLogger(__name__)

# Numba's portable thread pool aborts the process if two Python threads enter it at once.
_POOL = threading.Lock()
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}


@cache
def _source_version() -> int:
    """Numba's cache notices changes to a kernel's own file, but not to the files it calls into."""
    constants = [files("prospar_lightning.gp") / f"{name}.py" for name in ("factors", "kernels", "routing")]
    kernels = [file for file in files("prospar_lightning.gp.fused").iterdir() if file.name.endswith(".py")]
    return zlib.crc32(b"".join(sorted(file.read_bytes() for file in constants + kernels)))


def serial(function: Callable[..., Any], **options: Any) -> Any:
    """Compile for calls from Python."""
    function.__qualname__ += f"_{_source_version():x}"
    try:
        # Numba caches beside the source or, if that is read-only, in the user's cache folder.
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        # Nowhere to write at all: compile on every start, which is slow but right.
        return numba.njit(**_OPTIONS, **options)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile for calls from compiled code alone, which is quicker."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


@intrinsic
def _call_at(_: Any, address: Any, worker: Any, workers: Any, arguments: Any) -> Any:
    kinds = (numba.int64, numba.int64, *arguments)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kernel = builder.inttoptr(
            values[0], context.call_conv.get_function_type(numba.none, kinds).as_pointer()
        )
        unpacked = [*values[1:3], *cgutils.unpack_tuple(builder, values[3])]
        return context.call_conv.call_function(builder, kernel, numba.none, kinds, unpacked)[0].is_error

    return numba.boolean(address, numba.int64, numba.int64, arguments), codegen


def _run_on_threads(address: int, workers: int, arguments: tuple, failed: np.ndarray) -> None:
    """Calling by address keeps Numba from optimising each kernel three more times."""
    boxed = [arguments]  # a parallel loop cannot capture nested tuples
    for worker in numba.prange(workers):
        failed[worker] = _call_at(address, np.int64(worker), workers, boxed[0])


_launch = serial(_run_on_threads, parallel=True)


class _Compiled(NamedTuple):
    call: Callable[..., None]
    address: int


def threaded(function: Callable[..., None]) -> Callable[..., None]:
    """Run `function(worker, workers, ...)` once per thread. Callers pass only the rest, as tensors.

    It follows torch's thread count, so one setting keeps ranks from oversubscribing cores.
    """
    kernel = serial(function)
    compiled: dict[Any, _Compiled] = {}

    @wraps(function)
    def call(*arguments: Any) -> None:
        arrays, wanted = as_arrays(arguments), torch.get_num_threads()
        workers = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        if (key := _kinds(arrays)) not in compiled:
            compiled[key] = _compile(kernel, (numba.int64, numba.int64, *map(numba.typeof, arrays)))
        # A forked child has one thread, and must not enter its parent's pool.
        if workers == 1:
            return compiled[key].call(0, 1, *arrays)
        failed = np.zeros(workers, bool)
        with _POOL:
            numba.set_num_threads(workers)
            # Numba's pool may reset OpenMP's thread count, which torch shares.
            if torch.get_num_threads() != wanted:
                torch.set_num_threads(wanted)
            _launch(compiled[key].address, workers, arrays, failed)
        if failed.any():
            raise MemoryError("no memory for a kernel's scratch space")
        return None

    return call


def _compile(kernel: Any, signature: tuple) -> _Compiled:
    notice = threading.Timer(1.0, _announce_compiling)
    notice.start()
    try:
        call = kernel.compile(signature)
    finally:
        notice.cancel()
    compiled = kernel.overloads[signature]
    return _Compiled(call, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@cache
def _announce_compiling() -> None:
    log.info("Compiling the CPU kernels. This takes up to half a minute, and happens once.")


def _kinds(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_kinds, value))
    return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else type(value)


def as_arrays(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(as_arrays, value))
    return value.detach().contiguous().numpy() if isinstance(value, torch.Tensor) else value
