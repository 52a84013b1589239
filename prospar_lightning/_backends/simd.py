"""A 64-byte vector type for Numba, and the arithmetic on it that all the kernels use.

A vector holds 16 float32 or 8 float64 numbers, which are called its *lanes*. Operations act on each lane
separately, and a scalar operand is broadcast to all lanes. The intrinsics here can be called only from
compiled code, and without their first argument, which is Numba's typing context.

Numba's auto-vectoriser keeps running sums in memory. Explicit vectors stay in registers, and LLVM still
lowers them to whatever the processor has (AVX2, AVX-512, NEON).
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial

from prospar_lightning._backends import internals

# The size of a vector, which is also that of a cache line.
VECTOR_BYTES = 64
# These flags let LLVM fuse a multiplication and an addition into one instruction.
_FUSE = ("contract",)


class Vector(types.Type):
    """The Numba type of a vector whose lanes have the floating-point type `dtype`."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")

    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The data model that tells Numba to hold a `Vector` as an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm())


def _broadcast(context: Any, builder: Any, value: Any, source: Any, vector: Vector) -> Any:
    """Emit `value`, whose Numba type is `source`, as a vector. A scalar is cast and put in every lane."""
    if isinstance(source, Vector):
        return value
    blank = ir.Constant(vector.llvm(), ir.Undefined)
    first = builder.insert_element(
        blank, context.cast(builder, value, source, vector.dtype), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), vector.lanes)(None))


def _lanewise(emit: Callable[..., Any], *operands: Any) -> tuple[Any, Callable[..., Any]]:
    """Return the signature and the code generator of an intrinsic that acts on each lane separately.

    `operands` are Numba types, of which at least one is a `Vector`. `emit(builder, vector, *values)` emits
    the operation, and gets that type and the operands' values, with any scalars already broadcast.
    """
    vector = next(operand for operand in operands if isinstance(operand, Vector))

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, vector, *(_broadcast(context, builder, *pair, vector) for pair in pairs))

    return vector(*operands), codegen


def _define_operator(instruction: str, *operators: Any) -> None:
    """Overload the Python `operators` for vectors, so that they compile to this LLVM `instruction`."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, _, x, y: getattr(builder, instruction)(x, y, flags=_FUSE), a, b)

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None

    for python_operator in operators:
        overload(python_operator)(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit a vector pointer to `array[row, column]`, given an intrinsic's first three arguments."""
    array_type = signature.args[0]
    index = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    pointer = internals.element_pointer(context, builder, array_type, values[0], index)
    return builder.bitcast(pointer, Vector(array_type.dtype).llvm().as_pointer())


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """Return how many numbers of the array's dtype fill a vector."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Return `array[row, column : column + lanes]` of a C-contiguous matrix. Bounds are not checked."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return Vector(array.dtype)(array, row, column), codegen


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    """Write `vector` to `array[row, column : column + lanes]`, in a C-contiguous matrix, unchecked."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=4)

    return (types.none(array, row, column, vector), codegen) if vector == Vector(array.dtype) else None


@intrinsic
def splat(_: Any, array: Any, value: Any) -> Any:
    """Return a vector of the array's dtype, with `value` in every lane."""
    vector = Vector(array.dtype)
    return vector(array, value), lambda context, builder, signature, values: _broadcast(
        context, builder, values[1], signature.args[1], vector
    )


def _totals(builder: Any, vectors: list[Any]) -> Any:
    """Emit LLVM code that sums the lanes of each of the SIMD `vectors`, and return the sums in one vector.

    Each pass adds the two halves of every partial sum, and packs the results of two vectors into one.
    """
    run = vectors[0].type.count
    while run > 1:
        twins = list(zip(vectors[::2], vectors[1::2], strict=False)) or [(vectors[0], vectors[0])]
        starts = range(0, vectors[0].type.count * min(2, len(vectors)), run)
        run //= 2
        low, high = ([start + half + i for start in starts for i in range(run)] for half in (0, run))
        masks = [ir.VectorType(ir.IntType(32), len(low))(places) for places in (low, high)]
        vectors = [builder.fadd(*(builder.shuffle_vector(*twin, mask) for mask in masks)) for twin in twins]
    return vectors[0]


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the vector's lanes, which are added in a fixed order."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_totals(builder, list(values)), ir.IntType(32)(0))

    return vector.dtype(vector), codegen


@intrinsic
def add_totals(_: Any, array: Any, row: Any, column: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Sum the lanes of each SIMD vector a to d, and add the four sums to `array[row, column : column + 4]`.

    This costs little more than summing the lanes of one vector does.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        sums = _totals(builder, list(values[3:]))
        place = builder.bitcast(_address(context, builder, signature, values), sums.type.as_pointer())
        builder.store(builder.fadd(builder.load(place, align=4), sums), place, align=4)

    return types.none(array, row, column, a, b, c, d), codegen


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < b, and `otherwise` in the others, as `torch.where` does."""

    def emit(builder: Any, _: Vector, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(emit, a, b, then, otherwise)


@intrinsic
def at_most(_: Any, x: Any, bound: Any) -> Any:
    """Return the smaller of x and `bound` in each lane. A NaN in x is kept."""
    return _lanewise(lambda builder, _, x, y: builder.select(builder.fcmp_ordered("<", y, x), y, x), x, bound)


@intrinsic
def at_least(_: Any, x: Any, bound: Any) -> Any:
    """Return the larger of x and `bound` in each lane. A NaN in x is kept."""
    return _lanewise(lambda builder, _, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x), x, bound)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    def emit(builder: Any, vector: Vector, x: Any) -> Any:
        name = f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        return builder.call(internals.declared(builder, name, ir.FunctionType(x.type, [x.type])), [x])

    return _lanewise(emit, x)


class _Bits:
    """A helper that emits LLVM constants and polynomials for one SIMD vector type, to build exp and log from.

    It also holds the bit layout of that type's floating-point format.
    """

    def __init__(self, builder: Any, vector: Vector) -> None:
        self.builder = builder
        self.vector = vector
        self.single = vector.dtype.bitwidth == 32
        self.mantissa = 23 if self.single else 52  # the number of bits
        self.bias = 127 if self.single else 1023  # of the exponent
        self.integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)

    def real(self, value: float) -> Any:
        return self.vector.llvm()([value] * self.vector.lanes)

    def integer(self, value: int) -> Any:
        return self.integers([value] * self.vector.lanes)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        """Emit Σ coefficients[i] xⁱ, by Horner's rule."""
        value = self.real(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            value = self.multiply_add(value, x, self.real(coefficient))
        return value


def _exp_series(degree: int) -> list[float]:
    """Return the coefficients, lowest first, of a polynomial that approximates eˣ within ±(ln 2)/2.

    This is Chebyshev economisation: the terms of Taylor's series above `degree` are replaced by the
    polynomial of that degree which is closest to them on the interval.
    """
    taylor = [1 / math.factorial(i) for i in range(2 * degree)]
    tail = Polynomial([0] * (degree + 1) + taylor[degree + 1 :])
    economized = (
        tail.convert([-math.log(2) / 2, math.log(2) / 2], Chebyshev).cutdeg(degree).convert(kind=Polynomial)
    )
    return [float(term) + more for term, more in zip(economized.coef, taylor, strict=False)]


def _reduced(builder: Any, bits: _Bits, x: Any) -> tuple[Any, Any]:
    """Emit the range reduction for a vectorised eˣ = 2ⁿ eʳ, and return 2ⁿ and r, with |r| ≤ (ln 2)/2."""
    # Adding this rounds to an integer and leaves n + bias in the lowest bits.
    rounder = bits.real(1.5 * 2.0**bits.mantissa + bits.bias)
    shifted = bits.multiply_add(x, bits.real(1 / math.log(2)), rounder)
    remainder = bits.multiply_add(builder.fsub(shifted, rounder), bits.real(-math.log(2)), x)
    power = builder.shl(builder.bitcast(shifted, bits.integers), bits.integer(bits.mantissa))
    return builder.bitcast(power, x.type), remainder


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """Return eˣ in each lane. The result is valid only for |x| < 87."""

    def emit(builder: Any, vector: Vector, x: Any) -> Any:
        bits = _Bits(builder, vector)
        power, remainder = _reduced(builder, bits, x)
        return builder.fmul(bits.polynomial(remainder, _exp_series(6 if bits.single else 10)), power)

    return _lanewise(emit, x)


@intrinsic
def expm1(_: Any, x: Any) -> Any:
    """Return eˣ − 1 in each lane, without losing precision near zero."""

    def emit(builder: Any, vector: Vector, x: Any) -> Any:
        bits = _Bits(builder, vector)
        power, remainder = _reduced(builder, bits, x)
        series = bits.polynomial(remainder, _exp_series(6 if bits.single else 10)[1:])
        return bits.multiply_add(builder.fmul(remainder, power), series, builder.fsub(power, bits.real(1)))

    return _lanewise(emit, x)


def _log(builder: Any, vector: Vector, x: Any, excess: Any = None) -> Any:
    """Emit ln x = n ln 2 + 2 artanh((f − 1)/(f + 1)), where x = 2ⁿ f and f is near 1.

    `excess`, if given, is x − 1 before x was rounded. It takes the place of f − 1 where n is zero.
    """
    bits = _Bits(builder, vector)
    raw = builder.bitcast(x, bits.integers)
    shift = bits.integer(bits.mantissa)
    one, root, whole = (
        builder.bitcast(bits.real(value), bits.integers) for value in (1, 0.5**0.5, 2.0**bits.mantissa)
    )
    # AVX2 can neither shift a signed 64-bit integer nor convert one, so n keeps its bias until it is a float.
    biased = builder.lshr(builder.add(raw, builder.sub(one, root)), shift)
    n = builder.fsub(
        builder.bitcast(builder.or_(biased, whole), x.type), bits.real(2.0**bits.mantissa + bits.bias)
    )
    f = builder.bitcast(builder.sub(builder.add(raw, one), builder.shl(biased, shift)), x.type)
    above = builder.fsub(f, bits.real(1))
    if excess is not None:
        above = builder.select(builder.fcmp_ordered("==", n, bits.real(0)), excess, above)
    s = builder.fdiv(above, builder.fadd(f, bits.real(1)))
    series = bits.polynomial(builder.fmul(s, s), [2 / (2 * i + 1) for i in range(5 if bits.single else 11)])
    return bits.multiply_add(n, bits.real(math.log(2)), builder.fmul(s, series))


@intrinsic
def log(_: Any, x: Any) -> Any:
    """Return ln x in each lane. x must be positive, and must not be a denormal number."""
    return _lanewise(_log, x)


@intrinsic
def log1p(_: Any, x: Any) -> Any:
    """Return ln(1 + x) in each lane, without losing precision near zero."""
    return _lanewise(
        lambda builder, vector, x: _log(builder, vector, builder.fadd(x, _Bits(builder, vector).real(1)), x),
        x,
    )
