"""What a design could have shown: its least p, and the effect that it finds four times in five.

A textbook's formulas do not hold for resampling in small studies. So both come from the real design
and the real test.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import special

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.compare import as_percent, problem_of
from bids_mcm.stats.findings.sample import Table
from bids_mcm.stats.inference.resampling import (
    ResamplingOptions,
    parametric_test,
    resampled_heights,
)
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.stats.inference.weighted import WeightedNull, scores
from bids_mcm.utils.arrays import Array

POWER = 0.8
# The simulation draws the changed tract so many times, and resamples each draw that many times.
_DRAWS, _RESAMPLES = 384, 480
# The effect is sought between these many standard errors, by halving.
_SMALLEST, _LARGEST, _HALVINGS = 1.0, 400.0, 8


def least_p(design: Design, resamples: int) -> float:
    """Return the smallest p-value that a design can give, which is the share of resamples that
    repeat the data.

    Three against three have 20 splits. Two of them, the real one and its mirror, give 0.1.
    """
    sides = 2 if design.tail == "both" else 1
    flipped = len(design.people) if design.blocks is None else len(np.unique(design.blocks))
    shares = [1 / (resamples + 1), sides * 0.5**flipped]
    if design.term and design.blocks is None and not design.needs_global:
        shares.append(_share_of_equal_orders(design))
    return max(shares)


def _share_of_equal_orders(design: Design) -> float:
    """Return the share of permutations that leave the test unchanged, as when people with equal
    rows swap.
    """
    counts = Counter(map(tuple, design.matrix.round(9)))
    logarithm = sum(math.lgamma(count + 1) for count in counts.values())
    share = math.exp(logarithm - math.lgamma(len(design.people) + 1))
    if design.tested > 1:
        equal_groups = Counter(counts.values()).values()
        is_plain = len(counts) == design.tested + 1
        return share * math.prod(map(math.factorial, equal_groups)) if is_plain else share
    mirrored = design.matrix.copy()
    mirrored[:, 0] = mirrored[:, 0].max() + mirrored[:, 0].min() - mirrored[:, 0]
    is_symmetric = Counter(map(tuple, mirrored.round(9))) == counts
    return 2 * share if is_symmetric and design.tail == "both" else share


def why_never_significant(design: Design, resamples: int) -> str | None:
    """Explain why this design can give no significant result, or return None if it can.

    With few people or `resamples`, even the least possible p exceeds the family-wise level. The
    text says how many people it would take.
    """
    least = least_p(design, resamples)
    if least <= FAMILY_WISE_LEVEL + 1e-9:
        return None
    sides = 2 if design.tail == "both" else 1
    fewest_flipped = math.ceil(math.log2(sides / FAMILY_WISE_LEVEL))
    have = f"{len(design.people)} people"
    need = f"{max(fewest_flipped, len(design.people) + 1)} people"
    if design.blocks is not None:
        have = f"{len(np.unique(design.blocks))} blocks"
        need = f"{fewest_flipped} blocks"
    elif design.groups:
        first = int(design.matrix[:, 0].sum())
        have = f"{first} against {len(design.people) - first}"
        each = next(n for n in range(2, 9) if sides / math.comb(2 * n, n) <= FAMILY_WISE_LEVEL)
        need = f"{each} people in each group"
    return (
        f"with {have} the least possible p is {least:.2g}, so no result could be significant at "
        f"{FAMILY_WISE_LEVEL:g}. It would take at least {need}"
    )


def detectable_percent(
    tracts: Table,
    design: Design,
    null: WeightedNull,
    share: float,
    options: ResamplingOptions,
    is_logarithm: bool,
) -> float | None:
    """The change of one tract's mean that the search would find four times in five, on average over
    the tracts.

    Parameters
    ----------
    tracts : Table
        The values of the tracts that were searched.
    design : Design
        The design as it was tested.
    null : WeightedNull
        The search's resamples, drawn with the same `options`.
    share : float
        One tract's share of the family-wise error rate.

    Returns
    -------
    float or None
        The change in per cent. It is None for an F-test, and if no change is found that often.
    """
    if design.tested > 1:
        return None
    test = parametric_test(problem_of(tracts.values, design))
    # A variance from few people is more often too small than too large.
    median_variance = 2 * special.gammaincinv(test.freedom / 2, 0.5) / test.freedom
    standard_errors = np.sqrt(test.variance / median_variance)
    relative = as_percent(standard_errors, tracts.baseline, is_logarithm)
    known = test.tested & (relative > 0)
    if not known.any():
        return None
    spreads = true_spreads(relative[known], float(np.median(test.freedom[known])))
    errors = detectable_errors(design, null, share, options, spreads)
    if errors is None:
        return None
    percents = as_percent(errors * standard_errors, tracts.baseline, is_logarithm)
    return float(np.median(percents[known]))


def true_spreads(standard_errors: Array, freedom: float) -> Array:
    """Estimate how much noisier each tract is than the median one, as a factor (tracts,).

    Standard errors with so many degrees of `freedom` also differ by chance. Their logarithms are
    shrunk until they have only the variance that chance does not explain.
    """
    logarithms = np.log(standard_errors / np.median(standard_errors))
    by_chance = special.polygamma(1, freedom / 2) / 4
    real_share = 1 - by_chance / max(logarithms.var(), by_chance)
    return np.asarray(np.exp(np.sqrt(real_share) * logarithms))


def detectable_errors(
    design: Design,
    null: WeightedNull,
    share: float,
    options: ResamplingOptions,
    spreads: Array | float = 1.0,
) -> float | None:
    """Return the change of a tract, in standard errors, that the search would find with 80% power,
    or None.

    The changed tract is simulated as normal noise plus the change. In each resample it competes
    with the largest score of the real places. `spreads` holds the noise of each tract that may be
    the changed one, relative to the tract whose standard error is the unit.
    """
    options = replace(options, resamples=min(options.resamples, _RESAMPLES))
    noise = np.random.default_rng(options.seed).standard_normal((_DRAWS, len(design.people)))
    noise *= np.resize(spreads, _DRAWS)[:, None]
    one_error = design.matrix[:, 0] * np.linalg.norm(np.linalg.pinv(design.matrix)[0])
    one_error *= -1 if design.tail == "less" else 1

    def power(errors: float) -> float:
        own, by_scheme = resampled_heights(problem_of(noise + errors * one_error, design), options)
        own = own * (1 - 1e-4)  # values this close count as ties
        found = np.ones(len(own), bool)
        for resampled, rivals in zip(by_scheme, null.maxima, strict=True):
            is_passed = rivals[: options.resamples, None] >= scores(own, share)
            reaching = (is_passed | (resampled >= own)).sum(axis=0)
            found &= (reaching + 1) / (options.resamples + 1) <= FAMILY_WISE_LEVEL
        return float(found.mean())

    low, high = _SMALLEST, _LARGEST
    if power(high) < POWER:
        return None
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if power(middle) < POWER else (low, middle)
    return math.sqrt(low * high)
