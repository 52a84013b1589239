"""Every use of Numba beyond its documented interface, for `jit.py` and `simd.py`.

tests/gp/prospar/test_fused.py fails if Numba changes one of them. The functions that take a `builder` run
while a kernel is compiled, and emit LLVM instructions.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils

# These options of `numba.njit` make a function count its references to arrays, which allocating one requires.
COUNTED = {"_nrt": True}
# These options turn the counting off.
UNCOUNTED = {"_nrt": False}

# The LLVM type of a 64-bit integer, which also holds addresses.
_WORD = ir.IntType(64)
# The LLVM type of a job. It takes a worker's number and the address of a payload, and returns 1 on failure.
_JOB = ir.FunctionType(_WORD, [_WORD, _WORD])


def address_of(function: Any, signature: tuple) -> int:
    """Return the address of the machine code that Numba has compiled for `function` with this `signature`."""
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def element_pointer(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    """Emit a pointer to `array[index]`, where `kind` is the array's Numba type."""
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )


def declared(builder: Any, name: str, kind: ir.FunctionType) -> Any:
    """Return the LLVM function `name`, and declare it in the builder's module if that is still needed."""
    return cgutils.get_or_insert_function(builder.module, kind, name)


def _call_and_check(context: Any, builder: Any, address: Any, kinds: tuple, values: list[Any]) -> Any:
    """Emit a call to the compiled function at `address`, and return a flag that is set if it raises.

    The function must return nothing. `values` are its arguments, and `kinds` their Numba types.
    """
    function = builder.inttoptr(address, context.call_conv.get_function_type(numba.none, kinds).as_pointer())
    status, _ = context.call_conv.call_function(builder, function, numba.none, kinds, values)
    return status.is_error


def run_job(_: Any, job: Any, worker: Any, payload: Any) -> Any:
    """Define the Numba intrinsic by which a parallel loop calls a compiled function through its address.

    It calls `job(worker, payload)`, and returns 1 if that fails and otherwise 0. `job` is the function's
    address, `worker` the thread's number, and `payload` the address of the other arguments.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        job, *arguments = values
        return builder.call(builder.inttoptr(job, _JOB.as_pointer()), arguments)

    return numba.int64(job, worker, payload), codegen


def hand_over(_: Any, pool: Any, kernel: Any, workers: Any, arguments: Any) -> Any:
    """Define the Numba intrinsic that runs `kernel(worker, workers, *arguments)` once on each thread.

    `kernel` is the address of a compiled function, and `pool` that of `jit._pool`, the parallel loop that all
    such functions share. The arguments are put on the stack as a *payload*, and the loop is given a *job*,
    which is a small function that calls the kernel with them. The intrinsic returns whether any thread
    failed.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit LLVM code that packs the kernel's arguments, and has the thread pool call it with them."""
        pool, kernel, workers, packed = values
        payload = cgutils.alloca_once_value(
            builder, cgutils.make_anonymous_struct(builder, [kernel, workers, packed])
        )
        job = ir.Function(builder.module, _JOB, builder.module.get_unique_name("job"))
        job.linkage = "internal"

        # The job unpacks the payload and calls the kernel.
        inside = ir.IRBuilder(job.append_basic_block())
        worker, place = job.args
        address, count, given = cgutils.unpack_tuple(
            inside, inside.load(inside.inttoptr(place, payload.type)), 3
        )
        unpacked = [worker, count, *cgutils.unpack_tuple(inside, given, len(arguments))]
        failed = _call_and_check(context, inside, address, (numba.int64, numba.int64, *arguments), unpacked)
        inside.ret(inside.zext(failed, _WORD))

        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (job, payload)]
        return _call_and_check(context, builder, pool, (numba.int64,) * 3, [*addresses, workers])

    return numba.boolean(pool, kernel, workers, arguments), codegen
