"""Who took part in a test: the groups, the check for confounds, and each person's variables."""

from collections.abc import Mapping

from bids_mcm.pipeline.store.tests import StoredTest
from bids_mcm.report.finding_wording import capitalised, comparison_in_words, joined, p_value
from bids_mcm.report.pages import render
from bids_mcm.stats.design.balance import Confound
from bids_mcm.stats.design.variables import OWN_VARIABLES


def design_html(test: StoredTest, links: Mapping[str, str]) -> str:
    """Draw the people of one test. `links` gives the address of each participant's page."""
    about = test.hypothesis
    design = test.notes.design
    assert design
    confounds = sorted(test.notes.sidecar.confounds, key=lambda each: not each.suspect)
    # Users name the columns, so they are keyed by number: no name of theirs can be taken for ours.
    people = [
        {"label": label, "link": links.get(label), "runs": design.runs[row]}
        | {str(n): cells[row] for n, cells in enumerate(design.columns.values())}
        for row, label in enumerate(about.participants)
    ]
    group_columns = {str(n): _in_words(name) for n, name in enumerate(design.groups[0])}
    group_columns["0"] = design.across
    if len(design.groups) == 1:  # the one row holds everybody
        del group_columns["0"]
    return render(
        "design",
        title=capitalised(comparison_in_words(about)),
        group_columns=group_columns,
        groups=[{str(n): text for n, text in enumerate(row.values())} for row in design.groups],
        left_out=joined([f"{who} ({why})" for who, why in about.left_out.items()], most=30),
        columns={"label": "Participant", "runs": "Scans"}
        | {str(n): _in_words(name) for n, name in enumerate(design.columns)},
        people=people,
        confounds=list(map(_confound_row, confounds)),
        checked=joined([_name_of(each) for each in confounds if not each.adjusted]),
        suspect=any(each.suspect for each in confounds),
    )


def _in_words(column: str) -> str:
    return OWN_VARIABLES.get(column, column)


def _name_of(confound: Confound) -> str:
    return confound.name if confound.file else OWN_VARIABLES[confound.name]


def _confound_row(confound: Confound) -> dict[str, object]:
    if confound.adjusted:
        return {"name": _name_of(confound), "result": "adjusted for"}
    return {
        "name": _name_of(confound),
        "correlation": f"{confound.correlation:.2f}",
        "p": p_value(confound.p),
        "result": "possible confound" if confound.suspect else "no large imbalance",
        "outlier": confound.suspect,
    }
