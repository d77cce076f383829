"""An analysis's page: the findings first, then each design with its tests, and each
run's quality.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec

from bids_mcm import __version__
from bids_mcm.io.atomic import writing
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.store.names import StatNames, analyses_in
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.results import GroupResults
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.report import group_methods, methods, wording
from bids_mcm.report.cohort import cohort_sections
from bids_mcm.report.pages import Page, PageFile, Section, render
from bids_mcm.report.participant import participant_aside, update_page
from bids_mcm.report.runs import run_notices, runs_section
from bids_mcm.utils.notices import SEVERITIES, Notice
from bids_mcm.utils.plain import Plain, changed, to_json

_USUAL_CAUTION = (
    "A fraction is a share of the signal, not a count of axons. Only recorded variables were "
    "checked for imbalance."
)


def _report_folder(names: StatNames) -> Path:
    return names.lock.parent / "report"


def _content_record(names: StatNames) -> Record[Plain]:
    return Record(names.root, _report_folder(names) / "content.json", Plain)


@dataclass(frozen=True)
class GroupContent(Step[Plain]):
    """The step that draws and stores a group page, except the notice about other analyses.

    That notice is added later, because other analyses change it. `shown` is the digest of the
    results on the page. The content is removed when one of the records in `tests` is replaced.
    """

    names: StatNames
    shown: str
    draw: Callable[[], Page]
    tests: Sequence[Path] = ()

    @property
    def record(self) -> Record[Plain]:
        """The record of the stored content."""
        return _content_record(self.names)

    @property
    def lock(self) -> Path:
        """The lock of the analysis's files."""
        return self.names.lock

    def inputs(self) -> Mapping[str, object]:
        """Return the program's version and the digest of the results."""
        return {"version": __version__, "the results": self.shown}

    def parents(self) -> list[Record[Plain]]:
        """The content depends on the tests that it shows."""
        return [Record(self.names.root, path, Plain) for path in self.tests]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Draw the page's content, and store it as JSON."""
        draft.add_text(
            self.record.path.with_suffix(".txt"), msgspec.json.encode(self.draw()).decode()
        )
        return Plain()

    def remove(self) -> None:
        """Remove the stored content, and the page that was made from it."""
        self.record.remove()
        Record(self.names.root, self.record.path.with_name("page.json"), Plain).remove()
        with writing(self.names.report):
            self.names.report.unlink(missing_ok=True)


def group_content(
    results: GroupResults, tested: Sequence[str], first: Sequence[Section]
) -> GroupContent:
    """Return the step that draws an analysis's page from its results.

    `tested` holds the identities of the participants' own tests, and `first` the sections that open
    the page.
    """
    tests = [test for cohort in results.cohorts for test in cohort.tests]
    identities = [*tested, *(test.identity for test in tests)]
    identities += [case.record.identity for test in tests for case in test.cases]
    shown = digest(to_json([identities, results.rows, results.notices]))
    draw = partial(_page, results, len(tested), first)
    return GroupContent(results.names, shown, draw, [test.record for test in tests])


def _page(results: GroupResults, tested: int, first: Sequence[Section]) -> Page:
    sections = [*first, *(section for each in results.cohorts for section in cohort_sections(each))]
    notices = [*results.notices, *run_notices(results.rows)]
    statements = [each for cohort in results.cohorts for each in wording.study_statements(cohort)]
    lead = render(
        "lead", statements=list(dict.fromkeys(statements)), caution=_caution(results, notices)
    )
    paragraph = _methods(results, sections)
    sections = [changed(section, notices=()) for section in sections]
    sections.append(changed(runs_section(results, tested), notices=notices))
    analysis = results.names.analysis
    return Page(f"Group analysis {analysis}" if analysis else "Group", sections, paragraph, lead)


def _caution(results: GroupResults, notices: Sequence[Notice]) -> str:
    """Return the gravest notice's message. Among equals, a confound of a design comes first."""
    tests = [test for cohort in results.cohorts for test in cohort.tests]
    confounds = {
        text for test in tests if test.notes.design for text in test.notes.design.imbalances
    }
    gravest = max(
        notices,
        key=lambda each: (SEVERITIES.index(each.severity), each.text in confounds),
        default=None,
    )
    return gravest.message if gravest else _USUAL_CAUTION


def _methods(results: GroupResults, sections: Sequence[Section]) -> str:
    """Write the whole analysis's methods paragraph, without repeating a sentence."""
    ways = Counter(map(methods.describe_preprocessing, results.fits))
    texts = [
        f"For {count} run(s): {text}" if len(ways) > 1 else text for text, count in ways.items()
    ]
    texts.append(methods.describe_fits(results.fits))
    for cohort in results.cohorts:
        space = cohort.reference.space.name
        texts += [
            methods.describe_registration(space, each) for each in results.registration_methods
        ]
        texts.append(group_methods.describe_cohort(cohort))
    # What several tests have in common is said once, after the last.
    sentences = [text for each in sections for text in re.split(r"(?<=\.) (?=[A-Z])", each.methods)]
    texts += reversed(dict.fromkeys(reversed(sentences)))
    return " ".join(filter(None, dict.fromkeys(texts)))


def update_group_pages(
    ours: StatNames, outdated: Mapping[str | None, Sequence[str]], wanted: bool, job: Job
) -> None:
    """Put each analysis's page together, with links to the others and with what is outdated in it.

    A page of an older release has no stored content, and stays as it is.
    """
    job = Job(job.runner)  # --force is about this analysis's content
    everyone = {name: ours.of_analysis(name) for name in analyses_in(ours.root)}
    has_content = {name: not _content_record(own).damage() for name, own in everyone.items()}
    index = everyone[None]
    is_our_index = (_report_folder(index) / "page.json").exists() or not index.report.exists()
    needs_index = wanted and len(everyone) > 1 and is_our_index
    links = []
    for name, own in everyone.items():
        has_page = has_content[name] or own.report.exists() or (needs_index and not name)
        links.append(
            (
                name or "without a name",
                own.report.name if has_page else None,
                bool(outdated.get(name)),
            )
        )
    for name, own in everyone.items():
        is_ours = name == ours.analysis
        texts = outdated.get(name, [])
        aside = render(
            "notice",
            heading="Outdated results lie beside these."
            if is_ours
            else "This analysis is outdated.",
            outdated=texts,
            analyses=links if len(links) > 1 else [],
        )
        if has_content[name] or (needs_index and not name):
            record = _content_record(own)
            draw = partial(_stored_page, record)
            parts = [record] if has_content[name] else []
            PageFile(
                own.root, _report_folder(own), own.report, _version_of(record), draw, aside, parts
            ).update(job)
        if name and not is_ours:
            for folder in own.folder.glob("sub-*/"):
                update_page(own.root, folder, job, participant_aside(own.root, folder, texts))


def _stored_page(content: Record[Plain]) -> Page:
    """Read a page's stored content. Without any, the page is empty and only links to
    the analyses.
    """
    if content.damage():
        return Page("Group", [])
    return msgspec.json.decode(content.path.with_suffix(".txt").read_bytes(), type=Page)


def _version_of(content: Record[Plain]) -> str:
    entry = content.entry()
    return digest([entry.identity, entry.files]) if entry else ""
