"""What becomes of the tests that earlier commands left: each is current, removed, or named as
outdated.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from bids_mcm.base.errors import UserError
from bids_mcm.base.plain import Plain, to_json
from bids_mcm.design.text import listed
from bids_mcm.steps.group.analysis import Analysis
from bids_mcm.steps.group.provenance import CohortSidecar, Origin, TestNotes
from bids_mcm.steps.group.single_cases import case_records
from bids_mcm.store.names import StatNames
from bids_mcm.store.records import Record, differences

log = logging.getLogger(__name__)

_OPTIONS = {
    "Mask": "--mask",
    "Tracts": "--tracts",
    "NullWeight": "--null-weight",
    "RandomSeed": "--random-seed",
}
Earlier = Mapping[Path, TestNotes]


def stored_tests(names: StatNames) -> dict[Path, TestNotes]:
    """The tests of one analysis, space, model and selection method."""
    pattern = names.record("*")
    # The pattern of the default selection also matches the records of the others, which have a
    # desc.
    paths = (
        path
        for path in sorted(pattern.parent.glob(pattern.name))
        if path == names.record(_step(path))
    )
    records = (Record(names.root, path, TestNotes) for path in paths)
    return {record.path: record.notes() for record in records if record.entry()}


def analyses_in(root: Path) -> list[str | None]:
    """None stands for the one without a name."""
    return [
        None,
        *sorted(folder.name.removeprefix("analysis-") for folder in root.glob("group/analysis-*/")),
    ]


def review(
    analysis: Analysis, earlier: Earlier, made: Collection[Path]
) -> dict[str | None, list[str]]:
    """Say what became of the `earlier` tests of this analysis.

    Returns, for each analysis, what is outdated in it.
    """
    now = stored_tests(analysis.names)
    for path in (path for path in earlier if path in made and path in now):
        _announce_replacement(
            _step(path) if now[path].name else "the mean weights",
            earlier[path].sidecar,
            now[path].sidecar,
        )
    if removed := [_step(path) for path in earlier if path not in now]:
        log.warning(
            "The maps of %s were removed, because they belonged to the fascicles of another "
            "cohort. Run those tests again if you need them.",
            listed(removed),
            extra={"journal": False},
        )
    digests: dict[str, str | None] = {}
    outdated = {
        name: _outdated(analysis, analysis.study.of_analysis(name), made, digests)
        for name in analyses_in(analysis.study.root)
    }
    for name, texts in outdated.items():
        for text in texts:
            log.warning(
                "%s%s",
                (f"In the analysis {name}: " if name else ""),
                text,
                extra={"journal": False},
            )
    return outdated


def _outdated(
    analysis: Analysis, names: StatNames, made: Collection[Path], digests: dict[str, str | None]
) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    is_ours = names.analysis == analysis.names.analysis
    for path, notes in stored_tests(names).items():
        if path in made or not (reason := _reason(analysis, notes.origin, is_ours, digests)):
            continue
        if notes.origin and notes.origin.request.single_case and (is_ours or not names.analysis):
            # They stand in a patient's own folder and report, where nobody would look for a
            # warning.
            for record in case_records(names, _step(path)):
                record.remove()
            Record(names.root, path, Plain).remove()
            log.warning(
                "The single cases of %s were removed, because %s.",
                _step(path),
                reason,
                extra={"journal": False},
            )
        else:
            by_reason.setdefault(reason, []).append(
                _step(path) if notes.name else "the mean weights"
            )
    older = {
        _step(each.path)
        for each in case_records(names, "*Vs*")
        if (entry := each.entry()) and entry.format_version < 3
    }
    for step in sorted(older):
        by_reason.setdefault(_OLDER, []).append(f"{step} (single cases)")
    space = analysis.values.reference.space.name
    return [
        f"The earlier maps of {listed(steps, 40)} in {space} are outdated, because {reason}. Run "
        "those tests again."
        for reason, steps in by_reason.items()
    ]


_OLDER = "an older release made them by other methods"


def _reason(
    analysis: Analysis, origin: Origin | None, is_ours: bool, digests: dict[str, str | None]
) -> str | None:
    """Another analysis may have other choices. Within one, all tests share them."""
    if not origin:
        return _OLDER
    key = repr((origin.request, origin.choices.exclude, origin.choices.subset))
    if key not in digests:
        try:
            digests[key] = analysis.compare(origin.request, origin.choices).digest
        except UserError:
            digests[key] = None
    if digests[key] != origin.data:
        return "their people, scans, tables or reference have changed"
    if is_ours and (changes := differences(to_json(origin.choices), to_json(analysis.choices))):
        return (
            "they were made with another "
            f"{' and '.join(_OPTIONS.get(name, f'--{name.lower()}') for name in changes)}"
        )
    return None


def _step(path: Path) -> str:
    return path.stem.rpartition("_")[2]


def _announce_replacement(name: str, old: CohortSidecar, new: CohortSidecar) -> None:
    """File names tell neither the people nor their sessions, the column or the covariates."""
    before = old.test
    after = new.test
    changes = [
        f"the {key} {'was' if key in ('column', 'alternative') else 'were'} "
        f"{_listed(getattr(before, key))}"
        for key in ("column", "covariates", "sessions", "alternative")
        if getattr(before, key) not in (None, getattr(after, key))
    ]
    if gone := sorted({*before.participants} - {*after.participants}):
        changes.append(f"they included {_listed(gone)}")
    if added := sorted({*after.participants} - {*before.participants}):
        changes.append(f"they lacked {_listed(added)}")
    if not changes and old.sources and list(old.sources) != list(new.sources):
        changes.append("they came from other runs")
    if changes:
        text = (
            "The maps of %s replace earlier ones with the same names: %s. To keep both, give "
            "--analysis NAME."
        )
        log.warning(text, name, "; ".join(changes), extra={"journal": False})


def _listed(names: str | Sequence[str]) -> str:
    return names if isinstance(names, str) else listed(names, 5) or "none"
