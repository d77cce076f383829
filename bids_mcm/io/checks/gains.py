"""Detect series with different scanner gains that were merged into one file."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.io.checks.catalogue import as_ranges, notice
from bids_mcm.io.checks.sample import CLEARLY_WEIGHTED_B, quadratic_terms, tissue_sample
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice

FEWEST_VOXELS, FEWEST_FOR_A_TENSOR = 20, 18
# Levels are natural logarithms. From one b0 to the next, drift stays under this step.
LEAST_B0_STEP = 0.04
# A b0 at b = 100 is dimmer by diffusion alone, so only those this close to the lowest b are
# compared.
SAME_B = 20.0
# Within a shell the level also varies with the direction, so a step there must be larger, and very
# clear.
LEAST_SHELL_STEP, CLEAR_SHELL_STEP, FEWEST_ON_A_SIDE = 0.08, 10.0, 6
# One reading of the levels is worse than another if its sum of squares is higher by this many
# variances.
CLEARLY_WORSE, LEAST_SCATTER = 16.0, 0.005


@dataclass(frozen=True)
class Gains:
    """The sets of volumes that share an intensity scale, and the warnings about them.

    `groups` gives each volume's set as a number. Each set has a b0.
    """

    groups: Array
    notices: list[Notice]


def find_gains(signal: Array, scheme: Scheme, groups: Array) -> Gains:
    """Find series with different scanner gains in one file, from jumps in the b0 brightness.

    `groups` (volumes,) labels the sets that are already known, and is split further. `signal` has
    shape (voxels, volumes), and is not changed.
    """
    sample = tissue_sample(signal, scheme)
    notices = []
    series = np.zeros(len(scheme), int)
    if len(sample) < FEWEST_VOXELS or not scheme.is_b0.any():
        return Gains(groups, [])
    for group in np.unique(groups):
        volumes = np.flatnonzero(groups == group)
        series[volumes], found = _split(sample[:, volumes], scheme, volumes)
        notices += found
    return Gains(np.unique(groups * len(scheme) + series, return_inverse=True)[1], notices)


def _split(sample: Array, scheme: Scheme, volumes: Array) -> tuple[Array, list[Notice]]:
    """Split some volumes into series of equal scanner gain, at the jumps in b0 brightness.

    `sample` (voxels, volumes) is their signal in tissue. Return each volume's series, numbered from
    0, and any warnings.
    """
    bvals = scheme.bvals[volumes]
    shells = shell_index(scheme)[volumes]
    whole = np.zeros(len(volumes), int)
    b0s = np.flatnonzero((shells == 0) & (bvals <= bvals.min() + SAME_B))
    reference = sample[:, b0s].mean(axis=1)
    if (reference > 0).sum() < FEWEST_VOXELS:
        return whole, []
    ratios = sample[reference > 0] / reference[reference > 0, None]
    levels = np.log(
        np.maximum(np.where(shells == 0, np.median(ratios, axis=0), ratios.mean(axis=0)), 1e-9)
    )
    stretches = np.split(b0s, 1 + np.flatnonzero(_steps(ratios[:, b0s])))
    if len(stretches) == 1:
        return whole, _shell_steps(levels, shells, scheme.bvecs[volumes], volumes)

    gains = np.array([levels[stretch].mean() for stretch in stretches])
    shares = ", ".join(f"{share:.2f}" for share in np.exp(gains - gains[0])[:8])
    series = _assign(levels, shells, scheme.bvecs[volumes], stretches, gains)
    # A weighted volume that is as bright as its own b0 shows a table out of order, and no gain.
    if (
        series is not None
        and (levels - gains[series])[bvals >= CLEARLY_WEIGHTED_B].max(initial=-1) > -LEAST_B0_STEP
    ):
        series = None
    if series is None:
        text = (
            f"The b0 volumes differ in brightness ({shares}; changes at volume "
            f"{as_ranges([volumes[each[0]] for each in stretches[1:]])}, counting from 0), as when "
            "series with different gains are merged. It is not clear which weighted volumes go "
            "with which b0, so nothing was scaled, and fractions and counts may be wrong."
        )
        return whole, [notice("gains-differ", text)]
    text = (
        f"The b0 volumes differ in brightness ({shares}), so the file seems to join series with "
        "different gains. They begin at volumes "
        f"{as_ranges(volumes[np.diff(series, prepend=-1) > 0].tolist())} (counting from 0), and "
        "each was scaled by its own b0."
    )
    return series, [notice("gains-matched", text)]


def _steps(b0s: Array) -> Array:
    """Mark where the brightness jumps from one b0 volume to the next, beyond drift and noise.

    `b0s` has shape (voxels, b0 volumes).
    """
    changes = np.diff(np.log(np.maximum(b0s, 1e-9)), axis=1)
    low, middle, high = np.quantile(changes, [0.25, 0.5, 0.75], axis=0)
    standard_error = (high - low) / np.sqrt(len(b0s))  # of a median, near enough
    return np.asarray(np.abs(middle) > np.maximum(LEAST_B0_STEP, 5 * standard_error))


def _assign(
    levels: Array, shells: Array, bvecs: Array, stretches: list[Array], gains: Array
) -> Array | None:
    """Assign every volume to one of the series of equal gain that the b0 volumes revealed.

    `levels` is each volume's log brightness, `stretches` lists the b0 volumes of each series, and
    `gains` their log gains. Each boundary is put where removing the jump best fits the weighted
    volumes. Return None if that is ambiguous, or if they show no such jump.
    """
    series = np.zeros(len(levels), int)
    start = 0
    leading = shells[0] == 0
    trailing = shells[-1] == 0
    for k, (before, after) in enumerate(pairwise(stretches)):
        end = (
            len(levels)
            if k + 2 == len(stretches)
            else stretches[k + 2][0]
            if leading
            else after[-1] + 1
        )
        window = np.arange(start, end)
        cuts = np.arange(before[-1] + 1, after[0] + 1)
        step = gains[k + 1] - gains[k]
        readings = levels[window, None] - step * (window[:, None] >= [*cuts, end])
        costs = np.square(_residuals(readings, shells[window], bvecs[window])).sum(axis=0)
        costs, unscaled = costs[:-1], costs[-1]
        tolerance = CLEARLY_WORSE * max(costs.min() / len(window), LEAST_SCATTER**2)
        if unscaled < costs.min() - tolerance:
            return None  # the b0s change, but the volumes around them do not
        possible = cuts[costs <= costs.min() + tolerance]
        # Series usually begin with their b0s, and some end with them.
        if leading and cuts[-1] in possible and shells[after[0] : end].any():
            start = cuts[-1]
        elif trailing and not leading and cuts[0] in possible:
            start = cuts[0]
        elif np.ptp(possible) <= 1:
            start = cuts[costs.argmin()]
        else:
            return None
        series[start:] += 1
    scaled = levels - gains[series]
    means = [scaled[shells == shell].mean() for shell in np.unique(shells)]
    all_weighted = all(shells[series == k].any() for k in range(len(stretches)))
    return series if all_weighted and np.diff(means).max() < LEAST_SHELL_STEP else None


def _residuals(columns: Array, shells: Array, bvecs: Array) -> Array:
    """Remove the effects of b-value and direction from the volumes' log brightness.

    `columns` has one row per volume. A quadratic function of the gradient direction is subtracted
    in each shell, or the mean in a small shell. The b0 volumes get 0.
    """
    residuals = np.zeros(columns.shape)
    for shell in np.unique(shells[shells > 0]):
        own = shells == shell
        design = (
            quadratic_terms(bvecs[own])
            if own.sum() >= FEWEST_FOR_A_TENSOR
            else np.ones((own.sum(), 1))
        )
        residuals[own] = columns[own] - design @ (np.linalg.pinv(design) @ columns[own])
    return residuals


def _shell_steps(levels: Array, shells: Array, bvecs: Array, volumes: Array) -> list[Notice]:
    """Warn of a jump in brightness within a shell, as when a series without a b0 has another gain.

    `levels` is each volume's log brightness, and `volumes` its index in the file.
    """
    for shell in np.unique(shells[shells > 0]):
        own = np.flatnonzero(shells == shell)
        cuts = np.arange(FEWEST_ON_A_SIDE, len(own) - FEWEST_ON_A_SIDE + 1)
        if len(own) < FEWEST_FOR_A_TENSOR:
            continue
        residual = _residuals(levels[own], shells[own], bvecs[own])
        steps = _residuals(
            (np.arange(len(own))[:, None] >= cuts).astype(float), shells[own], bvecs[own]
        )
        norms = np.maximum(np.square(steps).sum(axis=0), 1e-9)
        sizes = residual @ steps / norms
        best = (explained := sizes**2 * norms).argmax()
        variance = (residual @ residual - explained[best]) / (len(own) - 7)
        if abs(sizes[best]) > LEAST_SHELL_STEP and explained[best] > CLEAR_SHELL_STEP**2 * variance:
            text = (
                f"From volume {volumes[own[cuts[best]]]} (counting from 0) on, volumes of one "
                f"b-value are {np.exp(sizes[best]):.2f} times as bright, but no b0 shows that "
                "change. Their gain, b-value or encoding differs. Nothing was scaled, so "
                "fractions and counts may be wrong."
            )
            return [notice("gains-differ", text)]
    return []
