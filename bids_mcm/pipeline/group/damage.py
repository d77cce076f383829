"""Say at the group level what the runs' lesions and other abnormalities mean for their values."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from bids_mcm.io.checks.catalogue import say, warn
from bids_mcm.pipeline.store.values import Values
from bids_mcm.report import patient_wording
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.tracts.lesion_overlap import hit_tracts
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice
from bids_mcm.utils.plain import changed

log = logging.getLogger(__name__)

MOST_NAMED = 30  # runs in one warning
LEAST_KNOWN = 0.7  # of the streamlines' points in a lesion, where the reference has a fascicle


def name_abnormalities(notices: Mapping[str, Sequence[Notice]]) -> None:
    """Warn once of each kind of abnormal anatomy, such as large ventricles, naming its runs.

    `notices` holds the warnings of each run's registration. Cavities are left to `name_damage`,
    which knows the tracts that they take.
    """
    by_code: dict[str, dict[str, Notice]] = {}
    for run, own in notices.items():
        for each in own:
            by_code.setdefault(each.code, {})[run] = each
    by_code.pop("cavity", None)
    for by_run in by_code.values():
        (run, first), *others = by_run.items()
        text = f"{run}: {first.text}"
        if others:
            names = listed((name for name, _ in others), MOST_NAMED)
            text += f" This kind of warning also applies to {names}."
        say(changed(first, text=text))


def name_damage(values: Values, atlas: Atlas) -> None:
    """Warn of cavities that no lesion mask covers, and of damage that the study would understate.

    The latter happens where so many people are damaged that the study's fascicle template has no
    fibres.
    """
    for name, run in values.runs.items():
        if not any(run.damage.values()):
            continue
        damaged = values.damaged(name)
        if run.damage.get("cavity") and atlas.tracts:
            hits = hit_tracts(atlas.tracts, atlas.anatomy.voxel_of, damaged)
            warn("cavity", f"{name}: {patient_wording.damage(run.damage, hits)}")
        elif run.damage.get("cavity"):
            warn(
                "cavity",
                f"{name} has a cavity of {run.damage['cavity']:.1f} ml outside any lesion mask.",
            )
        if _known_share(atlas, damaged > 0.5) < LEAST_KNOWN:
            log.warning(
                "Too few people are healthy where %s is damaged, so the cohort's template lacks "
                "fascicles there, and the group's tables understate that damage. Give --reference "
                "from a study of controls, or read the tables that the participant level writes "
                "with --tracts.",
                name,
            )


def _known_share(atlas: Atlas, is_damaged: Array) -> float:
    """Return the share of the atlas's streamline points in a lesion where the template has a
    fascicle.

    A low share means that the study's template lacks fibres there, so their loss cannot be
    measured.
    """
    if not (atlas.tracts and atlas.tracts.paths):
        return 1.0
    voxels = atlas.tracts.paths.voxels
    damaged = voxels[is_damaged[voxels]]
    has_fascicle = np.asarray(atlas.anatomy.present[damaged].any(axis=1))
    return float(np.mean(has_fascicle)) if len(has_fascicle) else 1.0
