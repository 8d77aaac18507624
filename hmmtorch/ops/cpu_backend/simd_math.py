"""LLVM code for exp and log over a vector of floats, inlined so that no libm call splits it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils


class _Format(NamedTuple):
    bits: int
    mantissa_bits: int
    exponent_bias: int
    exp_range: tuple[float, float]
    exp_terms: int
    log_terms: int


_SINGLE = _Format(32, 23, 127, (-87.0, 88.0), exp_terms=8, log_terms=5)
_DOUBLE = _Format(64, 52, 1023, (-708.0, 709.0), exp_terms=14, log_terms=11)
# ln 2 in two parts. The first has few bits, so its product with an exponent is exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = -2.1219444005469058277e-4


def _format(vector_type: Any) -> _Format:
    return _DOUBLE if isinstance(vector_type.element, ir.DoubleType) else _SINGLE


def _constant(vector_type: Any, value: float) -> Any:
    return ir.Constant(vector_type, [value] * vector_type.count)


def call_llvm(
    builder: Any,
    name: str,
    vector_type: Any,
    operands: Sequence[Any],
    suffix: str = "",
    result: Any = None,
) -> Any:
    """Call the LLVM intrinsic `name` for `vector_type`, which is also the default result type."""
    full_name = f"llvm.{name}.v{vector_type.count}f{_format(vector_type).bits}{suffix}"
    kind = ir.FunctionType(vector_type if result is None else result, [x.type for x in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), operands)


def _fma(builder: Any, x: Any, factor: Any, term: Any) -> Any:
    operands = [_constant(x.type, v) if isinstance(v, float) else v for v in (x, factor, term)]
    return call_llvm(builder, "fmuladd", x.type, operands)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[Any]) -> Any:
    """Estrin's scheme: a recursion over frames waits on latency, and Horner's is twice as long."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [_fma(builder, x, coefficients[i + 1], coefficients[i]) for i in range(0, len(coefficients) - 1, 2)]
    return _polynomial(builder, builder.fmul(x, x), [*pairs, *coefficients[2 * len(pairs) :]])


def emit_exp(builder: Any, x: Any) -> Any:
    """`2**n * exp(r)`, where `x = n ln 2 + r` and exp(r) is a Taylor series."""
    form = _format(x.type)
    integers = ir.VectorType(ir.IntType(form.bits), x.type.count)
    # Adding this rounds to an integer and leaves the biased exponent in the lowest bits.
    rounder = 1.5 * 2**form.mantissa_bits + form.exponent_bias
    shifted = _fma(builder, x, 1 / math.log(2), rounder)
    n = builder.fsub(shifted, _constant(x.type, rounder))
    r = _fma(builder, n, -_LN2_LOW, _fma(builder, n, -_LN2_HIGH, x))
    series = _polynomial(builder, r, [1 / math.factorial(k) for k in range(form.exp_terms)])
    power = builder.shl(builder.bitcast(shifted, integers), _constant(integers, form.mantissa_bits))
    result = builder.fmul(series, builder.bitcast(power, x.type))
    for symbol, limit, value in zip("<>", form.exp_range, (0.0, math.inf), strict=True):
        outside = builder.fcmp_ordered(symbol, x, _constant(x.type, limit))
        result = builder.select(outside, _constant(x.type, value), result)
    return result


def emit_log(builder: Any, x: Any) -> Any:
    """`n ln 2 + 2 atanh((m - 1) / (m + 1))`, where `x = 2**n * m` and m is near 1."""
    form = _format(x.type)
    integers = ir.VectorType(ir.IntType(form.bits), x.type.count)
    shift = _constant(integers, form.mantissa_bits)
    bits = builder.bitcast(x, integers)
    root_half = builder.bitcast(_constant(x.type, math.sqrt(0.5)), integers)
    n = builder.ashr(builder.sub(bits, root_half), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(n, shift)), x.type)
    one = _constant(x.type, 1.0)
    z = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    coefficients = [2 / (2 * k + 1) for k in range(form.log_terms)]
    series = _polynomial(builder, builder.fmul(z, z), coefficients)
    # Only AVX-512 converts 64-bit integers as a vector.
    exponent = builder.sitofp(builder.trunc(n, ir.VectorType(ir.IntType(32), x.type.count)), x.type)
    result = _fma(builder, z, series, builder.fmul(exponent, _constant(x.type, math.log(2))))
    tiny = builder.fcmp_ordered("<", x, _constant(x.type, 2.0 ** (1 - form.exponent_bias)))
    return builder.select(tiny, _constant(x.type, -math.inf), result)
