"""Plan a test, and describe it for its sidecars and its page."""

import math

from bids_mcm.pipeline.group.steps.analysis import AppliedDesign
from bids_mcm.pipeline.group.steps.planned import PlannedTest
from bids_mcm.pipeline.store.tests import (
    CohortHypothesis,
    CohortSidecar,
    DesignMatrix,
    DesignSummary,
)
from bids_mcm.stats.design.balance import confound_warnings, describe_groups
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.variables import GLOBAL
from bids_mcm.stats.findings.measures import null_values
from bids_mcm.utils.plain import changed

ALTERNATIVES = {"both": "two-sided", "less": "less", "greater": "greater"}


def plan_test(applied: AppliedDesign, option: str, family: int | None) -> PlannedTest:
    """Gather all that is needed to test one entry of --measures (`option`) by one design.

    `family` is the number of maps that the command tests, or None for no correction over them.
    """
    analysis = applied.analysis
    return PlannedTest(
        step=applied.step_name(option),
        study=analysis.study,
        names=analysis.names,
        design=applied.design,
        nulls={measure: applied.null(measure) for measure in analysis.measures_of(option)},
        values=analysis.values,
        atlas=analysis.atlas,
        domain=applied.domain,
        origin=applied.origin_of(option),
        sidecar=_describe(applied, option, family),
        summary=_summarise(applied),
        family=family,
    )


def hypothesis_of(design: Design, space: str) -> CohortHypothesis:
    """Describe the test of a design, as a JSON sidecar and the methods text record it.

    `space` is the name of the common space. Settings that a design does not hold, such as the false
    discovery rate and the number of resamples, get the command's defaults.
    """
    change = design.change
    return CohortHypothesis(
        null_value=0.0,
        fdr=0.05,
        alternative=ALTERNATIVES[design.tail],
        voxels="white matter",
        space=space,
        participants=[f"sub-{label}" for label in design.people],
        column="*".join(factor.column.name for factor in design.term) or None,
        groups=design.groups,
        covariates=list(design.covariates),
        change=change.sessions if change else None,
        design=design_matrix(design),
        time=change.column.name if change and change.column else None,
        blocks=design.request.blocks,
    )


def _describe(applied: AppliedDesign, option: str, family: int | None) -> CohortSidecar:
    """Build the sidecar of a group test: its hypothesis, people, settings, sources and warnings.

    `option` is the entry of --measures, and `family` counts the maps that the command tests.
    """
    analysis = applied.analysis
    design = applied.design
    choices = analysis.choices
    about = analysis.values.reference.about
    measures = analysis.measures_of(option)
    fits = [analysis.fits[run] for run in applied.runs if run in analysis.fits]
    sessions = {f"ses-{fit.run.entities['ses']}" for fit in fits if "ses" in fit.run.entities}
    is_resampled = not design.request.single_case
    hypothesis = changed(
        hypothesis_of(design, about.space),
        fdr=choices.fdr,
        voxels="--mask" if choices.mask else "white matter",
        **null_values({each: applied.null(each) for each in measures}),
        measure=option,
        sessions=sorted(sessions),
        resamples=choices.permutations if is_resampled else None,
        random_seed=choices.random_seed if is_resampled else None,
        left_out=_left_out(applied),
        maps_in_command=family,
        selected_tracts=choices.select_tracts,
    )
    is_calibrated = about.calibrations and measures[0].by_calibration
    return CohortSidecar(
        hypothesis,
        fits[0].made_from.settings,
        applied.warnings,
        [uri for fit in fits for uri in fit.notes.sidecar.sources],
        about.calibrations[0] if is_calibrated else None,
        list(analysis.protocols),
        applied.confounds,
    )


def _left_out(applied: AppliedDesign) -> dict[str, str]:
    """Give the reason why each run or participant is not in the test."""
    selected = {run.name for run in applied.variables.runs}
    unselected = [run.name for run in applied.analysis.variables.runs if run.name not in selected]
    lacking = {f"sub-{label}": reason for label, reason in applied.design.left_out.items()}
    return dict.fromkeys(unselected, "by --exclude or --subset") | lacking


def design_matrix(design: Design) -> DesignMatrix:
    """Return a design's matrix and the names of its columns, as a sidecar records them."""
    return DesignMatrix(list(design.columns), design.matrix.round(8).tolist(), design.tested)


def with_design(sidecar: CohortSidecar, matrix: DesignMatrix) -> CohortSidecar:
    """Replace a sidecar's design matrix, because the covariate `global` differs between
    measures.
    """
    return changed(sidecar, test=changed(sidecar.test, design=matrix))


def _summarise(applied: AppliedDesign) -> DesignSummary:
    """Describe a test's design for the report: its groups, variables, covariates and imbalances."""
    design = applied.design
    across = design.grouping or (design.term[0].column if design.term else None)
    regressor = ""
    if len(design.term) > 1:
        regressor = f"{design.columns[0]}, with its factors in the model"
    elif design.term:
        regressor = _in_words(design, design.term[0].column.name)
    return DesignSummary(
        runs=[len(person.runs) for person in design.people.values()],
        columns={
            column.name: [_known(cell) for cell in design.cells(column).values()]
            for column in design.used
        },
        groups=describe_groups(design, applied.variables),
        across=across.name if across else "",
        places=list(design.cells(across).values()) if across else ["everyone"] * len(design.people),
        regressor=regressor,
        imbalances=confound_warnings(design, applied.confounds),
        adjusted_for=[_in_words(design, name) for name in design.covariates],
        is_averaged=any(len(visit) > 1 for each in design.people.values() for visit in each.visits),
    )


def _known(cell: float | str) -> float | str | None:
    """Return a table's cell unchanged, or None if it is NaN or infinite, which JSON cannot hold."""
    return cell if isinstance(cell, str) or math.isfinite(cell) else None


def _in_words(design: Design, name: str) -> str:
    """Word a regressor. With --change, a variable that differs between visits enters as its own
    change.
    """
    changes = name in design.changing
    if name == GLOBAL and design.needs_global:
        name = "each person's median of that measure over all white matter"
        changes = bool(design.change)
    return f"the change in {name}" if changes else name
