"""Compile kernels on first use, and cache them where a stale or foreign one cannot be picked up.

numba's own cache misses changes in functions that a kernel calls from other files, and fails when
nothing is writable. So the cache folder is named after all our source, numba's version and the CPU.
"""

import functools
import getpass
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

log = logging.getLogger(__name__)

# A kernel's annotations are its one signature. With several, jobs that fill one cache could mix them.
Floats1 = Annotated[NDArray[np.float32], types.Array(types.float32, 1, "C")]
Floats2 = Annotated[NDArray[np.float32], types.Array(types.float32, 2, "C")]
Floats3 = Annotated[NDArray[np.float32], types.Array(types.float32, 3, "C")]
Ints1 = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C")]
Ints2 = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C")]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SCALARS = {int: types.int64, float: types.float32, bool: types.boolean}
_HELPER: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_compiling = threading.RLock()


def inline(function: _Function) -> _Function:
    """A small helper that is merged into the kernels that call it."""
    return cast(_Function, numba.njit(forceinline=True, _nrt=False, **_HELPER)(function))


def helper(function: _Function) -> _Function:
    """A larger helper for kernels. It cannot allocate."""
    return cast(_Function, numba.njit(_nrt=False, **_HELPER)(function))


def kernel(function: _Function) -> _Function:
    """An entry point from Python. It releases the GIL and writes into arrays that it is given."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with _compiling:
            compiled = _compile_kernel(function)
        return compiled(*arguments)

    return cast(_Function, call)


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
    with _cache_for(function) as cache:
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
        return numba.njit([argument_types(function)], cache=cache, **options)(function)


@functools.cache
def _compile_callback(function: Callable[..., None]) -> Any:
    with _cache_for(function) as cache:
        signature = types.void(*argument_types(function))
        return numba.cfunc(signature, cache=cache, error_model="numpy")(function)


@contextmanager
def _cache_for(function: Callable[..., Any]) -> Iterator[bool]:
    """Point numba at our folder for one compilation, leaving the caller's own numba code alone."""
    folder = cache_folder()
    module = function.__module__.rpartition(".")[2]
    if folder is None or not any(folder.glob(f"*/{module}.{function.__name__}-*.nbi")):
        _announce()
    numba.config.reload_config()
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        yield folder is not None
    finally:
        numba.config.CACHE_DIR = previous


@functools.cache
def _announce() -> None:
    log.info(
        "Compiling kernels for this CPU. This takes under a minute, and later runs skip it.", extra={"journal": False}
    )


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place among NUMBA_CACHE_DIR, the user's cache and the temporary folder."""
    name = f"kernels-{_fingerprint()}"
    for root in _cache_roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
            return root / name
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "bids_mcm"
    with suppress(RuntimeError):  # a user id with no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bids_mcm"
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        private = Path(tempfile.gettempdir()) / f"bids_mcm-{user}"
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code: never load it from a folder that someone else made.
        if not isinstance(user, int) or private.lstat().st_uid == user:
            yield private


def _fingerprint() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        text = source.read_bytes()
        if source.parent.name in ("core", "models") or b"core.compiler import" in text:
            digest.update(text)
    cpu = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", llvm.get_host_cpu_features().flatten())
    digest.update(f"{numba.__version__} {cpu} {features}".encode())
    return digest.hexdigest()[:16]
