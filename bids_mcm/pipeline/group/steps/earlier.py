"""What becomes of the tests that earlier commands left: each is current, removed or named outdated.

The rule is that of every step. A test names what it was made from, and holds while that is the
same.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_mcm.pipeline.group.steps.analysis import Analysis
from bids_mcm.pipeline.group.steps.reference import stored_bundles_digest
from bids_mcm.pipeline.store.names import StatNames, analyses_in
from bids_mcm.pipeline.store.records import Record, differences
from bids_mcm.pipeline.store.tests import (
    CohortSidecar,
    Origin,
    TestNotes,
    case_records,
    step_of,
    stored_tests,
)
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.design.variables import GLOBAL
from bids_mcm.utils.errors import UserError
from bids_mcm.utils.plain import Plain, changed

log = logging.getLogger(__name__)

# By the analysis's name, its tests by the paths of their records.
Earlier = Mapping[str | None, Mapping[Path, TestNotes]]
_OLDER = "an older release made them by other methods"


def all_tests(study: StatNames) -> Earlier:
    """Return the stored tests of every analysis in the output folder, by the analysis's name."""
    return {name: stored_tests(study.of_analysis(name)) for name in analyses_in(study.root)}


def review(
    analysis: Analysis, earlier: Earlier, made: Collection[Path]
) -> dict[str | None, list[str]]:
    """Check the tests that `earlier` commands left, and warn of those replaced, removed or
    outdated.

    `made` are the records of this command's own tests. Return the warnings about outdated tests, by
    the name of their analysis.
    """
    outdated = {}
    today = _Today(analysis)
    for name, now in all_tests(analysis.study).items():
        before = earlier.get(name, {})
        for path in before.keys() & now.keys() & set(made):
            _announce_replacement(_title(path, now[path]), before[path].sidecar, now[path].sidecar)
        outdated[name] = _outdated(
            today, name, {path: now[path] for path in now if path not in made}
        )
        texts = list(outdated[name])
        if removed := [step_of(path) for path in before if path not in now]:
            texts.append(
                f"The maps of {listed(removed)} were removed, because they belonged to the "
                "fascicles of another cohort. Run those tests again if you need them."
            )
        for text in texts:
            _warn(f"In the analysis {name}: {text}" if name else text)
    return outdated


@dataclass(frozen=True)
class _Today:
    """Works out what a stored test would be made from if it were run again now."""

    analysis: Analysis
    _digests: dict[str, str] = field(default_factory=dict)

    def origin(self, old: Origin, names: StatNames) -> Origin:
        """Return the data checksum and options that an earlier test would have if it were rerun
        now.

        All tests of this analysis share its choices, while a test of another analysis keeps its
        own.
        """
        choices = self.analysis.choices
        if names.analysis != self.analysis.names.analysis:
            bundles = stored_bundles_digest(names) or stored_bundles_digest(self.analysis.study)
            choices = changed(old.choices, tracts=bundles if old.choices.tracts else None)
        return Origin(old.request, choices, self._data(old))

    def _data(self, old: Origin) -> str:
        """Return the checksum that an earlier test's data would have now, or "" if it cannot be
        rebuilt.
        """
        key = repr((old.request, old.choices.exclude, old.choices.subset, old.map_name))
        if key not in self._digests:
            try:
                applied = replace(self.analysis, choices=old.choices).apply(old.request)
                self._digests[key] = applied.origin_of(old.map_name).data
            except UserError:  # its columns or its people are gone
                self._digests[key] = ""
        return self._digests[key]


def _outdated(today: _Today, name: str | None, tests: Mapping[Path, TestNotes]) -> list[str]:
    """Return a warning for each reason why some stored `tests` of the analysis `name` are outdated.

    Outdated single cases are deleted instead, unless they belong to another named analysis.
    """
    names = today.analysis.study.of_analysis(name)
    is_ours = name == today.analysis.names.analysis
    by_reason: dict[str, list[str]] = {}
    for path, notes in tests.items():
        origin = notes.origin
        reason = _changes(origin, today.origin(origin, names)) if origin else _OLDER
        if origin and reason and origin.request.single_case and (is_ours or not name):
            _remove_cases(names, path, reason)
        elif reason or _had_another_global(notes):
            by_reason.setdefault(reason or _OLDER, []).append(_title(path, notes))
    older_cases = {
        f"{step_of(record.path)} (single cases)"
        for record in case_records(names, "*Vs*")
        if (entry := record.entry()) and entry.format_version < 3
    }
    if older_cases:
        by_reason.setdefault(_OLDER, []).extend(sorted(older_cases))
    space = today.analysis.values.reference.space.name
    return [
        f"The earlier maps of {listed(titles, 40)} in {space} are outdated, because {reason}. Run "
        "those tests again."
        for reason, titles in by_reason.items()
    ]


def _changes(old: Origin, now: Origin) -> str | None:
    """Say why a stored test is outdated, because its data or options differ from `now`, or return
    None.
    """
    changes = differences(old.inputs, now.inputs)
    if "the data" in changes:
        return "their people, scans, tables or reference have changed"
    return f"they were made with another {' and '.join(changes)}" if changes else None


def _had_another_global(notes: TestNotes) -> bool:
    """Return whether an old test adjusted for `global` when that was a mean, and not yet
    a median.
    """
    return not notes.design and GLOBAL in notes.sidecar.test.covariates


def _remove_cases(names: StatNames, path: Path, reason: str) -> None:
    """Delete outdated single-case results, as nobody would look for a warning in a patient's
    folder.
    """
    for record in case_records(names, step_of(path)):
        record.remove()
    Record(names.root, path, Plain).remove()
    _warn(f"The single cases of {step_of(path)} were removed, because {reason}.")


def _title(path: Path, notes: TestNotes) -> str:
    """Name a stored test in a warning, such as "vfPatientVsControl" or "the mean weights"."""
    return step_of(path) if notes.name else "the mean weights"


def _warn(text: str) -> None:
    """Warn on the console only. The text is about this command and not its results, so no report
    keeps it.
    """
    log.warning("%s", text, extra={"journal": False})


def _announce_replacement(title: str, old: CohortSidecar, new: CohortSidecar) -> None:
    """Warn if a test replaces one with the same file names but other people, sessions, column or
    covariates.
    """
    before = old.test
    after = new.test
    phrases = {
        "column": "the column was",
        "covariates": "the covariates were",
        "sessions": "the sessions were",
        "alternative": "the alternative was",
        "selected_tracts": "the selected tracts were",
    }
    changes = [
        f"{phrase} {_listed(getattr(before, key))}"
        for key, phrase in phrases.items()
        if getattr(before, key) not in (None, getattr(after, key))
    ]
    if gone := sorted({*before.participants} - {*after.participants}):
        changes.append(f"they included {_listed(gone)}")
    if added := sorted({*after.participants} - {*before.participants}):
        changes.append(f"they lacked {_listed(added)}")
    if not changes and old.sources and list(old.sources) != list(new.sources):
        changes.append("they came from other runs")
    if changes:
        _warn(
            f"The maps of {title} replace earlier ones with the same names: {'; '.join(changes)}. "
            "To keep both, give --analysis NAME."
        )


def _listed(names: str | Sequence[str]) -> str:
    """Format a name, or up to five names, for a warning. An empty list is "none"."""
    return names if isinstance(names, str) else listed(names, 5) or "none"
