"""The sections of a participant's page beyond the fit's own, which a plain fit need not import."""

from functools import partial

from bids_mcm.pipeline.store.bootstrap import StoredParticipantTests
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.ranking import RankingNotes
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.registration import StoredRegistration
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.run_tracts import StoredTracts
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.store.tests import StoredCase, StoredTest
from bids_mcm.report.cases import CaseReport
from bids_mcm.report.participant import LesionSection, StoredSection
from bids_mcm.report.participant_page import CASE_LESION, OWN_LESION
from bids_mcm.report.patient import lesion_section, tracts_section
from bids_mcm.report.ranking import ranking_section
from bids_mcm.report.registration import registration_section
from bids_mcm.report.statistics import participant_tests_section


def report_registration(stored: StoredRegistration, job: Job) -> None:
    """Bring up to date the section of a participant's page that shows a run's registration."""
    draw = partial(registration_section, stored)
    StoredSection(stored.record, stored.fit.names, "registration", draw).update(job)


def report_tracts(stored: StoredTracts, job: Job) -> None:
    """Bring up to date the sections of a participant's page on a run's tracts and lesion."""
    draw = partial(tracts_section, stored)
    StoredSection(stored.record, stored.fit.names, "tracts", draw).update(job)
    if stored.damaged.any():
        draw = partial(lesion_section, stored, job)
        LesionSection(stored.record, stored.fit.names, OWN_LESION, draw, stored.damaged).update(job)


def report_tests(tests: StoredParticipantTests, job: Job) -> None:
    """Bring up to date the section of a participant's page that shows their bootstrap tests."""
    StoredSection(
        tests.record, tests.names, "tests", partial(participant_tests_section, tests)
    ).update(job)


def report_case(case: StoredCase, test: StoredTest, cohort: CohortResults, job: Job) -> None:
    """Bring up to date the section of a patient's page that compares them with the controls."""
    comparison = CaseReport(case, test, cohort)
    StoredSection(case.record, case.names, "case", comparison.section).update(job)
    if comparison.lesion_finding and not comparison.is_aside:
        StoredSection(case.record, case.names, CASE_LESION, comparison.lesion_section).update(job)


def report_ranking(record: Record[RankingNotes], names: Names, job: Job) -> None:
    """Bring up to date the section of a participant's page that ranks the models in a run."""
    StoredSection(record, names, "ranking", partial(ranking_section, names.source, record)).update(
        job
    )
