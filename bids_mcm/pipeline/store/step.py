"""The one mechanism by which work is skipped when it is current, and replaced when it is not."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic

from bids_mcm import __version__
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import FORMAT_VERSION
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.store.records import Entry, Notes, Record, differences
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.plain import to_json

log = logging.getLogger(__name__)

_held: ContextVar[frozenset[Path]] = ContextVar("locks", default=frozenset())


@dataclass(frozen=True)
class Job:
    """How processing steps are run: the threads, the memory limit and --force."""

    runner: Runner
    mem_mb: int | None = None
    force: bool = False


@contextmanager
def holding(lock: Path) -> Iterator[None]:
    """Hold a lock file within the context, unless this thread holds it already."""
    if lock in _held.get():
        yield
        return
    with locked(lock):
        token = _held.set(_held.get() | {lock})
        try:
            yield
        finally:
            _held.reset(token)


class Step(ABC, Generic[Notes]):
    """A unit of work whose files are made together, and skipped while they are current.

    They are current while the inputs, the parent steps and the algorithm stay the same.
    """

    # What to call the files when they are replaced. A step without a title is replaced in silence.
    title: ClassVar[str] = ""
    # Raise it with any change that gives other results from the same inputs.
    algorithm: Any = 1

    @property
    @abstractmethod
    def record(self) -> Record[Notes]:
        """The JSON record that lists the step's files and what they were made from."""
        ...

    @property
    @abstractmethod
    def lock(self) -> Path:
        """The lock file that is held while the step's files are made."""
        ...

    def inputs(self) -> Mapping[str, object]:
        """Return the settings, and the digests of the files that are read.

        They must never include a path. The user is told the key of any that changed.
        """
        return {}

    def parents(self) -> Sequence[Record[Any]]:
        """Return the records of the earlier steps whose files this one reads.

        A change outdates it.
        """
        return ()

    @abstractmethod
    def make(self, draft: Draft, job: Job) -> Notes:
        """Compute the step's results, stage its files in `draft`, and return the metadata for its
        record.
        """

    def displaced(self, notes: Notes, job: Job) -> Sequence[Record[Any]]:
        """Return the records of other steps whose results become invalid when this one is
        remade.
        """
        return ()

    def flaw(self, job: Job) -> str | None:
        """Say why stored files must be remade although their inputs are unchanged, or return None.

        Subclasses use this for faults of earlier releases.
        """
        return None

    def staleness(self) -> str | None:
        """Say why the stored files are out of date, or return None if they are current."""
        return self._staleness(self._entry())

    def changed_inputs(self) -> list[str]:
        """Name the inputs that have changed since the stored files were made."""
        stored = self.record.entry()
        return differences(stored.made_from, to_json(self.inputs())) if stored else []

    def run(self, job: Job) -> Notes:
        """Make the step's files unless they are up to date, and return the metadata in
        its record.
        """
        self.update(job)
        return self.record.notes()

    def update(self, job: Job) -> bool:
        """Make the step's files unless they are up to date, and return whether they were
        made now.
        """
        record = self.record
        if not (job.force or self.staleness() or self.flaw(job)):  # what is current needs no lock
            return False
        with holding(self.lock):
            entry = self._entry()
            reason = "--force was given" if job.force else self._staleness(entry) or self.flaw(job)
            if not reason:
                return False
            if self.title and record.entry():
                log.info(
                    "Replacing the earlier %s: %s.", self.title, reason, extra={"journal": False}
                )
            with record.drafting() as draft:
                notes = self.make(draft, job)
                record.replace(
                    draft, entry, notes, [*self._outdated(entry), *self.displaced(notes, job)]
                )
        return True

    def _entry(self) -> Entry:
        """Describe what the step's files would be made from now: inputs, parent steps and
        algorithm.
        """
        made_from = to_json(self.inputs())
        parents = {parent.name: parent.identity for parent in self.parents()}
        identity = digest([made_from, list(parents.values()), self.algorithm])
        return Entry(
            FORMAT_VERSION, __version__, self.algorithm, identity, made_from, parents, [], False, {}
        )

    def _staleness(self, wanted: Entry) -> str | None:
        """Say why the stored files differ from what the `wanted` inputs would give, or
        return None.
        """
        damage = self.record.damage()
        if damage or not (stored := self.record.entry()):
            return damage
        if stored.algorithm != wanted.algorithm:
            return f"version {stored.version} made it with another algorithm"
        if changes := differences(stored.made_from, wanted.made_from):
            return f"{' and '.join(changes)} changed"
        return None if stored.parents == wanted.parents else "what it was made from has changed"

    def _outdated(self, new: Entry) -> list[Record[Any]]:
        """List the records of the later steps that were built on a version of this one other than
        `new`.
        """
        dependants = self.record.dependants() if self.record.path.exists() else []
        return [
            each
            for each in dependants
            if (entry := each.entry()) and entry.parents[self.record.name] != new.identity
        ]


class NamedStep(Step[Notes]):
    """A step whose record is `names.record(step)`, and whose lock is that of its `names`."""

    if TYPE_CHECKING:  # each may be a field, a constant or a property
        names: Any = None
        step: Any = None
        notes_type: Any = None

    @cached_property
    def record(self) -> Record[Notes]:
        """The JSON record that lists the step's files and what they were made from."""
        return Record(self.names.root, self.names.record(self.step), self.notes_type)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing this step's files at once."""
        return self.names.lock
