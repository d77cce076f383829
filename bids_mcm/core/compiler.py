"""Declare kernels. Each is compiled on its first use ever, and then comes from the cache.

Compiled code cannot allocate. It writes into arrays that it is given, or into a `stack_array`.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from bids_mcm.core import cache
from bids_mcm.core.arguments import as_words
from bids_mcm.utils.journal import announce

_Function = TypeVar("_Function", bound=Callable[..., Any])
# numba's calling convention: room for a result, room for an exception, and then our words. The
# function returns 0 unless it raised. ctypes releases the GIL for the call.
_OutputSlot = ctypes.c_void_p * 1
_Entry = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)

_compiling = threading.RLock()
_declared: list[Callable[..., None]] = []
_callbacks: set[Callable[..., None]] = set()


@dataclass(frozen=True)
class Helper:
    """A function that only compiled code can call."""

    function: Callable[..., Any]
    is_inline: bool


def inline(function: _Function) -> _Function:
    """A small helper that is merged into the kernels that call it."""
    return cast(_Function, Helper(function, is_inline=True))


def helper(function: _Function) -> _Function:
    """A larger helper for kernels."""
    return cast(_Function, Helper(function, is_inline=False))


def kernel(function: _Function) -> _Function:
    """An entry point from Python. Other threads go on while it runs."""
    _declared.append(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        words = as_words(function, arguments)
        if _Entry(address_of(function))(_OutputSlot(), _OutputSlot(), words):
            raise RuntimeError(f"The kernel {function.__module__}.{function.__name__} failed.")

    return cast(_Function, call)


def callback(function: _Function) -> _Function:
    """A function that kernels call through the pointer that `address_of` gives."""
    _declared.append(function)
    _callbacks.add(function)
    return function


def compile_all() -> None:
    """Compile all that has been imported, without running any of it."""
    for function in _declared:
        address_of(function)


def address_of(function: Callable[..., None]) -> int:
    """Where a kernel's or a callback's machine code lies in this process."""
    with _compiling:
        return _load(function)


@functools.cache
def _load(function: Callable[..., None]) -> int:
    code = cache.read(function)
    if code is None:
        _announce()
        from bids_mcm.core.native.build import build_callback, build_kernel

        code = build_callback(function) if function in _callbacks else build_kernel(function)
        cache.write(function, code)
    return code.load()


@functools.cache
def _announce() -> None:
    announce("Compiling kernels for this CPU. This takes under a minute, and later runs skip it.")
