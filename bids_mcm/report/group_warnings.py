"""Gather the warnings that put a study's results in doubt, so that each is said once."""

import re
from collections.abc import Collection, Mapping, Sequence
from statistics import median

from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.results import GroupResults
from bids_mcm.report import wording
from bids_mcm.report.finding_wording import capitalised, joined
from bids_mcm.report.verdict import PLAIN_FACTS
from bids_mcm.utils.notices import SEVERITIES, Notice, warning
from bids_mcm.utils.plain import changed

# The headings of the sections to which warnings refer.
PARTICIPANTS, QUALITY = "Participants", "Scan quality"
_MOST_NAMED = 8  # scans in one warning
_UNUSUAL_COUNTS = "the numbers of fascicles are unlike those of the other scans"
# By the column of the table of runs: what it means if a value is an outlier above, and below.
_OUTLIER_FACTS = {
    "motion": (PLAIN_FACTS["motion"], "the head moved far less than in the other scans"),
    "noise": (PLAIN_FACTS["low-snr"], "there is far less noise than in the other scans"),
    "error": ("the fit error is unusually high", "the fit error is unusually low"),
    "cohort_error": (
        "the error along the cohort's fascicles is unusually high, as after a poor registration,",
        "the error along the cohort's fascicles is unusually low",
    ),
}
_FAILED_CHECKS = {
    "registration": PLAIN_FACTS["registration-failed"],
    "gradients": PLAIN_FACTS["gradient-table"],
    "voxels": "no white matter was found",
}


def study_warnings(results: GroupResults) -> list[Notice]:
    """Return the notices of a study: of the command, of its scans, and of outlying people."""
    of_runs = {code for own in results.run_notices.values() for code in _codes(own)}
    tests = [test for cohort in results.cohorts for test in cohort.tests]
    confounds = {
        text for test in tests if test.notes.design for text in test.notes.design.imbalances
    }
    of_command = [
        changed(each, remedy=f"See {PARTICIPANTS}.") if each.text in confounds else each
        for each in results.notices
        if not _codes([each]) & of_runs
    ]
    outliers = [
        warning(text)
        for cohort in results.cohorts
        for test in wording.main_tests(cohort.tests)
        if (conclusion := wording.conclusion_of(test))
        for text in wording.outlier_sentences(conclusion, test.measures[0], test.hypothesis)
    ]
    return list(dict.fromkeys([*of_command, *outliers, *_warnings_of_scans(results, of_command)]))


def troubles_of_scans(results: GroupResults) -> dict[str, dict[str, Notice]]:
    """Map each scan's name to its notices, which are keyed by the plain fact where there is one.

    They are those of the scan's own page, and those for lying far from the other scans.
    """
    troubles = {}
    for row in results.rows:
        own = {fact: warning(fact) for fact in _outlier_facts(row, results.rows)}
        for each in results.run_notices.get(str(row["source"]), ()):
            # Notices that differ only in their numbers are of one kind.
            kind = PLAIN_FACTS.get(each.code) or next(iter(_codes([each])), "")
            own[kind or re.sub(r"[\d.,]+", "", each.text)] = each
        troubles[str(row["source"])] = own
    return troubles


def in_brief(kind: str, notice: Notice) -> str:
    """Word one of `troubles_of_scans` as a sentence."""
    return f"{capitalised(kind.rstrip(','))}." if _is_plain(kind, notice) else notice.text


def _is_plain(kind: str, notice: Notice) -> bool:
    return notice.code in PLAIN_FACTS or kind == notice.text


def _codes(notices: Sequence[Notice]) -> set[str]:
    """Return the codes of those notices that come from a check of its own."""
    return {each.code for each in notices} - {warning("").code}


def _outlier_facts(row: Row, everyone: Sequence[Row]) -> list[str]:
    facts = []
    for name in filter(None, str(row["outlier"] or "").split(",")):
        if name in _OUTLIER_FACTS:
            known = [float(each[name] or 0) for each in everyone if each.get(name) is not None]
            above, below = _OUTLIER_FACTS[name]
            facts.append(above if float(row[name] or 0) > median(known) else below)
        else:
            facts.append(_FAILED_CHECKS.get(name, _UNUSUAL_COUNTS))
    return facts


def _warnings_of_scans(results: GroupResults, said: Sequence[Notice]) -> list[Notice]:
    """Make one notice for each kind of trouble, which names the scans that have it.

    What the command has `said` already is left out. A scan that entered no test gives only a note.
    """
    measured = {fit.run.name for cohort in results.cohorts for fit in cohort.fits}
    left_out = _left_out_of_all_tests(results)
    by_kind: dict[tuple[str, bool], dict[str, Notice]] = {}
    for run, own in troubles_of_scans(results).items():
        for kind, each in own.items():
            is_failure = kind == PLAIN_FACTS["registration-failed"] and run not in measured
            if not is_failure and not any(each.text in other.text for other in said):
                by_kind.setdefault((kind, run in left_out), {})[run] = each
    return [
        _of_several_scans(kind, by_run, len(results.rows), is_left_out)
        for (kind, is_left_out), by_run in by_kind.items()
    ]


def _left_out_of_all_tests(results: GroupResults) -> Collection[str]:
    tests = [test for cohort in results.cohorts for test in cohort.tests]
    return {
        fit.run.name
        for fit in results.fits
        if tests
        and all(
            {fit.run.name, f"sub-{fit.run.subject}"} & {*each.hypothesis.left_out} for each in tests
        )
    }


def _of_several_scans(
    kind: str, by_run: Mapping[str, Notice], scans: int, is_left_out: bool
) -> Notice:
    (run, first), *others = by_run.items()
    names = (
        f"all {scans} scans"
        if others and len(by_run) == scans
        else joined(list(by_run), most=_MOST_NAMED)
    )
    if _is_plain(kind, first):
        text = f"{capitalised(kind)} in {names}."
    elif others:
        text = f"{run}: {first.text} This kind of warning applies to {names}."
    else:
        text = f"{run}: {first.text}"
    if len(by_run) > _MOST_NAMED or names.startswith("all"):
        text += f" See {QUALITY}."
    if is_left_out:
        return Notice("warning", "note", f"{text} No test includes {'them' if others else 'it'}.")
    severity = max((each.severity for each in by_run.values()), key=SEVERITIES.index)
    return changed(warning(text), severity=severity)
