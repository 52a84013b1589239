"""Every use of Numba beyond its documented interface. tests/gp/prospar/test_fused.py fails if one changes."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils

# Whether a function counts its references to arrays.
COUNTED, UNCOUNTED = {"_nrt": True}, {"_nrt": False}

_WORD = ir.IntType(64)
_JOB = ir.FunctionType(_WORD, [_WORD, _WORD])  # (worker, payload) to 1 on failure


def address_of(function: Any, signature: tuple) -> int:
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def element_pointer(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )


def declared(builder: Any, name: str, kind: ir.FunctionType) -> Any:
    return cgutils.get_or_insert_function(builder.module, kind, name)


def _fails(context: Any, builder: Any, address: Any, kinds: tuple, values: list[Any]) -> Any:
    """Call a compiled function that returns nothing."""
    function = builder.inttoptr(address, context.call_conv.get_function_type(numba.none, kinds).as_pointer())
    status, _ = context.call_conv.call_function(builder, function, numba.none, kinds, values)
    return status.is_error


def run_job(_: Any, job: Any, worker: Any, payload: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        job, *arguments = values
        return builder.call(builder.inttoptr(job, _JOB.as_pointer()), arguments)

    return numba.int64(job, worker, payload), codegen


def hand_over(_: Any, pool: Any, kernel: Any, workers: Any, arguments: Any) -> Any:
    """Put the arguments on the stack, and give the pool a job that calls the kernel with them."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pool, kernel, workers, packed = values
        payload = cgutils.alloca_once_value(
            builder, cgutils.make_anonymous_struct(builder, [kernel, workers, packed])
        )
        job = ir.Function(builder.module, _JOB, builder.module.get_unique_name("job"))
        job.linkage = "internal"
        inside, (worker, place) = ir.IRBuilder(job.append_basic_block()), job.args
        address, count, given = cgutils.unpack_tuple(
            inside, inside.load(inside.inttoptr(place, payload.type)), 3
        )
        unpacked = [worker, count, *cgutils.unpack_tuple(inside, given, len(arguments))]
        failed = _fails(context, inside, address, (numba.int64, numba.int64, *arguments), unpacked)
        inside.ret(inside.zext(failed, _WORD))
        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (job, payload)]
        return _fails(context, builder, pool, (numba.int64,) * 3, [*addresses, workers])

    return numba.boolean(pool, kernel, workers, arguments), codegen
