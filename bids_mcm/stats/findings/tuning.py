"""The constants that turn tests into findings.

`python -m benchmarks.findings --set NAME=VALUE` shows what each earns.
"""

from dataclasses import dataclass

from bids_mcm.stats.inference.single_case import FALSE_ALARMS


@dataclass(frozen=True)
class FindingConstants:
    """The tuned constants by which findings are searched for and named."""

    # The lengths of the stretches that are searched, as shares of a tract, and the radii of the
    # patches in mm.
    stretch_lengths: tuple[float, ...] = (0.5, 0.35, 0.2)
    patch_radii: tuple[float, ...] = (10.0, 20.0)
    # How whole tracts, stretches and patches share the family-wise error rate.
    group_shares: tuple[float, float, float] = (0.3, 0.35, 0.35)
    case_shares: tuple[float, float, float] = (0.3, 0.65, 0.05)
    # A stretch or a patch is named before a whole tract only if it accounts for this many times as
    # much of the change, in a group and in a single case.
    lead_of_local: float = 1.3
    case_lead_of_local: float = 1.15
    # Cells beyond this t belong to the change that they touch, and are set aside with it.
    connected_t: float = 2.0
    # Two diseased tracts may touch. So for a whole tract to be a further finding, it need only
    # differ beyond this many mm of a change that follows another tract, unless that change fills
    # that share of the white matter.
    near: float = 30.0
    wide_share: float = 0.25
    # A tract whose change is under this share of an earlier finding's must differ beyond the whole
    # change that is connected to that finding, however far it reaches.
    least_second: float = 0.4
    # The share of its weight that a place needs outside all findings, to be tested again.
    least_rest: float = 0.3
    # An alternative accounts for at least this share of what the named tract accounts for.
    least_rival: float = 0.5
    # All white matter is tested apart from the search. So that the chance of any false finding
    # stays near 0.05, it needs this p, unless it explains places that are significant.
    level_of_whole: float = 0.005
    # Unmixing rests on the atlas's shares of each fascicle, and those are not the people's. This is
    # the standard error that they add, as a share of the size.
    unmixing_error: float = 0.15
    # Unmixing is unstable if the other tracts inflate its variance by more than this factor, or if
    # it multiplies the measured difference by more than that one.
    most_inflation: float = 5.0
    most_unmixing: float = 2.5
    # A person is an outlier if their residual has this p, after Bonferroni's correction over
    # people.
    level_of_outlier: float = 0.005
    # For a single case: the degrees of freedom that the other places lend to each one's variance,
    # and the chance that a further healthy person has a finding. With n controls that cannot be set
    # below 1 / (n + 1).
    prior_freedom: int = 16
    case_false_alarms: float = FALSE_ALARMS
    # The share of that chance that goes to lower values of a fibre fraction.
    case_lower_tail: float = 0.95
    # Stretches overlap, and Šidák's rule takes them to be independent. So for a fibre fraction this
    # many count as one test. The controls then set the threshold if that is too lenient.
    stretches_as_one: float = 4.0
    # A case's patch must lie this many times as far out as the furthest patch of any control.
    case_patch_margin: float = 1.2


TUNING = FindingConstants()
