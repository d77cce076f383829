"""What a comparison of tracts ends in.

The console, tables, pages and Python all read these records.
"""

from enum import StrEnum

from bids_mcm.tracts.lesion_overlap import Hit
from bids_mcm.utils.plain import Plain


class Verdict(StrEnum):
    """The overall result of a comparison: something differs, nothing was found, or no test was
    possible.
    """

    DIFFERS = "differs"
    NONE_FOUND = "no difference found"
    NOT_TESTED = "not tested"


class Kind(StrEnum):
    """The kind of place that a finding names."""

    TRACT = "tract"
    STRETCH = "stretch"
    PATCH = "patch"
    GLOBAL = "global"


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
    """The tested value in one group, before any adjustment for covariates."""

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
    """What the figure of one finding shows."""

    name: str
    people: list[float | None]  # each one's value, or their change
    profiles: list[Profile]
    significant: list[bool]  # by node: whether it lies in the stretch that is named
    ends: tuple[str, str] = ("", "")  # at the first node, and at the last
    fascicles: tuple[tuple[int, int], ...] = ()  # a patch's, as ranges of their numbers


class Explanation(Plain, frozen=True):
    """What kind of change a finding is, with the Akaike weight of each explanation.

    `verdict` is loss, gain, amount, fanning, water, diffusivity or unclear.
    """

    verdict: str
    weights: dict[str, float]


class Finding(Plain, frozen=True):
    """One cause, named by the place that fits it best, with the one test of that place.

    Format version 4 lacks the fields from `kind` on. There, `effect` was that of `percent`.

    Attributes
    ----------
    tract : str or None
        For a patch, the tract that has the largest share of it, if there is any.
    measured, effect : Size or None
        The difference in the value that was tested, in per cent of its baseline and in the
        measure's unit. `measured` is None without a positive baseline, and for a lesion that does
        not differ.
    statistic, freedom, pfwe, z, partial_r : float or None
        Those of the same test. `statistic` is t, or F. `partial_r` is for a slope. All white matter
        and a lesion are not part of the search, so their `pfwe` is not corrected for it. They are
        all None for a lesion that holds no fascicle to measure.
    percent : Size or None
        The estimate for the tract's own fibres. It is None where that is unstable.
    where : Stretch or None
        The nodes of a stretch. `rest_differs` says whether the other nodes differ the same way.
    is_relative : bool
        Whether the test was adjusted for each person's global level.
    middle : tuple of float or None
        The world coordinates of the place's middle, in mm.
    volume, tracts
        A patch's volume in ml, and the tracts that hold most of it.
    reach : float or None
        The ml of the connected change, if that is far larger than the place.
    damage, hits
        For a person's own lesion: the ml of the "lesion" and the "cavity", and the tracts in them.
    alternatives : list of str
        The tracts that this study cannot tell from the one that is named.
    likelier : str or None
        A tract that was not tested, and that fits the change better.
    echoes : list of str
        The tracts that differ only through this change.
    """

    tract: str | None
    percent: Size | None
    effect: Size | None
    where: Stretch | None
    pfwe: float | None
    statistic: float | None
    freedom: float | None
    z: float | None
    people: int
    groups: list[GroupSummary]
    alternatives: list[str]
    echoes: list[str]
    partial_r: float | None = None
    explanation: Explanation | None = None
    kind: Kind | None = None
    measured: Size | None = None
    is_relative: bool = False
    middle: tuple[float, float, float] | None = None
    volume: float | None = None
    tracts: tuple[str, ...] = ()
    reach: float | None = None
    rest_differs: bool = False
    likelier: str | None = None
    damage: dict[str, float] | None = None
    hits: tuple[Hit, ...] = ()


class Outlier(Plain, frozen=True):
    """A person whose value lies far from their group's.

    `distance` is in standard deviations of the other people. `finding` is the number of the finding
    in which it lies, or None if the person hides one. `without` is the test of that place without
    the person, or None if too few people would be left.
    """

    participant: str
    distance: float
    finding: int | None
    without: Finding | None


class Conclusion(Plain, frozen=True):
    """The findings, or what could have been seen if there are none, or why there was no test.

    `detectable` is the change of a typical tract's mean, in per cent, that the test would find four
    times in five. It is None if no change would be found that often. `untested` names the tracts
    that could not be tested.
    """

    verdict: Verdict
    findings: tuple[Finding, ...] = ()
    reason: str | None = None
    tracts_tested: int = 0
    detectable: float | None = None
    untested: tuple[str, ...] = ()
    outliers: tuple[Outlier, ...] = ()

    @classmethod
    def not_tested(cls, reason: str) -> "Conclusion":
        """Return the conclusion that nothing could be tested, for this reason."""
        return cls(Verdict.NOT_TESTED, reason=reason)
