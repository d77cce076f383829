"""The constants that turn tests into findings.

`python -m benchmarks.findings` shows what each earns.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class FindingConstants:
    # In mm. A tract is wider in the people than in the atlas, so fascicles that point alike this
    # close to it are set aside with it. Without that, their share of its loss is a further finding.
    margin: float = 4.0
    # The share of its weight that a tract needs outside all findings, to be tested again.
    least_rest: float = 0.3
    # The share of its weight that one of two tracts needs in the other, to be its alternative.
    least_shared: float = 0.3
    # The share of a tract's variance between people that comes from its own and its neighbours'
    # fibres. From 0.5 to 0.9 it hardly matters. At 0, one more study in 25 names a neighbour.
    noise_from_tracts: float = 0.8
    # All white matter is in no family. So that any finding still has a chance of about 0.05, it
    # needs this p, unless it explains tracts that are significant.
    level_of_whole: float = 0.005
    # A change is local if the rest of the tract has under this share of it, at that p.
    local_share: float = 0.4
    level_of_local: float = 0.005
    fewest_nodes: int = 3
    # Unmixing rests on the atlas's shares of each fascicle, and those are not the people's. This is
    # the standard error that they add, as a share of the size.
    unmixing_error: float = 0.15
    # For a single case: the degrees of freedom that the other tracts lend to each one's variance,
    # and the chance that a further healthy person has a finding. With n controls that cannot be set
    # below 1 / (n + 1).
    prior_freedom: int = 16
    case_false_alarms: float = 0.1


TUNING = FindingConstants()
