"""Where compiled kernels are kept, so that a stale or foreign one cannot be picked up.

Each kernel is one file. Their folder is named after the source of all kernels, the versions and
settings of numba and llvmlite, and the CPU.
"""

import functools
import getpass
import hashlib
import logging
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from bids_mcm.core.machine_code import MachineCode
from bids_mcm.utils.compute.cpu import PREBUILT, target_cpu

log = logging.getLogger(__name__)

_DECLARATION = re.compile(rb"\n@(kernel|helper|inline|callback)\b")
# numba reads this file in the working folder, as well as the environment.
_NUMBA_CONFIGURATION = ".numba_config.yaml"
# Clusters often set these, and they change no kernel. The CPU is a part of the key by itself.
_IRRELEVANT_SETTINGS = {
    "NUMBA_CACHE_DIR",
    "NUMBA_CPU_FEATURES",
    "NUMBA_CPU_NAME",
    "NUMBA_DISABLE_JIT",
    "NUMBA_NUM_THREADS",
    "NUMBA_THREADING_LAYER",
}


def read(function: Callable[..., Any]) -> MachineCode | None:
    """Load a function's cached machine code, or return None if it must be compiled.

    A container's precompiled folder is searched before the user's cache.
    """
    for folder in _folders():
        path = folder / _file_name(function)
        try:
            return MachineCode.from_bytes(path.read_bytes())
        except FileNotFoundError:
            continue
        except (OSError, ValueError) as error:
            _say(f"The kernel {path} is damaged ({error}), and is compiled again.")
    return None


def write(function: Callable[..., Any], code: MachineCode) -> None:
    """Cache a function's machine code, through a temporary file as parallel jobs may share the
    cache.

    A kernel from outside the package is not kept, as the folder's name knows nothing of its source.
    """
    folder = writable_folder()
    if folder is None or not function.__module__.startswith("bids_mcm."):
        return
    draft = folder / uuid.uuid4().hex
    try:
        draft.write_bytes(code.to_bytes())
        draft.replace(folder / _file_name(function))
    except OSError as error:
        _say(f"The kernel cache {folder} cannot be written ({error}), and is passed over.")
        with suppress(OSError):
            draft.unlink()


def _say(message: str) -> None:
    """Log a message about the cache of compiled code, without storing it with any result."""
    log.info("%s", message, extra={"journal": False})


def _folders() -> Iterator[Path]:
    """Yield the folders that may hold compiled code: a container's precompiled one, then
    the cache.
    """
    if root := os.environ.get(PREBUILT):
        yield Path(root) / "bids_mcm" / folder_name()
    if folder := writable_folder():
        yield folder


def _file_name(function: Callable[..., Any]) -> str:
    """Return the name of the cache file that holds a function's machine code."""
    return f"{function.__module__}.{function.__name__}.kernel"


@functools.cache
def writable_folder() -> Path | None:
    """Return the folder in which compiled code is cached, or None if none can be written.

    It lies in NUMBA_CACHE_DIR, else in the user's cache, else in the temporary folder.
    """
    for root in _roots():
        with suppress(OSError):
            (folder := root / folder_name()).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _roots() -> Iterator[Path]:
    """Yield the possible locations of the cache of compiled code, in order of preference."""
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
    """Name the cache's folder after everything that decides what a kernel's machine code is.

    numba is not imported for this, because a run that finds all of its kernels never needs it.
    """
    digest = hashlib.sha256()
    for source in kernel_sources().values():
        digest.update(source)
    compiler = metadata.version("numba"), llvmlite.__version__, _compiler_settings()
    digest.update(repr((compiler, llvm.get_process_triple(), target_cpu())).encode())
    return f"kernels-{digest.hexdigest()[:16]}"


def kernel_sources() -> dict[Path, bytes]:
    """Read the files that declare compiled code, and those from which it may take constants."""
    sources = {path: path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))}
    return {
        path: text
        for path, text in sources.items()
        if path.parent.name in ("core", "native", "models") or _DECLARATION.search(text)
    }


def _compiler_settings() -> dict[str, str]:
    """The settings of numba and llvmlite. An unknown one is assumed to change the machine code."""
    settings = {
        name: value
        for name, value in sorted(os.environ.items())
        if name.startswith(("NUMBA_", "LLVMLITE_")) and name not in _IRRELEVANT_SETTINGS
    }
    with suppress(OSError):
        settings[_NUMBA_CONFIGURATION] = Path(_NUMBA_CONFIGURATION).read_bytes().hex()
    return settings
