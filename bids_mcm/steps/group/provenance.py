"""What the sidecar of a cohort's statistical map says: all that the map was made from."""

import logging
from collections.abc import Sequence

from bids_mcm.estimate.calibration import Calibration
from bids_mcm.inference.confounds import Confound
from bids_mcm.plain import Plain
from bids_mcm.settings import Options
from bids_mcm.steps.group.calibration import JUDGED_MAPS
from bids_mcm.steps.group.cohort import runs_of
from bids_mcm.steps.group.comparisons import Comparison
from bids_mcm.steps.group.protocols import Protocol
from bids_mcm.steps.group.tables import CohortMaps
from bids_mcm.steps.measures import Quantity, null_values, quantities
from bids_mcm.store.statmaps import Hypothesis

log = logging.getLogger(__name__)


class DesignMatrix(Plain, frozen=True):
    """A row for each participant. The first column is tested."""

    columns: list[str]
    rows: list[list[float]]


class CohortHypothesis(Hypothesis, frozen=True, kw_only=True):
    """Format version 1 has none of the fields with a default."""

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


class CohortSidecar(Plain, frozen=True):
    test: CohortHypothesis
    settings: dict[str, object]
    warnings: list[str]
    sources: Sequence[str] = ()
    calibration: Calibration | None = None
    protocols: Sequence[Protocol] = ()
    confounds: Sequence[Confound] = ()


def tested_quantities(comparison: Comparison, measure: str, options: Options) -> list[Quantity]:
    """A difference is compared with 0, whatever --null-weight says."""
    return quantities(
        runs_of(comparison.people)[0], 0.0 if comparison.design.two_sided else options.null_weight, measure
    )


def describe(maps: CohortMaps, comparison: Comparison, measure: str, options: Options) -> CohortSidecar:
    design, fits = comparison.design, runs_of(comparison.people)
    hypothesis = CohortHypothesis(
        fdr=options.fdr,
        alternative="two-sided" if design.two_sided else "greater",
        voxels="--mask" if options.read.mask else "white matter",
        **null_values(tested_quantities(comparison, measure, options)),
        space=maps.cohort.space.name,
        participants=[f"sub-{label}" for label in design.participants],
        column=design.column,
        groups=design.groups,
        covariates=list(design.covariates),
        measure=measure,
        sessions=sorted({f"ses-{fit.run.entities['ses']}" for fit in fits if "ses" in fit.run.entities}),
        change=design.change,
        design=DesignMatrix(list(design.columns), design.matrix.round(8).tolist()),
        resamples=None if comparison.single_case else options.permutations,
        random_seed=None if comparison.single_case else options.random_seed,
    )
    return CohortSidecar(
        hypothesis,
        fits[0].made_from.settings,
        list(comparison.warnings),
        [uri for fit in fits for uri in fit.notes.sidecar.sources],
        maps.calibration if measure in JUDGED_MAPS else None,
        list(comparison.protocols),
        list(comparison.confounds),
    )


def announce_replacement(name: str, old: CohortSidecar, new: CohortSidecar) -> None:
    """File names tell neither the people nor their sessions, the column or the covariates."""
    before, after = old.test, new.test
    changes = [
        f"the {key} {'was' if key == 'column' else 'were'} {_listed(getattr(before, key))}"
        for key in ("column", "covariates", "sessions")
        if getattr(before, key) not in (None, getattr(after, key))
    ]
    if gone := sorted({*before.participants} - {*after.participants}):
        changes.append(f"they included {_listed(gone)}")
    if added := sorted({*after.participants} - {*before.participants}):
        changes.append(f"they lacked {_listed(added)}")
    if not changes and old.sources and list(old.sources) != list(new.sources):
        changes.append("they came from other runs")
    if changes:
        text = "The maps of %s replace earlier ones with the same names: %s."
        log.warning(text, name, "; ".join(changes), extra={"journal": False})


def _listed(names: str | Sequence[str]) -> str:
    if isinstance(names, str):
        return names
    return (", ".join(names[:5]) or "none") + f" and {len(names) - 5} more" * (len(names) > 5)
