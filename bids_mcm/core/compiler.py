"""Declare kernels, and compile them on first use."""

import functools
import logging
import pickle
import threading
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from bids_mcm.base.journal import announce
from bids_mcm.core import cache

log = logging.getLogger(__name__)

# A kernel's annotations are its one signature. With several, jobs that fill one cache could mix
# them.
Floats1 = Annotated[NDArray[np.float32], types.Array(types.float32, 1, "C")]
Floats2 = Annotated[NDArray[np.float32], types.Array(types.float32, 2, "C")]
Floats3 = Annotated[NDArray[np.float32], types.Array(types.float32, 3, "C")]
Ints1 = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C")]
Ints2 = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C")]
Ints3 = Annotated[NDArray[np.int64], types.Array(types.int64, 3, "C")]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SCALARS = {int: types.int64, float: types.float32, bool: types.boolean}
_HELPER: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_compiling = threading.RLock()
_declared: list[Callable[[], Any]] = []


def inline(function: _Function) -> _Function:
    """A small helper that is merged into the kernels that call it."""
    return cast(_Function, numba.njit(forceinline=True, _nrt=False, **_HELPER)(function))


def helper(function: _Function) -> _Function:
    """A larger helper for kernels. It cannot allocate."""
    return cast(_Function, numba.njit(_nrt=False, **_HELPER)(function))


def kernel(function: _Function) -> _Function:
    """An entry point from Python. It releases the GIL and writes into arrays that it is given."""

    _declared.append(functools.partial(_compile_kernel, function))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with _compiling:
            compiled = _compile_kernel(function)
        return compiled(*arguments)

    return cast(_Function, call)


def callback(function: _Function) -> _Function:
    """A function that kernels call through the pointer that `address_of` gives."""
    _declared.append(functools.partial(_compile_callback, function))
    return function


def compile_all() -> None:
    """Compile all that has been imported, without running any of it."""
    for compile_one in _declared:
        compile_one()


def address_of(function: Callable[..., None]) -> int:
    """Where a function's machine code lies, for kernels that call it through a pointer."""
    with _compiling:
        return int(_compile_callback(function).address)


def floats(values: Any) -> NDArray[np.float32]:
    """The values as kernels take them, copied only if need be."""
    return np.require(values, np.float32, ["C", "W", "A", "E"])


def argument_types(function: Callable[..., Any]) -> tuple[Any, ...]:
    """The numba types that a function's annotations, or a named tuple's, stand for."""
    hints = get_type_hints(function, include_extras=True)
    return tuple(numba_type(hint) for name, hint in hints.items() if name != "return")


def numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "_fields"):
        return types.BaseTuple.from_types(argument_types(hint), hint)
    return hint.__metadata__[0]


@functools.cache
def _compile_kernel(function: Callable[..., Any]) -> Any:
    return _compile(
        function,
        functools.partial(
            numba.njit, [argument_types(function)], nogil=True, no_cfunc_wrapper=True, _nrt=True
        ),
    )


@functools.cache
def _compile_callback(function: Callable[..., None]) -> Any:
    return _compile(function, functools.partial(numba.cfunc, types.void(*argument_types(function))))


def _compile(function: Callable[..., Any], decorator: Callable[..., Any]) -> Any:
    folder = cache.folder_for(function)
    if not cache.holds(folder, function):
        _announce()
    if folder:
        try:
            with cache.our_locator():
                return decorator(cache=True, error_model="numpy")(function)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            log.info(
                "The kernel cache %s is full or damaged (%s), and is passed over.",
                folder,
                error,
                extra={"journal": False},
            )
    return decorator(error_model="numpy")(function)


@functools.cache
def _announce() -> None:
    announce("Compiling kernels for this CPU. This takes under a minute, and later runs skip it.")
