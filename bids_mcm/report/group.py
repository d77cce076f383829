"""A study's page: the warnings, the findings, what supports them, and the methods."""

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
from bids_mcm.report.cohort import participant_links
from bids_mcm.report.group_methods import describe_study
from bids_mcm.report.group_sections import WEIGHTS, CohortSections
from bids_mcm.report.group_warnings import PARTICIPANTS, QUALITY, study_warnings
from bids_mcm.report.pages import Page, PageFile, Section, anchor, render
from bids_mcm.report.participant import participant_aside, update_page
from bids_mcm.report.runs import runs_section, scan_links
from bids_mcm.utils.plain import Plain, changed, to_json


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
    results: GroupResults, tested: Sequence[str], own_tests: Sequence[Section]
) -> GroupContent:
    """Return the step that draws an analysis's page from its results.

    Parameters
    ----------
    results : GroupResults
        The tests, the table of runs and the warnings.
    tested : sequence of str
        The identities of the participants' own bootstrap tests.
    own_tests : sequence of Section
        Those of these tests that the page shows.
    """
    tests = [test for cohort in results.cohorts for test in cohort.tests]
    identities = [*tested, *(test.identity for test in tests)]
    identities += [case.record.identity for test in tests for case in test.cases]
    shown = digest(to_json([identities, results.rows, results.notices, results.run_notices]))
    draw = partial(_page, results, own_tests)
    return GroupContent(results.names, shown, draw, [test.record for test in tests])


def _page(results: GroupResults, own_tests: Sequence[Section]) -> Page:
    sections = []
    links = {QUALITY: f"#{anchor(QUALITY)}"}
    for cohort in results.cohorts:
        space = f" ({cohort.reference.space.name})" if len(results.cohorts) > 1 else ""
        own = CohortSections(cohort).sections()
        sections += [changed(each, analysis=each.analysis + space) for each in own]
        links.setdefault(PARTICIPANTS, f"#{anchor(PARTICIPANTS + space)}")
        links |= participant_links(cohort, results.names.root)
    sections += [changed(each, analysis=WEIGHTS, notices=()) for each in own_tests]
    sections.append(runs_section(results))
    analysis = results.names.analysis
    return Page(
        f"Study report: {analysis}" if analysis else "Study report",
        sections,
        "\n\n".join([describe_study(results), *dict.fromkeys(each.methods for each in own_tests)]),
        notices=study_warnings(results),
        links=links | scan_links(results),
    )


def update_group_pages(
    ours: StatNames, outdated: Mapping[str | None, Sequence[str]], wanted: bool, job: Job
) -> None:
    """Put each analysis's page together, with links to the others and with what is outdated in it.

    Each page's content was drawn and stored earlier. A page of an older release has none, and
    stays as it is. The patients' pages of other analyses get their notices here too.

    Parameters
    ----------
    ours : StatNames
        The file names of the analysis that this command ran.
    outdated : mapping
        For each analysis's name, or None for the unnamed one, sentences that say what is outdated.
    wanted : bool
        Whether this command writes reports. If so, and all analyses have names, `group.html` is
        written as a list of them.
    job : Job
        The threads and options of this command.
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
        return Page("Study report", [])
    return msgspec.json.decode(content.path.with_suffix(".txt").read_bytes(), type=Page)


def _version_of(content: Record[Plain]) -> str:
    entry = content.entry()
    return digest([entry.identity, entry.files]) if entry else ""
