"""Tell numba how to compile the functions of `core.lanes` that address or allocate memory."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from bids_mcm.core import lanes
from bids_mcm.core.native.vectors import (
    FLOAT,
    POINTER,
    LanesType,
    RowsType,
    advance,
    define,
    rows_type,
)


def define_all() -> None:
    """Tell Numba how to compile the functions of `lanes` that address or allocate memory."""
    define(lanes.as_rows, (types.Array,), rows_type, _as_rows)
    define(lanes.rows_from, (types.Array, types.Integer), rows_type, _as_rows)
    define(lanes.stack_rows, (types.IntegerLiteral,), rows_type, _stack_rows)
    define(lanes.call_at, (types.Integer, types.BaseTuple), types.none, _call_at)
    type_callable(lanes.stack_array)(lambda context: _type_of_stack_array)
    lower_builtin(lanes.stack_array, types.BaseTuple, types.NumberClass)(_stack_array)


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: Sequence[Any]) -> Any:
    """Emit LLVM code for a numba array in C order that views existing memory at `data`."""
    item = context.get_data_type(kind.dtype)
    item_size = context.get_constant(types.intp, context.get_abi_sizeof(item))
    strides = [reduce(builder.mul, shape[axis + 1 :], item_size) for axis in range(len(shape))]
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None
    )
    return array._getvalue()


def _as_rows(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code that views an array, from an optional offset on, as a pointer to
    SIMD vectors.
    """
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    start = advance(builder, data, values[1], FLOAT) if len(values) > 1 else data
    return builder.bitcast(start, RowsType.llvm)


def _stack_rows(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code that allocates a constant number of SIMD vectors on the stack."""
    with builder.goto_entry_block():
        vectors = builder.alloca(LanesType.llvm, size=signature.args[0].literal_value)
        return builder.bitcast(vectors, RowsType.llvm)


def _type_of_stack_array(shape: Any, dtype: Any) -> Any:
    """Return the numba type of the array that `lanes.stack_array` allocates."""
    return types.Array(dtype.instance_type, len(shape), "C")


def _stack_array(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code that allocates an array of zeros on the stack."""
    lengths = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
    shape = [context.cast(builder, length, kind, types.intp) for length, kind in lengths]
    size = reduce(builder.mul, shape)
    item = context.get_data_type(signature.return_type.dtype)
    data = builder.alloca(item, size=size)
    cgutils.memset(builder, data, builder.mul(size, size.type(context.get_abi_sizeof(item))), 0)
    return array_at(context, builder, signature.return_type, data, shape)


class _FunctionPointer(ir.Value):
    """A pointer with the type of its function, which llvmlite needs in order to call it."""

    def __init__(self, pointer: Any, function_type: Any) -> None:
        self.type = pointer.type
        self.get_reference = pointer.get_reference
        self.function_type = function_type


def _call_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit LLVM code that calls the numba-compiled function at an integer address."""
    arguments = cgutils.unpack_tuple(builder, values[1])
    kinds = signature.args[1].types
    function_type = context.call_conv.get_function_type(types.none, kinds)
    callee = _FunctionPointer(builder.inttoptr(values[0], POINTER), function_type)
    context.call_conv.call_function(builder, callee, types.none, kinds, arguments)
    return context.get_dummy_value()
