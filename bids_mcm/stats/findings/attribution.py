"""Which one tract's change best accounts for what all tracts show.

A change in one tract's own fibres moves its neighbours' means too, each by a share that the atlas
foretells. That pattern is fitted to the effects of all tracts by generalised least squares. People
differ in their tracts by the same patterns, which gives the correlation of the noise.
"""

import numpy as np

from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.utils.arrays import Array


def sureness_as_cause(patterns: Array, effects: Array, errors: Array) -> Array:
    """For each cause, the size of its pattern in standard errors. A loss is negative.

    `patterns` is (causes, tracts). They, the `effects` and their standard `errors` are relative to
    each tract's mean. Tracts without a positive error take no part.
    """
    used = np.isfinite(effects) & (errors > 0) & patterns.any(axis=0)
    patterns = patterns[:, used]
    columns = patterns / np.linalg.norm(patterns, axis=0)
    share = TUNING.noise_from_tracts
    correlation = share * columns.T @ columns + (1 - share) * np.eye(used.sum())
    expected = patterns / errors[used]
    filters = np.linalg.solve(correlation, expected.T).T
    spreads = np.sqrt((filters * expected).sum(axis=1))
    return filters @ (effects[used] / errors[used]) / np.where(spreads > 0, spreads, np.inf)
