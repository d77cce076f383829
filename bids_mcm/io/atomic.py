"""Write files so that no reader ever sees half of one, and lock them against parallel jobs."""

import errno
import json
import logging
import os
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bids_mcm.utils.errors import CannotCreateError, InputOutputError

log = logging.getLogger(__name__)

_CANNOT_CREATE = (
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOTDIR,
    errno.EEXIST,
    errno.EISDIR,
    errno.ENOENT,
    errno.ENAMETOOLONG,
)
# The last is from Cray's DVS, and has no name.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError within the context into an error for the user that names the file."""
    try:
        yield
    except OSError as error:
        kind = CannotCreateError if error.errno in _CANNOT_CREATE else InputOutputError
        raise kind(f"{path} cannot be written: {error.strerror or error}.") from None


def make_folder(path: Path) -> None:
    """Create a folder and its missing parents, keeping any group's permission to write."""
    for folder in reversed([each for each in (path, *path.parents) if not each.is_dir()]):
        folder.mkdir(exist_ok=True)
        _share_with_group(folder)


def _share_with_group(path: Path) -> None:
    """Let the group write to a new file or folder if it may write to the parent.

    Under the usual umask, colleagues could not add to what the first of them made. Sticky folders
    such as /tmp are left alone.
    """
    with suppress(OSError, AttributeError):  # another's file, or a system without groups
        above = path.parent.stat()
        own = path.stat()
        # A umask that hides files from the group is meant.
        if (
            above.st_mode & stat.S_IWGRP
            and not above.st_mode & stat.S_ISVTX
            and own.st_mode & stat.S_IRGRP
        ):
            if own.st_gid != above.st_gid:
                os.chown(path, -1, above.st_gid)
            if not own.st_mode & stat.S_IWGRP:
                path.chmod(own.st_mode | stat.S_IWGRP)


def flush_to_disk(path: Path) -> None:
    """Flush a written file to disk, because network file systems report a full disk only then."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_text(path: Path, text: str, scratch: Path | None = None) -> None:
    """Write a UTF-8 text file atomically, by renaming a finished temporary file.

    That file lies beside `path`, or in `scratch`: a folder that a later command clears if this one
    is killed.
    """
    draft = (scratch or path.parent) / f".draft-{uuid.uuid4().hex}"
    with writing(path):
        make_folder(path.parent)
        make_folder(draft.parent)
        try:
            draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
            flush_to_disk(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def as_json(content: Any) -> str:
    """Format content as indented JSON text. NaN and infinity raise a ValueError."""
    return json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock file within the context, waiting for any other job that holds it.

    The operating system releases the lock of a job that is killed.
    """
    with ExitStack() as held:
        with writing(path):
            make_folder(path.parent)
            try:
                held.enter_context(_lock(path))
            except PermissionError:
                held.enter_context(_lock_for_reading(path))
        _share_with_group(path)
        yield


@contextmanager
def _lock(path: Path) -> Iterator[None]:
    """Hold an exclusive file lock, and tell the user if it must wait for another job.

    On a file system without locks, the context runs unlocked.
    """
    lock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(timeout=2)
    except Timeout:
        log.info("Waiting for another job that holds %s.", path, extra={"journal": False})
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        log.debug("This file system has no locks: do not give two jobs the same run.")
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lock_for_reading(path: Path) -> Iterator[None]:
    """Lock a file that we may only read, such as a lock file that a colleague created."""
    if sys.platform == "win32" or not path.exists():
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    import fcntl

    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
