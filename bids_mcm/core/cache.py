"""Where compiled kernels are kept, so that a stale or foreign one cannot be picked up.

Each is one file. Their folder is named after all our kernels' source, LLVM and the CPU.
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
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from bids_mcm.core.machine_code import MachineCode
from bids_mcm.utils.compute.cpu import PREBUILT, target_cpu

log = logging.getLogger(__name__)

_DECLARATION = re.compile(rb"\n@(kernel|helper|inline|callback)\b")


def read(function: Callable[..., Any]) -> MachineCode | None:
    """From a container's own folder if it has this kernel, else from the writable one."""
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
    """Under another name first, as several jobs may fill one cache.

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
    log.info("%s", message, extra={"journal": False})


def _folders() -> Iterator[Path]:
    if root := os.environ.get(PREBUILT):
        yield Path(root) / "bids_mcm" / folder_name()
    if folder := writable_folder():
        yield folder


def _file_name(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}.kernel"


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
        if source.parent.name in ("core", "native", "models") or _DECLARATION.search(text):
            digest.update(text)
    digest.update(f"{llvmlite.__version__} {llvm.get_process_triple()} {target_cpu()}".encode())
    return f"kernels-{digest.hexdigest()[:16]}"
