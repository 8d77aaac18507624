"""Explicit vectors of `LANES` floats for Numba kernels.

LLVM lowers them to whatever the CPU has (AVX-512, AVX2, NEON), so speed does not hang on the
auto-vectoriser, and infinities keep their meaning because `fastmath` is not needed.

Inside an `njit` function, vectors take `+ - * /`, unary minus and comparisons, with each other or
with a scalar, which is cast to the vector's type. A comparison gives a mask, for `where`,
`any_lane`, `&` and `|`. Memory is addressed by a flat element index from the start of a
C-contiguous array of any rank, with no bounds check and no need for alignment.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hmmtorch.ops.cpu_backend.simd_math import call_llvm, emit_exp, emit_log

LANES = 16

_INT32 = ir.IntType(32)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040


class Vector(types.Type):
    """The Numba type of `LANES` values: float32, float64, or boolean for a mask."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _common_type(*operands: Any) -> Vector | None:
    vectors = {operand for operand in operands if isinstance(operand, Vector)}
    numeric = all(isinstance(operand, (Vector, types.Number)) for operand in operands)
    return vectors.pop() if numeric and len(vectors) == 1 else None


def _as_vectors(context: Any, builder: Any, values: Any, kinds: Any, vector: Any) -> list[Any]:
    return [
        value if isinstance(kind, Vector) else _broadcast(builder, context.cast(builder, value, kind, vector.dtype))
        for value, kind in zip(values, kinds, strict=True)
    ]


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Signature and code generator of `emit(builder, *vectors)`, with scalars broadcast."""
    vector = _common_type(*operands)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, values, signature.args, vector))

    return None if vector is None else (vector(*operands), generate)


def _define_operator(functions: list[Any], emit: Callable[..., Any], mask: bool = False) -> None:
    def result_type(left: Any, right: Any) -> Vector | None:
        vector = _common_type(left, right)
        return Vector(types.boolean) if mask and vector is not None else vector

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _common_type(*signature.args)
        return emit(builder, *_as_vectors(context, builder, values, signature.args, vector))

    for function in functions:
        type_callable(function)(lambda context: result_type)
        for pair in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
            lower_builtin(function, *pair)(generate)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_define_operator([operator.add, operator.iadd], ir.IRBuilder.fadd)
_define_operator([operator.sub, operator.isub], ir.IRBuilder.fsub)
_define_operator([operator.mul, operator.imul], ir.IRBuilder.fmul)
_define_operator([operator.truediv, operator.itruediv], ir.IRBuilder.fdiv)
_define_operator([operator.and_, operator.iand], ir.IRBuilder.and_)
_define_operator([operator.or_, operator.ior], ir.IRBuilder.or_)
_define_operator([operator.lt], _comparison("<"), mask=True)
_define_operator([operator.le], _comparison("<="), mask=True)
_define_operator([operator.gt], _comparison(">"), mask=True)
_define_operator([operator.ge], _comparison(">="), mask=True)
type_callable(operator.neg)(lambda context: lambda value: _common_type(value))
lower_builtin(operator.neg, Vector)(lambda context, builder, _, values: builder.fneg(values[0]))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Pointer to the vector at `(array, index)`, the first two arguments."""
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, values[0]).data
    element = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
    vector = ir.VectorType(context.get_data_type(array.dtype), LANES)
    return builder.bitcast(element, vector.as_pointer())


def _first_lanes(context: Any, builder: Any, count: Any, kind: Any) -> Any:
    count = _broadcast(builder, context.cast(builder, count, kind, types.int32))
    return builder.icmp_signed("<", ir.Constant(count.type, list(range(LANES))), count)


def _convert(builder: Any, value: Any, target: Any) -> Any:
    if value.type == target:
        return value
    widen = isinstance(target.element, ir.DoubleType)
    return builder.fpext(value, target) if widen else builder.fptrunc(value, target)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _reduction(combine: Callable[..., Any], vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        while (half := value.type.count // 2) > 0:
            low, high = (
                ir.Constant(ir.VectorType(_INT32, half), list(range(start, start + half))) for start in (0, half)
            )
            halves = (builder.shuffle_vector(value, value, lanes) for lanes in (low, high))
            value = combine(builder, *halves)
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), generate


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """`array.flat[index : index + LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=1)

    return Vector(array.dtype)(array, index), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array.flat[index : index + LANES] = vector`, converted to the array's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target = context.get_value_type(Vector(array.dtype))
        address = _address(context, builder, signature, values)
        builder.store(_convert(builder, values[2], target), address, align=1)

    return types.void(array, index, vector), generate


@intrinsic
def load_first(typer: Any, array: Any, index: Any, count: Any) -> Any:
    """Like `load`, but touches only the first `count` elements; the other lanes are 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = ir.Constant(context.get_value_type(signature.return_type), None)
        mask = _first_lanes(context, builder, values[2], count)
        operands = [_address(context, builder, signature, values), _INT32(1), mask, zeros]
        return call_llvm(builder, "masked.load", zeros.type, operands, suffix=".p0")

    return Vector(array.dtype)(array, index, count), generate


@intrinsic
def store_first(typer: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    """Like `store`, but touches only the first `count` elements."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _convert(builder, values[2], context.get_value_type(Vector(array.dtype)))
        mask = _first_lanes(context, builder, values[3], count)
        operands = [value, _address(context, builder, signature, values), _INT32(1), mask]
        call_llvm(builder, "masked.store", value.type, operands, ".p0", ir.VoidType())

    return types.void(array, index, vector, count), generate


@intrinsic
def gather(typer: Any, array: Any, base: Any, indices: Any, index: Any) -> Any:
    """`array.flat[base + indices.flat[index : index + LANES]]`, for signed integer `indices`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        data = builder.gep(data, [context.cast(builder, values[1], base, types.intp)])
        table = context.make_array(indices)(context, builder, values[2]).data
        table = builder.gep(table, [context.cast(builder, values[3], index, types.intp)])
        result = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for lane in map(_INT32, range(LANES)):
            element = builder.gep(data, [builder.load(builder.gep(table, [lane]))])
            result = builder.insert_element(result, builder.load(element), lane)
        return result

    return Vector(array.dtype)(array, base, indices, index), generate


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    """A float32 or float64 scalar in every lane."""
    return Vector(value)(value), lambda context, builder, _, values: _broadcast(builder, values[0])


@intrinsic
def cast(typer: Any, value: Any, like: Any) -> Any:
    """A vector or scalar as a vector with the element type of `like`, an array or a vector."""
    vector = Vector(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (lanes,) = _as_vectors(context, builder, values[:1], [value], vector)
        return _convert(builder, lanes, context.get_value_type(vector))

    return vector(value, like), generate


@intrinsic
def lane(typer: Any, vector: Any, index: Any) -> Any:
    """One element of a vector."""
    return vector.dtype(vector, index), lambda _, builder, __, args: builder.extract_element(*args)


@intrinsic
def where(typer: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where the mask is set, else `other`; one of the two may be a scalar."""
    vector: Any = _common_type(chosen, other)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        options = _as_vectors(context, builder, values[1:], [chosen, other], vector)
        return builder.select(values[0], *options)

    return vector(mask, chosen, other), generate


@intrinsic
def any_lane(typer: Any, mask: Any) -> Any:
    """Whether the mask is set in any lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate


@intrinsic
def first_lane(typer: Any, mask: Any) -> Any:
    """The first lane in which the mask is set, or `LANES` if there is none."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.zext(builder.cttz(bits, cgutils.false_bit), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the CPU can."""
    return _lanewise(lambda builder, *x: call_llvm(builder, "fmuladd", x[0].type, x), a, b, c)


@intrinsic
def maximum(typer: Any, a: Any, b: Any) -> Any:
    """The larger in each lane; `b` where either is NaN."""
    return _lanewise(_larger, a, b)


@intrinsic
def minimum(typer: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane; `b` where either is NaN."""
    return _lanewise(_smaller, a, b)


@intrinsic
def sqrt(typer: Any, vector: Any) -> Any:
    """The square root of each lane."""
    return _lanewise(lambda builder, x: call_llvm(builder, "sqrt", x.type, [x]), vector)


@intrinsic
def exp(typer: Any, vector: Any) -> Any:
    """`e ** x` within 3 ulp; 0 below -87 (float64: -708), and inf above 88 (709)."""
    return _lanewise(emit_exp, vector)


@intrinsic
def log(typer: Any, vector: Any) -> Any:
    """The natural log of finite lanes within 3 ulp; -inf for anything below the least normal."""
    return _lanewise(emit_log, vector)


@intrinsic
def reduce_sum(typer: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _reduction(ir.IRBuilder.fadd, vector)


@intrinsic
def reduce_max(typer: Any, vector: Any) -> Any:
    """The largest lane."""
    return _reduction(_larger, vector)


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, value)
    kind = ir.FunctionType(ir.VoidType(), [slot.type])
    name = f"llvm.x86.sse.{instruction}"
    builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [slot])
    return builder.load(slot)


@intrinsic
def flush_denormals(typer: Any) -> Any:
    """Make this thread treat denormals, which are slow on x86, as 0. Returns the old mode."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _IS_X86:
            return _INT32(0)
        mode = _control_register(builder, "stmxcsr", _INT32(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, _INT32(_FLUSH_TO_ZERO)))
        return mode

    return types.int32(), generate


@intrinsic
def restore_denormals(typer: Any, mode: Any) -> Any:
    """Put back the mode that `flush_denormals` returned."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", values[0])

    return types.void(types.int32), generate
