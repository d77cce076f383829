"""Where compiled kernels are kept, so that a stale or foreign one cannot be picked up.

numba's own cache misses changes in functions that a kernel calls from other files, trusts file
times and needs a writable folder. Ours is named after all our kernels' source, numba's version and
the CPU.
"""

import functools
import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

from bids_mcm.compute.cpu import PREBUILT

_DECLARATION = re.compile(rb"^\s*@(kernel|helper|inline|callback)\b", re.MULTILINE)


class Locator:
    """numba's interface for placing one function's cache files."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._code = function.__code__
        self._folder = folder

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "Locator | None":
        folder = folder_for(function)
        return cls(function, folder) if folder else None

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        """Made already, or read-only."""

    def get_source_stamp(self) -> str:
        return hashlib.sha256(Path(self._code.co_filename).read_bytes()).hexdigest()

    def get_disambiguator(self) -> str:
        return str(self._code.co_firstlineno)


@contextmanager
def our_locator() -> Iterator[None]:
    """For one compilation only, which leaves the caller's own numba code alone."""
    numba.config.reload_config()
    previous = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
    try:
        yield
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = previous


def folder_for(function: Callable[..., Any]) -> Path | None:
    """A container's own folder if it has this kernel, else a writable one."""
    root = os.environ.get(PREBUILT)
    if root and holds(prebuilt := Path(root) / "bids_mcm" / folder_name(), function):
        return prebuilt
    return writable_folder()


def holds(folder: Path | None, function: Callable[..., Any]) -> bool:
    return folder is not None and any(
        folder.glob(f"{function.__module__.rpartition('.')[2]}.{function.__name__}-*.nbi")
    )


@functools.cache
def writable_folder() -> Path | None:
    """The first that can be written among NUMBA_CACHE_DIR, the user's cache and the temporary
    folder.
    """
    for root in _roots():
        with suppress(OSError):
            (folder := root / folder_name()).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _roots() -> Iterator[Path]:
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


@functools.cache
def folder_name() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        text = source.read_bytes()
        if source.parent.name in ("core", "models") or _DECLARATION.search(text):
            digest.update(text)
    cpu = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    digest.update(
        f"{numba.__version__} {cpu} "
        f"{llvm.get_host_cpu_features().flatten() if features is None else features}".encode()
    )
    return f"kernels-{digest.hexdigest()[:16]}"
