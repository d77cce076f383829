"""Compare people in one space: judge them by one standard, find their fascicles, and test each design."""

from collections.abc import Mapping

from bids_mcm.settings import Options
from bids_mcm.steps.group.calibration import Judged, StudyCalibration
from bids_mcm.steps.group.cohort import Cohort, People, gather, update_each
from bids_mcm.steps.group.comparisons import Comparison, comparisons
from bids_mcm.steps.group.export import CohortFixels
from bids_mcm.steps.group.fascicles import CohortFascicles
from bids_mcm.steps.group.regions import read_atlas
from bids_mcm.steps.group.results import CohortResults, GroupResults
from bids_mcm.steps.group.single_cases import NOT_FOR_DIAGNOSIS, Norms, SingleCase
from bids_mcm.steps.group.space import Space
from bids_mcm.steps.group.tables import CohortMaps
from bids_mcm.steps.group.tests import CohortTests, watching_earlier_tests
from bids_mcm.steps.group.variables import Variables
from bids_mcm.store.statmaps import Outcome
from bids_mcm.store.step import Job
from bids_mcm.workflows.summary import Summary


def analyse_cohort(
    group: GroupResults,
    standard: StudyCalibration,
    space: Space,
    people: People,
    variables: Variables,
    options: Options,
    job: Job,
    summary: Summary,
) -> None:
    mean, *terms = comparisons(people, variables, group.figures, options)
    if options.atlas:
        read_atlas(options.atlas, space.grid)  # refuses before the long work
    cohort = gather(space, people, options.read.mask, job)
    with_mean = not terms or "weights" in options.measures or options.atlas
    calibrated = with_mean or "vfiso" in options.measures
    results = CohortResults(_by_one_standard(cohort, standard, job) if calibrated else CohortMaps(cohort, None, {}))
    group.cohorts.append(results)
    with watching_earlier_tests(cohort, results.tests):
        if with_mean:
            with summary.attempt(f"The mean weights in {space.name}"):
                _test(results, mean, "weights", options, job, summary)
        exporting = "fixels" in options.exports
        if "vf" in options.measures or exporting:
            with summary.attempt(f"The cohort's fascicles in {space.name}"):
                _find_fascicles(results, group, job, summary)
        for term in terms:
            for measure in (each for each in options.measures if each != "vf" or results.fascicles):
                with summary.attempt(f"The test of {measure} for {term.design.name} in {space.name}"):
                    _test(results, term, measure, options, job, summary)
        if exporting and results.fascicles:
            CohortFixels(results.maps, [each.record for each in results.tests if each.measure == "vf"]).update(job)


def _by_one_standard(cohort: Cohort, standard: StudyCalibration, job: Job) -> CohortMaps:
    if not standard.calibration or len(cohort.people) == 1:
        return CohortMaps(cohort, None, {})
    fits = [] if standard.is_met else cohort.fits
    judged = {fit.run.name: Judged(fit, cohort.space, standard.of_run(fit)) for fit in fits}
    update_each("Fitting all runs with one calibration", list(judged.values()), cohort.fits, job)
    return CohortMaps(cohort, standard.calibration, judged)


def _find_fascicles(results: CohortResults, group: GroupResults, job: Job, summary: Summary) -> None:
    cohort = results.maps.cohort
    notes, fractions = CohortFascicles(cohort).run(job), [results.maps.fractions(fit) for fit in cohort.fits]
    update_each("Fitting each run's fractions", fractions, cohort.fits, job)
    results.fascicles = notes
    for step in fractions:
        if (error := step.record.notes().error) is not None:
            group.figures[step.fit.run.name]["cohort_error"] = error
    shares = ", ".join(f"{count}: {size / sum(notes.counts):.0%}" for count, size in enumerate(notes.counts))
    summary.lines.append(f"{cohort.space.name}, the cohort's fascicles: {sum(notes.counts):,} voxels; {shares}")


def _test(
    results: CohortResults, comparison: Comparison, measure: str, options: Options, job: Job, summary: Summary
) -> None:
    if comparison.single_case:
        for case in Norms(results.maps, comparison, measure, options, job.runner).cases:
            case.update(job)
            results.cases.append(case)
            summary.lines.append(_describe_case(case))
        return
    step = CohortTests(results.maps, comparison, measure, options)
    label = f"{results.maps.cohort.space.name}, {len(comparison.people)} participant(s)"
    summary.lines.append(describe_tests(label, step.run(job).contrasts, measure, comparison.design.two_sided))
    results.tests.append(step)


def describe_tests(label: str, contrasts: Mapping[str, Outcome], measure: str, family_wise: bool) -> str:
    if not contrasts:
        return f"{label}: means only"
    found = ", ".join(
        f"{each.significant:,} for {name}"
        + (f" ({each.family_wise.significant:,} family-wise)" if family_wise and each.family_wise else "")
        for name, each in contrasts.items()
    )
    tested = max(each.tested for each in contrasts.values())
    return f"{label}: of {tested:,} {'fascicles' if measure == 'vf' else 'voxels'}, significant by FDR: {found}"


def _describe_case(case: SingleCase) -> str:
    notes = case.record.notes()
    alarms = ", ".join(f"{len(each.flagged)} of {each.controls}" for each in notes.false_alarms.values())
    found = describe_tests(f"sub-{case.label} alone", notes.contrasts, case.norms.measure, family_wise=False)
    return f"{found}; false alarms in {alarms} controls. {NOT_FOR_DIAGNOSIS}"
