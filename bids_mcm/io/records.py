"""Sets of files that appear together, and the records that say what they were made from.

A step's files are first written to a hidden folder. Its record is then marked unfinished, the old
files go, the new ones move in, and the record is marked finished. So a kill at any moment leaves old
files or new ones, never both, and only files that a record lists are ever removed.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

from bids_mcm import __version__
from bids_mcm.errors import CannotCreateError, DataError
from bids_mcm.io.atomic import as_json, flush_to_disk, write_text, writing
from bids_mcm.io.text import read_json, require_file

FORMAT_VERSION = 1
_COMMON_FOLDERS = ("dwi", "group", "log", "")
_FIELDS = {"Version": str, "MadeFrom": dict, "Finished": bool, "Files": dict, "Shared": list}


def file_digest(path: Path) -> str:
    with require_file(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def check_format(content: Mapping[str, Any], path: Path) -> None:
    version = content.get("FormatVersion", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise CannotCreateError(
            f"{path} has format version {version}, from a later bids_mcm. Upgrade, or use another folder."
        )


@dataclass
class Draft:
    """Files on their way in. `notes` go into the record. `shared` files serve other records too."""

    folder: Path
    files: dict[Path, Path] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    shared: set[Path] = field(default_factory=set)

    def add(self, final: Path, write: Callable[[Path], Any]) -> None:
        draft = self.files[final] = self.folder / digest(str(final))[:16]
        with writing(final):
            write(draft)
            flush_to_disk(draft)

    def add_text(self, final: Path, text: str) -> None:
        self.add(final, lambda path: path.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n"))


@dataclass(frozen=True)
class Record:
    """The record at `path`, of files under `root`."""

    root: Path
    path: Path

    def read(self) -> dict[str, Any]:
        """Empty if there is none, or it is damaged."""
        try:
            content = read_json(self.path) if self.path.exists() else {}
        except DataError:
            return {}
        check_format(content, self.path)
        return content if all(isinstance(content.get(key), kind) for key, kind in _FIELDS.items()) else {}

    def damage(self) -> str | None:
        """Why the files are not all there, if they are not."""
        content = self.read()
        if not content.get("Finished"):
            return "it was interrupted" if content else "there is none"
        for name, size in content["Files"].items():
            file = self.root / name
            if not file.is_file() or (file.stat().st_size != size and name not in content["Shared"]):
                return f"{Path(name).name} is missing or was changed"
        return None

    def staleness(self, made_from: Mapping[str, Any]) -> str | None:
        """Why the files cannot stand for a result made from this, if they cannot."""
        if reason := self.damage():
            return reason
        content = self.read()
        if content["Version"] != __version__:
            return f"version {content['Version']} made it"
        changed = differences(content["MadeFrom"], json.loads(json.dumps(made_from)))
        return f"{' and '.join(changed)} changed" if changed else None

    def remove(self) -> None:
        if content := self.read():
            write_text(self.path, as_json(content | {"Finished": False}))
            self._remove_files(content)
        with writing(self.path):
            self.path.unlink(missing_ok=True)

    @contextmanager
    def replacing(self, made_from: Mapping[str, Any], outdates: tuple["Record", ...] = ()) -> Iterator[Draft]:
        """Collect new files; when the block ends well they replace the old ones. Hold the source's lock."""
        draft = Draft(self.path.with_name(f".draft-{self.path.stem}"))
        try:
            with writing(self.path):
                shutil.rmtree(draft.folder, ignore_errors=True)
                draft.folder.mkdir(parents=True)
            yield draft
            sizes = {
                final.relative_to(self.root).as_posix(): path.stat().st_size
                for final, path in sorted(draft.files.items())
            }
            content = {"FormatVersion": FORMAT_VERSION, "Version": __version__, "MadeFrom": made_from, **draft.notes}
            old = self.read()
            shared = [final.relative_to(self.root).as_posix() for final in sorted(draft.shared)]
            content["Shared"] = shared
            draft.add_text(self.path, as_json(content | {"Finished": True, "Files": sizes}))
            for other in outdates:
                other.remove()
            unfinished = content | {"Finished": False, "Files": old.get("Files", {}) | sizes}
            write_text(self.path, as_json(unfinished), draft.folder)
            self._remove_files(old)
            for final, path in draft.files.items():  # the record is the last of them
                with writing(final):
                    final.parent.mkdir(parents=True, exist_ok=True)
                    path.replace(final)
        finally:
            shutil.rmtree(draft.folder, ignore_errors=True)

    def _remove_files(self, content: Mapping[str, Any]) -> None:
        for name in content.get("Files", {}):
            if not Path(name).is_absolute() and ".." not in Path(name).parts:
                with writing(self.root / name):
                    (self.root / name).unlink(missing_ok=True)
                # An export's folders go with it. Another job may be about to write in the others.
                for folder in takewhile(lambda each: each.name not in _COMMON_FOLDERS, Path(name).parents):
                    with suppress(OSError):
                        (self.root / folder).rmdir()


def differences(old: Any, new: Any, name: str = "") -> list[str]:
    """The innermost keys under which two nested dictionaries differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [found for key in old | new for found in differences(old.get(key), new.get(key), key)]
    return [] if old == new else [name]
