"""The numba types of `core.lanes`, and the instructions of their arithmetic."""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bids_mcm.core import lanes
from bids_mcm.core.lanes import WIDTH

POINTER = ir.PointerType()
FLOAT = ir.FloatType()
_FLOATS = ir.VectorType(FLOAT, WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127


class LanesType(types.Type):
    """Numba's type for a SIMD vector with one float in each lane."""

    llvm = _FLOATS


class MaskType(types.Type):
    """Numba's type for a SIMD vector with one boolean in each lane."""

    llvm = _FLAGS


class RowsType(types.Type):
    """Numba's type for a pointer to rows of lanes."""

    # numba cannot yet keep an opaque pointer in a variable, so this is its own plain pointer.
    llvm = cgutils.voidptr_t


lanes_type = LanesType("Lanes")
mask_type = MaskType("Mask")
rows_type = RowsType("Rows")


@register_model(LanesType)
@register_model(MaskType)
@register_model(RowsType)
class _Model(models.PrimitiveModel):
    """Tells numba which LLVM type represents a SIMD vector, a SIMD mask or a pointer to vectors."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Emit LLVM code that broadcasts a number to a SIMD vector.

    Any other value is passed through.
    """
    if not isinstance(kind, types.Number):
        return value
    return _broadcast(builder, context.cast(builder, value, kind, types.float32))


def _broadcast(builder: Any, number: Any) -> Any:
    """Emit LLVM code that copies one number into every lane of a SIMD vector."""
    empty = ir.VectorType(number.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS([0] * WIDTH))


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `emit` into a numba code generator whose scalar arguments are first broadcast to
    vectors.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def define(function: Any, kinds: tuple[Any, ...], result: Any, generate: Any) -> None:
    """Register with numba how to compile `function` for arguments of these `kinds`.

    `result` is its return type, and `generate` emits its LLVM code. This compiles far faster than
    numba's overloads.
    """

    def match(*given: Any) -> Any:
        return result if all(map(isinstance, given, kinds)) else None

    # numba reads the number of arguments from the typer's signature.
    typers = {
        1: lambda a: match(a),
        2: lambda a, b: match(a, b),
        3: lambda a, b, c: match(a, b, c),
        4: lambda a, b, c, d: match(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[len(kinds)])
    lower_builtin(function, *kinds)(generate)


def _call_intrinsic(builder: Any, name: str, arguments: list[Any]) -> Any:
    """Call one of LLVM's own functions that returns a vector of floats."""
    function_type = ir.FunctionType(_FLOATS, [each.type for each in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, arguments)


def _llvm_call(name: str) -> Callable[..., Any]:
    """Return an emitter that applies the named LLVM intrinsic, such as "sqrt", to a SIMD vector."""
    return lambda builder, value: _call_intrinsic(builder, f"llvm.{name}.v{WIDTH}f32", [value])


def _instruction(name: str, **options: Any) -> Any:
    """Return a numba code generator for the named LLVM instruction, such as "fadd", on SIMD
    vectors.
    """
    return _on_vectors(lambda builder, *values: getattr(builder, name)(*values, **options))


def _comparison(symbol: str) -> Any:
    """Return a numba code generator that compares two SIMD vectors lane by lane, as with "<"."""
    return _on_vectors(lambda builder, a, b: builder.fcmp_ordered(symbol, a, b))


def advance(builder: Any, pointer: Any, count: Any, item: Any) -> Any:
    """Emit LLVM code for the address `count` items beyond `pointer`, as an untyped pointer."""
    address = builder.gep(pointer, [count], source_etype=item)
    address.type = POINTER
    return address


def _address(builder: Any, rows: Any, index: Any) -> Any:
    """Emit LLVM code for the address of the SIMD vector `rows[row]`, or of `rows[row, lane]`."""
    if isinstance(index.type, ir.IntType):
        return advance(builder, rows, index, _FLOATS)
    row, lane = cgutils.unpack_tuple(builder, index)
    return advance(builder, _address(builder, rows, row), lane, FLOAT)


def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code for `rows + i`, a pointer i SIMD vectors further on."""
    return _address(builder, *values)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code that reads the SIMD vector `rows[row]`, or the number `rows[row, lane]`."""
    loaded = context.get_value_type(signature.return_type)
    return builder.load(_address(builder, *values), align=4, typ=loaded)


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code that reads, in each SIMD lane, its own entry (row, column) of a
    float32 table.
    """
    table, width, row, column = values
    width = context.cast(builder, width, signature.args[1], types.int32)
    row_start = builder.mul(builder.fptosi(row, _INTEGERS), _broadcast(builder, width))
    index = builder.add(row_start, builder.fptosi(column, _INTEGERS))
    addresses = builder.gep(table, [index], source_etype=FLOAT)
    # llvmlite does not know that a vector of indices gives a vector of pointers.
    addresses.type = ir.VectorType(POINTER, WIDTH)
    alignment, every_lane = ir.IntType(32)(4), _FLAGS([1] * WIDTH)
    arguments = [addresses, alignment, every_lane, _FLOATS(ir.Undefined)]
    return _call_intrinsic(builder, f"llvm.masked.gather.v{WIDTH}f32.v{WIDTH}p0", arguments)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code that writes the SIMD vector `rows[row]`, or the number `rows[row, lane]`."""
    rows, index, value = values
    if isinstance(index.type, ir.IntType):
        value = _as_vector(context, builder, value, signature.args[2])
    else:
        value = context.cast(builder, value, signature.args[2], types.float32)
    builder.store(value, _address(builder, rows, index), align=4)
    return context.get_dummy_value()


def _define_operators() -> None:
    """Tell numba how to compile arithmetic, comparisons and indexing on SIMD vectors."""
    mixed = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    arithmetic = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
    for kinds, (name, instruction), prefix in product(mixed, arithmetic.items(), ("", "i")):
        generate = _instruction(instruction, flags=("contract",))
        define(getattr(operator, prefix + name), kinds, lanes_type, generate)
    for kinds, (name, symbol) in product(
        mixed, {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()
    ):
        define(getattr(operator, name), kinds, mask_type, _comparison(symbol))
    define(operator.neg, (LanesType,), lanes_type, _instruction("fneg"))
    define(abs, (LanesType,), lanes_type, _on_vectors(_llvm_call("fabs")))
    define(operator.and_, (MaskType, MaskType), mask_type, _instruction("and_"))
    define(operator.or_, (MaskType, MaskType), mask_type, _instruction("or_"))
    define(operator.invert, (MaskType,), mask_type, _instruction("not_"))
    define(operator.add, (RowsType, types.Integer), rows_type, _offset)
    define(operator.getitem, (RowsType, types.Integer), lanes_type, _load)
    define(operator.getitem, (RowsType, types.BaseTuple), types.float32, _load)
    define(operator.setitem, (RowsType, types.Integer, LanesType), types.none, _store)
    define(operator.setitem, (RowsType, types.Integer, types.Number), types.none, _store)
    define(operator.setitem, (RowsType, types.BaseTuple, types.Number), types.none, _store)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    """Emit LLVM code for the lane-wise minimum of two SIMD vectors, which is `b` where either is
    NaN.
    """
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    """Emit LLVM code for the lane-wise maximum of two SIMD vectors, which is `b` where either is
    NaN.
    """
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _power_of_two(builder: Any, value: Any) -> Any:
    """Emit LLVM code for 2**value in each SIMD lane, by writing a float32's exponent bits."""
    biased = builder.add(builder.fptosi(value, _INTEGERS), _INTEGERS([_EXPONENT_BIAS] * WIDTH))
    return builder.bitcast(builder.shl(biased, _INTEGERS([_MANTISSA_BITS] * WIDTH)), _FLOATS)


def _binary_exponent(builder: Any, value: Any) -> Any:
    """Emit LLVM code for floor(log2(value)) in each SIMD lane, by reading a float32's exponent
    bits.
    """
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * WIDTH))
    return builder.sitofp(builder.sub(biased, _INTEGERS([_EXPONENT_BIAS] * WIDTH)), _FLOATS)


def _bits(builder: Any, mask: Any) -> Any:
    """Emit LLVM code that packs a SIMD mask into an integer, with one bit for each lane."""
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


def define_all() -> None:
    """Tell Numba how to compile the operators and functions on lanes."""
    _define_operators()
    of_one = {
        lanes.splat: lambda builder, value: value,
        lanes.sqrt: _llvm_call("sqrt"),
        lanes.floor: _llvm_call("floor"),
        lanes.nearest: _llvm_call("rint"),
        lanes.power_of_two: _power_of_two,
        lanes.binary_exponent: _binary_exponent,
    }
    either = types.Type  # lanes, or a number
    for function, emit in of_one.items():
        define(function, (either,), lanes_type, _on_vectors(emit))
    define(lanes.minimum, (either, either), lanes_type, _on_vectors(_smaller))
    define(lanes.maximum, (either, either), lanes_type, _on_vectors(_larger))
    define(lanes.where, (MaskType, either, either), lanes_type, _instruction("select"))
    define(lanes.gather, (RowsType, types.Integer, LanesType, LanesType), lanes_type, _gather)
    define(lanes.bits, (MaskType,), types.int64, _on_vectors(_bits))
