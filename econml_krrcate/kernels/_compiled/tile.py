"""A Numba type for a tile of a kernel matrix, small enough to live in vector registers.

Numba's own vectoriser keeps partial sums in memory, and uses half the width of AVX-512. A tile is
one LLVM vector, which LLVM cuts to the registers of whatever processor it compiles for. In compiled
code, tiles and numbers mix under ``+``, ``-`` and ``*``. No access is checked against bounds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

_intrinsic: Callable[..., Any] = intrinsic  # its stubs miss that the first argument is dropped

WIDTH = 16
# Rows are packed in strips of this many, which is a whole number of tiles on any processor.
STRIP = 4


def _height() -> int:
    """A tile should fill eight registers: enough to hide latency, and few enough not to spill."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return STRIP if "+avx512f" in features.split(",") else STRIP // 2


HEIGHT = _height()
_SIZE = HEIGHT * WIDTH
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR, _ROW = ir.VectorType(_DOUBLE, _SIZE), ir.VectorType(_DOUBLE, WIDTH)


class _Tile(types.Type):
    def __init__(self) -> None:
        super().__init__("krrcate_tile")


_TILE = _Tile()
register_model(_Tile)(lambda manager, tile: models.PrimitiveModel(manager, tile, _VECTOR))


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, order)


def _as_tile(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _TILE:
        return value
    number = context.cast(builder, value, kind, types.float64)
    single = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
    return _pick(builder, single, [0] * _SIZE)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Point ``offset`` numbers into a C-ordered array of doubles."""
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError(f"Tiles need C-ordered double arrays, not {kind}.")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typer(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_as_tile(context, builder, *pair) for pair in pairs))

        return _TILE(left, right), generate

    return intrinsic(typer)


def _unary(name: str) -> Any:
    def typer(typing: Any, tile: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(_VECTOR, [_VECTOR])
            function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{_SIZE}f64")
            return builder.call(function, values)

        return _TILE(_TILE), generate

    return intrinsic(typer)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _TILE in (a, b) else None)


def _scale(builder: Any, tile: Any, exponent: Any) -> Any:
    integers = ir.VectorType(ir.IntType(64), _SIZE)
    shifted = builder.shl(builder.bitcast(exponent, integers), ir.Constant(integers, [52] * _SIZE))
    return builder.fmul(tile, builder.bitcast(shifted, _VECTOR), flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
magnitude, root = _unary("fabs"), _unary("sqrt")
# Both let a NaN in the tile through.
at_most = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
at_least = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
# Adding this rounds a number to an integer k, and leaves the exponent field of 2^k in the low bits.
ROUNDER = 1.5 * 2**52 + 1023
times_power_of_two = _binary(_scale)  # (tile, k + ROUNDER) gives tile * 2^k


@_intrinsic
def filled(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_tile(context, builder, values[0], number)

    return _TILE(number), generate


def _loader(count: int, lanes: list[int]) -> Any:
    def typer(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start = _address(context, builder, array, *values)
            pointer = builder.bitcast(start, ir.VectorType(_DOUBLE, count).as_pointer())
            return _pick(builder, builder.load(pointer, align=8), lanes)

        return _TILE(array, types.intp), generate

    return intrinsic(typer)


# (array, offset) gives a tile with one number for each of its rows, or for each of its columns.
down = _loader(HEIGHT, [lane // WIDTH for lane in range(_SIZE)])
across = _loader(WIDTH, [lane % WIDTH for lane in range(_SIZE)])


@_intrinsic
def store(typing: Any, array: Any, offset: Any, stride: Any, tile: Any) -> Any:
    """Write a whole tile, with its rows ``stride`` numbers apart."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = _address(context, builder, array, *values[:2])
        for row in range(HEIGHT):
            lanes = _pick(builder, values[3], list(range(row * WIDTH, (row + 1) * WIDTH)))
            builder.store(lanes, builder.bitcast(start, _ROW.as_pointer()), align=8)
            start = builder.gep(start, [values[2]])

    return types.void(array, types.intp, types.intp, _TILE), generate
