"""The change in a tract's own fibres, and the words for a stretch of it."""

import numpy as np
from scipy import sparse, special

from bids_mcm.stats.findings.conclusion import Finding, Size
from bids_mcm.stats.findings.search import StepwiseSearch
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.findings.unmixing import OwnFibres


def own_fibres_percent(search: StepwiseSearch, row: int, finding: Finding) -> Size | None:
    """Estimate the change in a tract's own fibres, within the place that a finding names.

    A place's mean also holds the fibres of the tracts that share its fascicles, which dilute the
    change. `OwnFibres` unmixes them.

    Parameters
    ----------
    search : StepwiseSearch
        The search that named the place.
    row : int
        The place, which is a whole tract or a stretch.
    finding : Finding
        Its test.

    Returns
    -------
    Size or None
        The change in per cent with its 95% interval. It is None where it is unstable: if another
        tract runs with this one nearly all the way, if the interval includes zero, or if it is out
        of proportion to the measured difference.
    """
    measured = finding.measured
    if not measured or measured.low is None:
        return None
    places, sample = search.places, search.sample
    tract = int(places.tract_of[row])
    parts = places.tracts.weights
    if finding.where:
        # The rest of the tract is a part of its own, and neighbours may change beside the stretch.
        outside = (places.weights(tract) > 0) & (places.weights(row) == 0)
        parts = sparse.csr_array(sparse.vstack([parts * ~outside, parts[[tract]] * outside]))
    own_fibres = OwnFibres(sample.anatomy, parts)
    if own_fibres.variance_inflation(tract) > TUNING.most_inflation:
        return None
    table = sample.table(own_fibres).only([tract])
    test = search.tester.plain(table, search.covariate)
    baseline = search.tester.as_tested(table, search.covariate)[1]
    if not (test.tested[0] and baseline > 0):
        return None
    percent = float(100 * test.effect[0] / baseline)
    sampling = 100 * (test.interval()[1][0] - test.effect[0]) / baseline
    half = float(np.hypot(sampling, special.ndtri(0.975) * TUNING.unmixing_error * percent))
    ratio = percent / measured.value
    if half >= abs(percent) or not 1 / TUNING.most_unmixing <= ratio <= TUNING.most_unmixing:
        return None
    numbers = [percent, percent - half, percent + half]
    if sample.design.groups and not sample.design.change:
        numbers = [max(number, -100.0) for number in numbers]  # no more than all can be lost
    return Size(*numbers)


def in_words(nodes: range, count: int, ends: tuple[str, str]) -> str:
    """Name some of a tract's `count` nodes by the thirds that they cover at least half of.

    If they cover none so far, they are named by the third that they overlap most.

    >>> in_words(range(0, 6), 20, ("frontal", "temporal"))
    'frontal third'
    """
    third = count / 3
    overlaps = [min(nodes.stop, (n + 1) * third) - max(nodes.start, n * third) for n in range(3)]
    covered = tuple(n for n in range(3) if overlaps[n] > third / 2) or (int(np.argmax(overlaps)),)
    words = {
        (0,): f"{ends[0]} third",
        (1,): "middle third",
        (2,): f"{ends[1]} third",
        (0, 1): f"{ends[0]} two thirds",
        (1, 2): f"{ends[1]} two thirds",
        (0, 1, 2): "central part",
    }
    return words[covered]
