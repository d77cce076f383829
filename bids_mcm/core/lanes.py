"""A numba type for sixteen float32 values that move as one, so kernels read like scalar formulas.

LLVM maps the vector onto whatever the CPU has: one AVX-512 register, two of AVX2, four of NEON.
No operation mixes lanes, which is why a voxel's result cannot depend on its companions.

``Lanes`` is the vector, ``Mask`` the result of comparing two, and ``Rows`` a pointer to vectors:
``rows[i]`` is a vector, ``rows[i, lane]`` one number, and ``rows + i`` points further on.
These exist in compiled code only.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16

Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127


class LanesType(types.Type):
    llvm = _FLOATS


class MaskType(types.Type):
    llvm = _FLAGS


class RowsType(types.Type):
    llvm = _FLOATS.as_pointer()


lanes_type = LanesType("Lanes")
mask_type = MaskType("Mask")
rows_type = RowsType("Rows")


@register_model(LanesType)
@register_model(MaskType)
@register_model(RowsType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Copy a number into every lane; pass anything else through."""
    if not isinstance(kind, types.Number):
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS([0] * WIDTH))


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define(function: Any, kinds: tuple[Any, ...], result: Any, generate: Any) -> None:
    """Teach numba one form of an operator. Direct lowering compiles far faster than overloads."""

    def match(*given: Any) -> Any:
        return result if all(map(isinstance, given, kinds)) else None

    typers = {1: lambda a: match(a), 2: lambda a, b: match(a, b), 3: lambda a, b, c: match(a, b, c)}
    type_callable(function)(lambda context: typers[len(kinds)])
    lower_builtin(function, *kinds)(generate)


def _llvm_call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        shape = ir.FunctionType(_FLOATS, [_FLOATS])
        full_name = f"llvm.{name}.v{WIDTH}f32"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, full_name), [value]
        )

    return emit


def _instruction(name: str, **options: Any) -> Any:
    return _on_vectors(lambda builder, *values: getattr(builder, name)(*values, **options))


def _comparison(symbol: str) -> Any:
    return _on_vectors(lambda builder, a, b: builder.fcmp_ordered(symbol, a, b))


def _address(builder: Any, rows: Any, index: Any) -> Any:
    if isinstance(index.type, ir.IntType):
        return builder.gep(rows, [index])
    row, lane = cgutils.unpack_tuple(builder, index)
    return builder.gep(
        builder.bitcast(builder.gep(rows, [row]), ir.FloatType().as_pointer()), [lane]
    )


def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _address(builder, *values)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(builder, *values), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    rows, index, value = values
    if isinstance(index.type, ir.IntType):
        value = _as_vector(context, builder, value, signature.args[2])
    else:
        value = context.cast(builder, value, signature.args[2], types.float32)
    builder.store(value, _address(builder, rows, index), align=4)
    return context.get_dummy_value()


def _define_operators() -> None:
    mixed = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    arithmetic = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
    for kinds, (name, instruction), prefix in product(mixed, arithmetic.items(), ("", "i")):
        generate = _instruction(instruction, flags=("contract",))
        _define(getattr(operator, prefix + name), kinds, lanes_type, generate)
    for kinds, (name, symbol) in product(
        mixed, {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()
    ):
        _define(getattr(operator, name), kinds, mask_type, _comparison(symbol))
    _define(operator.neg, (LanesType,), lanes_type, _instruction("fneg"))
    _define(abs, (LanesType,), lanes_type, _on_vectors(_llvm_call("fabs")))
    _define(operator.and_, (MaskType, MaskType), mask_type, _instruction("and_"))
    _define(operator.or_, (MaskType, MaskType), mask_type, _instruction("or_"))
    _define(operator.invert, (MaskType,), mask_type, _instruction("not_"))
    _define(operator.add, (RowsType, types.Integer), rows_type, _offset)
    _define(operator.getitem, (RowsType, types.Integer), lanes_type, _load)
    _define(operator.getitem, (RowsType, types.BaseTuple), types.float32, _load)
    _define(operator.setitem, (RowsType, types.Integer, LanesType), types.none, _store)
    _define(operator.setitem, (RowsType, types.Integer, types.Number), types.none, _store)
    _define(operator.setitem, (RowsType, types.BaseTuple, types.Number), types.none, _store)


_define_operators()


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return lanes_type(number), _on_vectors(lambda builder, value: value)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return lanes_type(mask, chosen, otherwise), _instruction("select")


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller value; ``b`` where either is NaN."""
    emit = _on_vectors(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))
    return lanes_type(a, b), emit


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger value; ``b`` where either is NaN."""
    emit = _on_vectors(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
    return lanes_type(a, b), emit


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    return lanes_type(value), _on_vectors(_llvm_call("sqrt"))


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    return lanes_type(value), _on_vectors(_llvm_call("floor"))


@intrinsic
def nearest(typing: Any, value: Any) -> Any:
    return lanes_type(value), _on_vectors(_llvm_call("rint"))


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """2**exponent for whole exponents within float32's range."""

    def emit(builder: Any, value: Any) -> Any:
        biased = builder.add(builder.fptosi(value, _INTEGERS), _INTEGERS([_EXPONENT_BIAS] * WIDTH))
        return builder.bitcast(builder.shl(biased, _INTEGERS([_MANTISSA_BITS] * WIDTH)), _FLOATS)

    return lanes_type(exponent), _on_vectors(emit)


@intrinsic
def binary_exponent(typing: Any, value: Any) -> Any:
    """floor(log2(value)) for positive values."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * WIDTH))
        return builder.sitofp(builder.sub(biased, _INTEGERS([_EXPONENT_BIAS] * WIDTH)), _FLOATS)

    return lanes_type(value), _on_vectors(emit)


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """The mask as an integer, lane 0 in the lowest bit."""

    def emit(builder: Any, flags: Any) -> Any:
        return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), _on_vectors(emit)


@intrinsic
def as_rows(typing: Any, array: Any) -> Any:
    """Point at a contiguous float32 array. The kernel's caller must keep the array alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, RowsType.llvm)

    return rows_type(array), generate


@intrinsic(prefer_literal=True)
def stack_rows(typing: Any, count: Any) -> Any:
    """A constant number of uninitialised vectors that live until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(_FLOATS, size=count.literal_value)

    return rows_type(count), generate
