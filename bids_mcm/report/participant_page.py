"""The order of a participant's page: the lesion, the tracts, the comparison, and then the scans."""

import re
from collections.abc import Sequence

from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS
from bids_mcm.report.methods import HCP_CREDIT
from bids_mcm.report.pages import Page, Section, analysis_name, render
from bids_mcm.utils.plain import changed

# The order of the sections of one analysis.
_KINDS = ("tracts", "viewer", "fit", "preprocessing", "registration", "tests", "case", "ranking")
# The order of the methods, which is that of the work.
_STAGES = ("preprocessing", "fit", "registration", "tracts", "tests", "case", "ranking")
# A lesion is drawn from the run's own tracts, and again from its comparison with controls.
OWN_LESION, CASE_LESION = "lesion", "caselesion"
# The 3D view that release 0.4 stored needs a script that pages no longer carry.
_OLD_3D_VIEW = re.compile(r'<div class="tracts3d">.*?</script>\s*</div>\s*<p.*?</p>', re.DOTALL)
_REDRAW_3D_VIEW = '<p class="hint">To draw the 3D view, run the participant level again.</p>'


def tracts_heading(names: Names) -> str:
    """Return the heading of the section on the tracts of the run with these names."""
    return f"Tracts of {analysis_name(names)}"


def participant_page(title: str, stored: Sequence[tuple[str, Section]]) -> Page:
    """Arrange a participant's sections, each of which is given with its kind, into their page."""
    body = sorted((each for each in stored if each[0] in _KINDS), key=_place)
    sections = [
        changed(section, html=_OLD_3D_VIEW.sub(_REDRAW_3D_VIEW, section.html), lead="")
        for _, section in body
    ]
    lead = render(
        "patient_lead",
        caution=NOT_FOR_DIAGNOSIS,
        lesions=_lesions(stored),
        is_compared=any(kind == "case" for kind, _ in body),
        leads=[section.lead for _, section in body if section.lead],
    )
    return Page(title, sections, _methods(body), lead)


def _place(stored: tuple[str, Section]) -> tuple[bool, bool, str, int, bool]:
    """Sort the tracts first, then the comparison, and then each analysis by its name."""
    kind, section = stored
    is_folded = section.html.startswith("<details>")
    return kind != "tracts", kind != "case", section.analysis, _KINDS.index(kind), is_folded


def _lesions(stored: Sequence[tuple[str, Section]]) -> list[Section]:
    """Choose the accounts of the lesion that open the page.

    A run's own tracts and a comparison with controls measure a lesion in different spaces, so
    their percentages differ a little. The page gives only those of the comparison, which its
    profiles follow, unless the lesion was measured in several runs.
    """
    own = [section for kind, section in stored if kind == OWN_LESION]
    compared = [section for kind, section in stored if kind == CASE_LESION]
    return compared[:1] if compared and len(own) <= 1 else own


def _methods(body: Sequence[tuple[str, Section]]) -> str | None:
    """Join the methods in the order of the work, with no paragraph twice.

    With several fits it returns None, so that each is given methods under its own name.
    """
    if sum(kind == "fit" for kind, _ in body) > 1:
        return None
    texts = [section.methods for stage in _STAGES for kind, section in body if kind == stage]
    paragraphs = dict.fromkeys(each for text in texts for each in text.split("\n\n") if each)
    before, credit, after = "\n\n".join(paragraphs).partition(HCP_CREDIT)
    return before + credit + after.replace(HCP_CREDIT, "the HCP-1065 atlas")
