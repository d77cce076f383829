"""One standard for a study, pooled from what its runs learnt.

Otherwise a difference in one bundle changes what each scan learns, and so shows in voxels that did
not change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_mcm.fitting.calibration import Calibration, pool_calibrations
from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.participant.steps.fit import can_be_built_on
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.utils.plain import Plain, changed, to_json


def study_calibrations(
    fits: Sequence[StoredFit], given: Calibration | None
) -> tuple[Calibration, ...]:
    """Choose the priors and fibre responses with which all of a study's runs are refitted.

    The first is the `given` one, or the median of the runs' own. One more follows for each protocol
    that it does not suit. There are none if the method learns nothing, or if today's code would
    interpret the fits' values differently.
    """
    learnt = [fit.parameters.calibration for fit in fits]
    found = [study := given or pool_calibrations(learnt)]
    if study == Calibration() or not can_be_built_on(fits[0]):
        return ()
    others = [each for each in learnt if not study.suits(each.b_values)]
    for b_values in sorted({each.b_values for each in others if each.b_values}):
        # Priors and the response depend on the b-values.
        if not any(each.suits(b_values) for each in found):
            alike = pool_calibrations([each for each in others if each.suits(b_values)])
            found.append(
                changed(alike, misfit_tolerance=study.misfit_tolerance, floors=study.floors)
            )
    return tuple(found)


@dataclass(frozen=True)
class StudyCalibration(NamedStep[Plain]):
    """The step that saves a study's shared priors and response, for later use with --calibration.

    `sources` are the runs that they were learnt from.
    """

    names: StatNames
    calibrations: Sequence[Calibration]
    sources: Sequence[str]

    step = "calibration"
    notes_type = Plain

    def inputs(self) -> Mapping[str, object]:
        """Return the priors and the runs they came from, whose change outdates the saved file."""
        return {"the calibration": self.calibrations, "the runs": digest(self.sources)}

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write calibration.json, if the fits have a calibration."""
        if self.calibrations:
            study, *others = to_json(self.calibrations)
            about = {
                "Description": "The priors and fibre response that all runs of the study share.",
                "Sources": self.sources,
            }
            draft.add_text(
                self.names.other("calibration.json"),
                as_json(study | about | {"OtherProtocols": others} | STAMP),
            )
        return Plain()
