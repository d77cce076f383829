"""A kernel's annotations as numba's types, and its arguments from their row of words."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bids_mcm.core.arguments import ArrayOf, Pointers, kinds_of
from bids_mcm.core.native.memory import array_at
from bids_mcm.core.native.vectors import POINTER, advance, rows_type

_WORD = ir.IntType(64)
_SCALARS = {int: types.int64, float: types.float32, bool: types.boolean}


def argument_types(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Return the Numba type of each argument of a kernel."""
    return tuple(map(_numba_type, kinds_of(function)))


def _numba_type(kind: Any) -> Any:
    """Translate one argument's annotation, such as an array, a number or a named tuple,
    for numba.
    """
    if isinstance(kind, ArrayOf):
        return types.Array(numba.from_dtype(np.dtype(kind.dtype)), kind.dimensions, "C")
    if isinstance(kind, Pointers):
        return types.UniTuple(rows_type, kind.count) if kind.count else rows_type
    if kind in _SCALARS:
        return _SCALARS[kind]
    return types.BaseTuple.from_types(argument_types(kind), kind)


def reader_of_words(function: Callable[..., Any]) -> Any:
    """Return a numba intrinsic that unpacks a function's arguments from their 64-bit words.

    It undoes `arguments.as_words`.
    """
    arguments = types.BaseTuple.from_types(argument_types(function))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = (advance(builder, values[0], _WORD(index), _WORD) for index in count())
        words = (builder.load(place, typ=_WORD) for place in places)
        return _read(context, builder, arguments, words)

    @intrinsic
    def read_arguments(typing: Any, words: Any) -> Any:
        return arguments(words), generate

    return read_arguments


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit LLVM code that rebuilds one argument of type `kind` from the next packed
    64-bit `words`.
    """
    if isinstance(kind, types.BaseTuple):
        members = [_read(context, builder, each, words) for each in kind]
        return context.make_tuple(builder, kind, members)
    if isinstance(kind, types.Array):
        data = builder.inttoptr(next(words), POINTER)
        shape = [next(words) for _ in range(kind.ndim)]
        return array_at(context, builder, kind, data, shape)
    if kind == types.float32:
        return builder.fptrunc(builder.bitcast(next(words), ir.DoubleType()), ir.FloatType())
    return context.cast(builder, next(words), types.int64, kind)
