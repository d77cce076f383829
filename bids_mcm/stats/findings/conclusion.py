"""What a comparison of tracts ends in.

The console, tables, pages and Python all read these records.
"""

from enum import StrEnum

from bids_mcm.utils.plain import Plain


class Verdict(StrEnum):
    DIFFERS = "differs"
    NONE_FOUND = "no difference found"
    NOT_TESTED = "not tested"


class Size(Plain, frozen=True):
    """An estimate with its 95% interval. An F-test has no interval."""

    value: float
    low: float | None = None
    high: float | None = None


class Stretch(Plain, frozen=True):
    """The nodes from `first` to `last`, both included, and the same in anatomical words."""

    first: int
    last: int
    words: str


class GroupSummary(Plain, frozen=True):
    """Of the tract's mean, or of its change, in one group. Nothing is adjusted."""

    label: str
    people: int
    mean: float
    deviation: float | None


class Profile(Plain, frozen=True):
    """A line along a tract's nodes, with a band."""

    label: str
    middle: list[float | None]
    low: list[float | None]
    high: list[float | None]


class Evidence(Plain, frozen=True):
    """What a figure of one tract shows."""

    name: str
    people: list[float | None]  # each one's value, or their change
    profiles: list[Profile]
    significant: list[bool]  # by node
    ends: tuple[str, str] = ("", "")  # at the first node, and at the last


class Explanation(Plain, frozen=True):
    """`verdict` is loss, gain, fanning, water, diffusivity or unclear."""

    verdict: str
    weights: dict[str, float]


class Finding(Plain, frozen=True):
    """One cause, named by the tract that explains it best.

    Attributes
    ----------
    percent, effect : Size
        The change in the tract's own fibres, within `where`: in per cent if it has a positive
        baseline, and in the measure's unit.
    where : Stretch or None
        None stands for the whole tract.
    pfwe : float
        The largest family-wise p of the tract's mean, over the tests with and without the findings
        before it. All white matter is in no family, and has its plain p.
    statistic, freedom, z, partial_r
        Of the test of the tract's mean. `statistic` is t, or F. `partial_r` is for a slope.
    alternatives : list of str
        The tracts that this study cannot tell from the one that is named.
    echoes : list of str
        The tracts that differ only through the fascicles of this one.
    """

    tract: str
    percent: Size | None
    effect: Size
    where: Stretch | None
    pfwe: float
    statistic: float
    freedom: float
    z: float
    people: int
    groups: list[GroupSummary]
    alternatives: list[str]
    echoes: list[str]
    partial_r: float | None = None
    explanation: Explanation | None = None


class Conclusion(Plain, frozen=True):
    """Findings, the strongest first; or none, with what could have been seen; or why there was no
    test.

    `detectable` is the change of a typical tract's mean, in per cent, that the test would find four
    times in five. It is None if no change would be found that often.
    """

    verdict: Verdict
    findings: tuple[Finding, ...] = ()
    reason: str | None = None
    tracts_tested: int = 0
    detectable: float | None = None

    @classmethod
    def not_tested(cls, reason: str) -> "Conclusion":
        return cls(Verdict.NOT_TESTED, reason=reason)
