"""The argument types of compiled kernels, and how arguments are passed to their machine code.

A kernel's annotations are its only signature. They may be arrays in C order, `int`, `float` (which
arrives as float32), `bool`, and named tuples of these. The arguments are passed as one row of
64-bit words.
"""

import ctypes
import functools
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

_SCALAR_FORMATS = {int: "q", bool: "q", float: "d"}


@dataclass(frozen=True)
class ArrayOf:
    """The annotation of a compiled function's array argument: its element type and dimensions."""

    dtype: type
    dimensions: int


@dataclass(frozen=True)
class Pointers:
    """The annotation of a pointer to SIMD vectors, or of `count` such, passed between compiled
    code.
    """

    count: int | None = None


Floats1 = Annotated[NDArray[np.float32], ArrayOf(np.float32, 1)]
Floats2 = Annotated[NDArray[np.float32], ArrayOf(np.float32, 2)]
Floats3 = Annotated[NDArray[np.float32], ArrayOf(np.float32, 3)]
Ints1 = Annotated[NDArray[np.int64], ArrayOf(np.int64, 1)]
Ints2 = Annotated[NDArray[np.int64], ArrayOf(np.int64, 2)]
Ints3 = Annotated[NDArray[np.int64], ArrayOf(np.int64, 3)]
Flags1 = Annotated[NDArray[np.bool_], ArrayOf(np.bool_, 1)]
Flags3 = Annotated[NDArray[np.bool_], ArrayOf(np.bool_, 3)]


def floats(values: Any) -> NDArray[np.float32]:
    """Convert values to a contiguous float32 array, as the compiled functions need.

    Parameters
    ----------
    values : array_like
        Numbers of any shape and type.

    Returns
    -------
    ndarray of float32
        The same values in a writable array in C order. It is a copy only where that is needed.
    """
    return np.require(values, np.float32, ["C", "W", "A", "E"])


@functools.cache
def kinds_of(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Read from the annotations what each argument of a compiled function is.

    Each is an `ArrayOf`, `Pointers` or a class. A named tuple's fields are read in the same way.
    """
    hints = get_type_hints(function, include_extras=True)
    hints.pop("return", None)
    return tuple(getattr(hint, "__metadata__", [hint])[0] for hint in hints.values())


def as_words(function: Callable[..., Any], arguments: Sequence[Any]) -> bytes:
    """Pack the arguments of a compiled function into 64-bit words, as its machine code reads them.

    An array becomes its address followed by its shape, so the caller must keep it alive.
    """
    numbers: list[Any] = []
    _flatten(function, arguments, numbers)
    return struct.pack(_format(function), *numbers)


def _flatten(function: Callable[..., Any], arguments: Sequence[Any], numbers: list[Any]) -> None:
    """Append a compiled function's arguments to `numbers`, unpacking named tuples.

    An array is checked, and adds its address and its shape.
    """
    for kind, value in zip(kinds_of(function), arguments, strict=True):
        if isinstance(kind, ArrayOf):
            _check_array(function, kind, value)
            # This way to the address is five times as fast as `value.ctypes.data`.
            address = ctypes.addressof(ctypes.c_char.from_buffer(value)) if value.size else 0
            numbers += address, *value.shape
        elif kind in _SCALAR_FORMATS:
            numbers.append(bool(value) if kind is bool else value)
        else:
            _flatten(kind, value, numbers)


@functools.cache
def _format(function: Callable[..., Any]) -> str:
    """Return the `struct.pack` format of a compiled function's arguments, with 64 bits for each
    number.
    """
    parts = []
    for kind in kinds_of(function):
        if isinstance(kind, ArrayOf):
            parts.append("Q" * (1 + kind.dimensions))
        else:
            parts.append(_SCALAR_FORMATS.get(kind) or _format(kind))
    return "".join(parts)


def _check_array(function: Callable[..., Any], kind: ArrayOf, array: NDArray[Any]) -> None:
    """Raise TypeError unless an array has the type, dimensions and layout that compiled code
    expects.
    """
    if array.dtype != kind.dtype or array.ndim != kind.dimensions or not array.flags.carray:
        raise TypeError(
            f"{function.__name__} takes a writable array of {kind.dtype.__name__} in C order with "
            f"{kind.dimensions} dimensions, not one of {array.dtype} with shape {array.shape} and "
            f"strides {array.strides}."
        )
