"""What the sidecar of a cohort's statistical map says, and what a test's record notes."""

from collections.abc import Sequence

from msgspec import field

from bids_mcm.base.plain import Plain, changed
from bids_mcm.design.balance import Confound
from bids_mcm.design.matrix import Design, Request
from bids_mcm.estimate.calibration import Calibration
from bids_mcm.steps.group.analysis import Choices, Comparison
from bids_mcm.steps.group.protocols import Protocol
from bids_mcm.steps.measures import null_values
from bids_mcm.store.statmaps import Hypothesis, Outcome
from bids_mcm.store.tract_results import TractOutcome

ALTERNATIVES = {"both": "two-sided", "less": "less", "greater": "greater"}


class DesignMatrix(Plain, frozen=True):
    """A row for each participant. The first `tested` columns are tested."""

    columns: list[str]
    rows: list[list[float]]
    tested: int = 1


class CohortHypothesis(Hypothesis, frozen=True, kw_only=True):
    """Earlier format versions lack the fields with a default."""

    space: str
    participants: list[str]
    column: str | None
    groups: tuple[str, str] | None
    covariates: list[str]
    measure: str | None = None
    sessions: list[str] | None = None
    change: tuple[str, str] | None = None
    design: DesignMatrix | None = None
    resamples: int | None = None
    random_seed: int | None = None
    time: str | None = None  # the column that each person's slope is on
    blocks: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    maps_in_command: int | None = None


class CohortSidecar(Plain, frozen=True):
    test: CohortHypothesis
    settings: dict[str, object]
    warnings: list[str]
    sources: Sequence[str] = ()
    calibration: Calibration | None = None
    protocols: Sequence[Protocol] = ()
    confounds: Sequence[Confound] = ()


class Origin(Plain, frozen=True):
    """What is needed to tell, in a later command, whether a test still holds."""

    request: Request
    choices: Choices
    data: str


class TestNotes(Plain, frozen=True):
    sidecar: CohortSidecar
    # Empty for single cases, and if there were too few people to test.
    contrasts: dict[str, Outcome]
    name: str  # of the design
    origin: Origin | None = None  # None before format version 3
    tracts: dict[str, TractOutcome] = field(default_factory=dict)  # by contrast


def origin_of(comparison: Comparison) -> Origin:
    return Origin(comparison.design.request, comparison.analysis.choices, comparison.digest)


def describe(comparison: Comparison, measure: str, family: int | None = None) -> CohortSidecar:
    """`family` is the number of maps that the command tests."""
    analysis = comparison.analysis
    design = comparison.design
    choices = comparison.analysis.choices
    about = analysis.values.reference.about
    request = design.request
    change = design.change
    fits = [analysis.fits[run] for run in comparison.runs if run in analysis.fits]
    selected = {run.name for run in comparison.variables.runs}
    unselected = {
        run.name: "by --exclude or --subset"
        for run in analysis.variables.runs
        if run.name not in selected
    }
    hypothesis = CohortHypothesis(
        fdr=choices.fdr,
        alternative="greater" if design.is_mean else ALTERNATIVES[request.tail],
        voxels="--mask" if choices.mask else "white matter",
        **null_values(comparison.quantities(measure)),
        space=about.space,
        participants=[f"sub-{label}" for label in design.people],
        column="*".join(factor.column.name for factor in design.term) or None,
        groups=design.groups,
        covariates=list(design.covariates),
        measure=measure,
        sessions=sorted(
            {f"ses-{fit.run.entities['ses']}" for fit in fits if "ses" in fit.run.entities}
        ),
        change=change.sessions if change else None,
        design=design_matrix(design),
        resamples=None if request.single_case else choices.permutations,
        random_seed=None if request.single_case else choices.random_seed,
        time=change.column.name if change and change.column else None,
        blocks=request.blocks,
        left_out=unselected | {f"sub-{label}": reason for label, reason in design.left_out.items()},
        maps_in_command=family,
    )
    return CohortSidecar(
        hypothesis,
        fits[0].made_from.settings,
        comparison.warnings,
        [uri for fit in fits for uri in fit.notes.sidecar.sources],
        about.calibrations[0] if about.calibrations and measure in ("weights", "vfiso") else None,
        list(analysis.protocols),
        comparison.confounds,
    )


def design_matrix(design: Design) -> DesignMatrix:
    return DesignMatrix(list(design.columns), design.matrix.round(8).tolist(), design.tested)


def with_design(sidecar: CohortSidecar, design: Design) -> CohortSidecar:
    """The covariate `global` differs from one quantity to the next."""
    return changed(sidecar, test=changed(sidecar.test, design=design_matrix(design)))
