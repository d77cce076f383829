"""Which voxels and fascicles a design's people cover well enough for a map.

It is blind to group.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from bids_mcm.cohort.smoothing import CLEAR, LEAST_TESTED
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.elements import Anatomy
from bids_mcm.stats.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.utils.arrays import Array


def testable(
    design: Design,
    anatomy: Anatomy,
    single_fraction: float,
    white_and_fractions: Callable[[str], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Choose the voxels and fascicles (fixels) in which a design's people have data enough to test.

    A voxel must be scanned in half of the people, and in at least three (or all, if fewer). Among
    those, its mean white matter share must reach half of the smallest group's share of the people.
    Without groups, that threshold is 0.5 for a mean and 0.25 otherwise. A fascicle of such a voxel
    is tested if its fraction in the template is at least 0.1875 × `single_fraction`, or if the
    share of people in whom it is at least 0.25 × `single_fraction` reaches the same threshold.

    Parameters
    ----------
    design : Design
        The people and their runs. A person's value is the maximum over their runs.
    anatomy : Anatomy
        The voxels and fascicles of the study's template.
    single_fraction : float
        The fascicle fraction in the cohort's most anisotropic voxels.
    white_and_fractions : callable
        Takes a run's name. It returns the run's white matter share (voxels,), with NaN where it
        was not scanned, and its fascicle fractions (fascicles,).

    Returns
    -------
    voxels : ndarray of bool, shape (voxels,)
        The voxels to test.
    fascicles : ndarray of bool, shape (fascicles,)
        The fascicles to test.
    """
    scanned, white = np.zeros((2, len(anatomy.fractions)), np.float32)
    clear = np.zeros(len(anatomy.typical), np.float32)
    for person in design.people.values():
        # It counts if any of their runs has it: a later one may have lost it.
        runs = [white_and_fractions(run) for run in person.runs]
        share = np.fmax.reduce([own_white for own_white, _ in runs])
        scanned += np.isfinite(share)
        white += np.nan_to_num(share)
        clear += np.fmax.reduce([fractions for _, fractions in runs]) >= CLEAR * single_fraction
    enough = max(len(design.people) / 2, min(FEWEST_PARTICIPANTS, len(design.people)))
    least = _least_share(design) * scanned
    voxels = (scanned >= enough) & (white >= least)
    is_large = anatomy.typical >= LEAST_TESTED * single_fraction
    return voxels, voxels[anatomy.voxel_of] & (is_large | (clear >= least[anatomy.voxel_of]))


def _least_share(design: Design) -> float:
    """The share of the people who must have white matter in a voxel, or a clear fascicle.

    That is half of the smallest group, so what one whole group has lost is still tested. For single
    cases that group is the controls. A slope or a change is taken to part the people in two halves.
    """
    if not design.grouping:
        return 0.5 if design.is_mean else 0.25
    sizes = Counter(design.cells(design.grouping).values())
    smallest = min(sizes.values())
    if design.request.single_case and design.groups:
        _, controls = design.groups
        smallest = sizes[controls]
    return 0.5 * smallest / len(design.people)
