"""Check the detection limit: plant fascicles of the size that it names, and count how many are
found.
"""

from dataclasses import replace

import numpy as np

import bids_mcm
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import SimulatedTissue, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.selection.detection import at_right_angles

CLASSES = ((0, 0), (1, 0), (2, 90))


def in_simulation(
    scheme: Scheme, snr: float, rng: np.random.Generator, side: int = 25, factor: float = 1.0
) -> list[tuple[float, float]]:
    """For a first, second and third fascicle: the median limit, and the share found at `factor`
    times the limit.

    The limit is the fraction of a stick, so all fascicles are sticks. The planted one
    takes its room from the water, and the tissue is scanned again with new noise.
    """
    truth = phantom((side, side), rng, CLASSES)
    truth = replace(truth, fractions=0.8 * truth.fractions)

    def scanned(tissue: SimulatedTissue, calibration: bids_mcm.Fit | None) -> bids_mcm.Fit:
        volumes = with_noise(signal(tissue, scheme), 1000 / snr, rng)
        return bids_mcm.fit(volumes, scheme, calibration=calibration, nprocs=1)

    before = scanned(truth, None)
    limit = before.parameters["detectionlimit"]
    directions = truth.directions.copy()
    fractions = truth.fractions.copy()
    for count in range(len(CLASSES)):
        axes = truth.directions[count, ..., :count, :].reshape(side * side, count, 3)
        directions[count, ..., count, :] = at_right_angles(axes).reshape(side, side, 3)
        fractions[count, ..., count] = np.minimum(
            factor * limit[count], 1 - truth.fractions[count].sum(axis=-1)
        )
    after = scanned(replace(truth, directions=directions, fractions=fractions), before)
    right = (before.count == truth.count) & (limit < 1)
    return [
        (np.median(limit[n][right[n]]), np.mean(after.count[n][right[n]] > n))
        for n in range(len(CLASSES))
    ]


def in_real_scan(
    volumes: np.ndarray, scheme: Scheme, mask: np.ndarray
) -> list[tuple[float, float]]:
    """The same for two repeats in one file: the first gives the limits, and sticks replace water in
    the second.

    Each voxel is judged without its neighbours, which get other sticks.
    """
    half = len(scheme) // 2
    first, second = (
        Scheme(scheme.bvals[part], scheme.bvecs[part]) for part in (slice(half), slice(half, None))
    )
    before = bids_mcm.fit(volumes[..., :half], first, mask, neighbours=False, nprocs=1)
    count = before.count[mask]
    limit = before.parameters["detectionlimit"][mask]
    axes = np.zeros((len(count), 3))
    for n in range(len(CLASSES)):
        axes[count == n] = at_right_angles(before.directions[mask][count == n, :n])
    decay = second.bvals * before.settings["Response"]["Diffusivity"]
    change = np.exp(-decay * np.square(axes @ second.bvecs.T)) - np.exp(-decay)
    room = limit < before.isotropic_fraction[mask]
    planted = volumes[..., half:].copy()
    planted[mask] += (room * limit * before.s0[mask])[:, None] * change
    after = bids_mcm.fit(
        planted, second, mask, neighbours=False, calibration=before, nprocs=1
    ).count[mask]
    return [
        (np.median(limit[rows]), np.mean(after[rows] > n))
        for n in range(3)
        for rows in [room & (count == n)]
    ]
