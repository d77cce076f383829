"""The record of a step: what its files were made from, and which they are.

A step's files are first written to a hidden folder. Its record is then marked unfinished, the old
files go, the new ones move in, and the record is marked finished. So a kill at any moment leaves
old files or new ones, never both, and only files that a record lists are ever removed.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec

from bids_mcm.io.atomic import as_json, make_folder, write_text, writing
from bids_mcm.io.derivatives import check_format
from bids_mcm.io.draft import Draft
from bids_mcm.io.text import read_json
from bids_mcm.pipeline.store.migration import migrated
from bids_mcm.utils.errors import DataError, MissingInputError
from bids_mcm.utils.plain import Json, Plain, changed, from_json, to_json

Notes = TypeVar("Notes", bound=Plain)
_COMMON_FOLDERS = ("dwi", "group", "log", "report", "")


class Entry(Plain, frozen=True):
    """What every record holds. Paths are relative to the output folder."""

    format_version: int
    version: str
    algorithm: int
    identity: str  # equal for equal inputs, parents and algorithm
    made_from: dict[str, object]
    parents: dict[str, str]  # each parent's record, and its identity at the time
    shared: list[str]
    finished: bool
    files: dict[str, int]  # sizes in bytes


@dataclass(frozen=True)
class Record(Generic[Notes]):
    """The JSON file at `path` that describes one step's files under `root`.

    Beside the common `Entry`, it holds the step's own notes, of type `kind`.
    """

    root: Path
    path: Path
    kind: type[Notes]

    @property
    def name(self) -> str:
        """The record's path relative to the output folder, by which other records refer to it."""
        return self.path.relative_to(self.root).as_posix()

    def entry(self) -> Entry | None:
        """Read the record's list of inputs and files, or return None if it is missing or
        damaged.
        """
        content = self._content()
        try:
            from_json(content, self.kind)
            return from_json(content, Entry)
        except ValueError:
            return None

    def notes(self) -> Notes:
        """Read the step's own results from its record, or raise DataError if that is missing or
        damaged.
        """
        try:
            return from_json(self._content(), self.kind)
        except ValueError as error:
            raise DataError(
                f"{self.path} is missing or damaged ({error}). Run the same command again."
            ) from None

    @property
    def identity(self) -> str:
        """A checksum of the step's inputs, parent steps and algorithm, or "" if it has no
        record.
        """
        return entry.identity if (entry := self.entry()) else ""

    def damage(self) -> str | None:
        """Say why a step's output files are incomplete or altered, or return None if they are
        intact.
        """
        entry = self.entry()
        if not (entry and entry.finished):
            return "it was interrupted" if entry else "it has not been made"
        for name, size in entry.files.items():
            found = _size(f"{self.root}/{name}")
            if found is None or (found != size and name not in entry.shared):
                return f"{Path(name).name} is missing or was changed"
        return None

    def is_current(self) -> bool:
        """Return whether a step's files are intact, and the steps that they rest on are
        unchanged.
        """
        entry = self.entry()
        return bool(
            entry
            and not self.damage()
            and all(
                Record(self.root, self.root / name, Plain).identity == identity
                for name, identity in entry.parents.items()
            )
        )

    def dependants(self) -> list["Record[Plain]"]:
        """List the records of the steps that were built on this one, and are removed when it
        changes.

        Group results are never listed for a participant's step, because many jobs fit participants
        at once. Of the group's steps, only the fascicle template has dependants in the
        participants' folders.
        """
        is_reference = self.name.startswith("group/") and self.name.endswith("_fascicles.json")
        folders = [self.path.parent, *(self.root.glob("sub-*/log") if is_reference else ())]
        others = (
            Record(self.root, path, Plain)
            for each in folders
            for path in sorted(each.rglob("[!.]*.json"))
        )
        return [
            other for other in others if (entry := other.entry()) and self.name in entry.parents
        ]

    def remove(self, scratch: Path | None = None) -> None:
        """Delete this step's record, its output files, and all results that were built on them.

        `scratch` is a folder for temporary files, which the next command clears if this one is
        killed.
        """
        for dependant in self.dependants():
            dependant.remove(scratch)
        # The jobs of two repeats may both come to remove what pooled them.
        entry = self._any_entry()
        with suppress(MissingInputError):
            if entry:
                unfinished = read_json(self.path) | {"Finished": False}
                write_text(self.path, as_json(unfinished), scratch)
        if entry:
            self._remove_files(entry)
        with writing(self.path):
            self.path.unlink(missing_ok=True)

    def amend(self, notes: Notes) -> None:
        """Update the metadata in a step's record, without touching or outdating its
        output files.
        """
        write_text(self.path, as_json(read_json(self.path) | to_json(notes)))

    @contextmanager
    def drafting(self) -> Iterator[Draft]:
        """Yield a hidden folder in which a step stages its new files, and delete it afterwards.

        The caller must hold the step's lock.
        """
        draft = Draft(self.path.with_name(f".draft-{self.path.stem}"))
        try:
            with writing(self.path):
                shutil.rmtree(draft.folder, ignore_errors=True)
                make_folder(draft.folder)
            yield draft
        finally:
            shutil.rmtree(draft.folder, ignore_errors=True)

    def replace(
        self, draft: Draft, entry: Entry, notes: Notes, outdated: Sequence["Record[Any]"]
    ) -> None:
        """Move a step's staged files into place, removing its old files and rewriting its record.

        The record is marked unfinished meanwhile, so an interruption is noticed. The `outdated`
        results of other steps are removed only after all new files have been written.
        """
        sizes = {
            self._relative(final): path.stat().st_size
            for final, path in sorted(draft.files.items())
        }
        entry = changed(
            entry, shared=sorted(map(self._relative, draft.shared)), finished=True, files=sizes
        )
        old = self._any_entry()
        draft.add_text(self.path, as_json(to_json(entry) | to_json(notes)))
        for record in outdated:
            record.remove(draft.folder)
        unfinished = changed(entry, finished=False, files=(old.files if old else {}) | sizes)
        write_text(self.path, as_json(to_json(unfinished) | to_json(notes)), draft.folder)
        if old:
            self._remove_files(old)
        for final, path in draft.files.items():  # the record is the last of them
            with writing(final):
                make_folder(final.parent)
                path.replace(final)

    def _relative(self, path: Path) -> str:
        """Return a path relative to the output folder, with forward slashes, as records
        store it.
        """
        return path.relative_to(self.root).as_posix()

    def _any_entry(self) -> Entry | None:
        """Read a record's list of files even if the rest is damaged, so that they can be
        removed.
        """
        return Record(self.root, self.path, Plain).entry()

    def _content(self) -> Json:
        """Read the record's JSON in the current format, or return {} if it is missing or
        unreadable.
        """
        try:
            content = msgspec.json.decode(self.path.read_bytes(), type=dict)
        except (FileNotFoundError, NotADirectoryError, msgspec.DecodeError, UnicodeDecodeError):
            return {}
        check_format(content, self.path)
        return migrated(content, self.path, self.root)

    def _remove_files(self, entry: Entry) -> None:
        """Delete the output files that a record lists, and any export's folders that become empty.

        Paths that lead out of the output folder are ignored.
        """
        for name in entry.files:
            if not Path(name).is_absolute() and ".." not in Path(name).parts:
                with writing(self.root / name):
                    (self.root / name).unlink(missing_ok=True)
                # An export's folders go with it. Another job may be about to write in the others.
                for folder in takewhile(
                    lambda each: each.name not in _COMMON_FOLDERS, Path(name).parents
                ):
                    with suppress(OSError):
                        (self.root / folder).rmdir()


def _size(path: str) -> int | None:
    """Return a file's size in bytes, or None if it is missing. pathlib would be slow in a large
    study.
    """
    try:
        return os.stat(path).st_size  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError):
        return None


def differences(old: object, new: object, name: str = "") -> list[str]:
    """List the innermost keys under which two nested dictionaries differ.

    A missing key counts as None.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            found for key in old | new for found in differences(old.get(key), new.get(key), key)
        ]
    return [] if old == new else [name]
