"""Decorators that declare compiled functions.

A kernel is compiled the first time that it is ever used, and is read from the cache after that.
Compiled code cannot allocate memory, so it writes into arrays that it is given, or into a
`stack_array`.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from bids_mcm.core import cache
from bids_mcm.core.arguments import as_words
from bids_mcm.core.helpers import Helper
from bids_mcm.core.machine_code import call_entry
from bids_mcm.utils.journal import announce

_Function = TypeVar("_Function", bound=Callable[..., Any])

_compiling = threading.RLock()
_declared: list[Callable[..., None]] = []
_callbacks: set[Callable[..., None]] = set()


def inline(function: _Function) -> _Function:
    """Declare a small helper that numba inlines into the compiled functions that call it."""
    return cast(_Function, Helper(function, is_inline=True))


def helper(function: _Function) -> _Function:
    """Declare a larger helper that numba compiles separately. Only compiled code can call it."""
    return cast(_Function, Helper(function, is_inline=False))


def kernel(function: _Function) -> _Function:
    """Declare a compiled function that Python can call.

    Parameters
    ----------
    function : callable
        A function that returns nothing, and whose annotations come from `core.arguments`.

    Returns
    -------
    callable
        A function that checks its arrays and runs the machine code. Other threads go on meanwhile.
    """
    _declared.append(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        if not call_entry(address_of(function), as_words(function, arguments)):
            raise RuntimeError(f"The kernel {function.__module__}.{function.__name__} failed.")

    return cast(_Function, call)


def callback(function: _Function) -> _Function:
    """Declare a function that compiled code calls through a pointer, such as a compartment's
    signal.
    """
    _declared.append(function)
    _callbacks.add(function)
    return function


def compile_all() -> None:
    """Compile every kernel and callback that has been imported, without running any of them."""
    for function in _declared:
        address_of(function)


def address_of(function: Callable[..., None]) -> int:
    """Return the address of a kernel's or a callback's machine code, compiling it if need be."""
    with _compiling:
        return _load(function)


@functools.cache
def _load(function: Callable[..., None]) -> int:
    """Load a function's machine code from the cache, compiling it if absent, and return its
    address.
    """
    code = cache.read(function)
    if code is None:
        _announce()
        from bids_mcm.core.native.build import build_callback, build_kernel

        code = build_callback(function) if function in _callbacks else build_kernel(function)
        cache.write(function, code)
    return code.load(provide_missing=_provide_numbas_functions)


def _provide_numbas_functions() -> None:
    """Make numba's C library available to cached machine code that needs it. This imports numba."""
    from bids_mcm.core.native.build import provide_numbas_functions

    provide_numbas_functions()


@functools.cache
def _announce() -> None:
    """Tell the user, once in each process, that they are waiting for the compiler."""
    announce("Compiling kernels for this CPU. This takes under a minute, and later runs skip it.")
