"""The sentences of the methods paragraph about a cohort, from the stored record of what
was done.
"""

from collections.abc import Sequence

from bids_mcm.cohort.kernel import STICK_DIFFUSIVITY
from bids_mcm.cohort.smoothing import LINK_DEGREES, smoothing_width
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import CohortHypothesis, Protocol, StoredTest
from bids_mcm.report.methods import HCP_CREDIT
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.tail import MOST_IN_DOUBT
from bids_mcm.tracts.bundles import NODES
from bids_mcm.tracts.weights import VOTE_DEGREES
from bids_mcm.utils.settings import WEIGHT_SPREAD

_SIDES = {
    "two-sided": "two-sided",
    "less": "one-sided, for a negative effect",
    "greater": "one-sided, for a positive effect",
}


def describe_cohort(cohort: CohortResults) -> str:
    """Write the methods sentences on how the reference was built and each run measured on it."""
    about = cohort.reference.about
    sentences = []
    if about.calibrations:
        sentences.append(
            "Weights and isotropic fractions were estimated with one calibration for all runs, "
            "blind to group."
        )
    rotation = (
        ", with gradients reoriented by the local rotation of each warp"
        if about.template_grid
        else ""
    )
    sentences.append(
        f"For the reference, the signals of {about.people} participant(s) were divided by their b "
        f"= 0 signal and pooled in the common space, blind to group{rotation}."
    )
    if any(fit.lesion_file for fit in cohort.fits):
        sentences.append(
            "Lesions were left out of the registration and of the reference. Each person's "
            "values include them."
        )
    sentences += [
        "Its fascicles were counted and oriented in the pooled signal by Akaike averaging.",
        "Each run's fractions along those fascicles were fitted to its spherical harmonics of "
        "orders 2 and 4 by linear least squares, with one kernel for the cohort, a free mean in "
        "each shell and small tilts of each direction.",
        "Fractions were scaled to the share of the b = 0 signal that parallel sticks with a "
        f"diffusivity of {1000 * STICK_DIFFUSIVITY:.1f} µm²/ms would need to give the same "
        "anisotropy.",
    ]
    if cohort.atlas.tracts:
        sentences.append(describe_tracts(cohort.is_hcp1065))
    return " ".join(sentences)


def describe_tracts(is_hcp1065: bool) -> str:
    """Write the methods sentence on how fascicles were assigned to tracts."""
    return (
        f"Streamlines of {HCP_CREDIT if is_hcp1065 else 'the given bundles'} voted for nearby "
        f"fascicles within {VOTE_DEGREES:g}° of their direction, and the votes weighted each "
        f"tract's mean and its {NODES} nodes."
    )


def b_values_of(measure: Measure, protocols: Sequence[Protocol]) -> str:
    """Name the shells that gave a measure, such as "b = 1000, 2000 s/mm²", by protocol if they
    differ.
    """
    users: dict[tuple[int, ...], list[str]] = {}
    for protocol in protocols:
        shells = protocol.tensor_b_values if measure.from_tensor else protocol.b_values
        users.setdefault(shells, []).append(protocol.name)
    texts = [f"b = {listed(map(str, shells), 8)} s/mm²" for shells in users]
    if len(users) == 1:
        return texts[0]
    return "; ".join(
        f"{text} in {listed(names, 4)}" for text, names in zip(texts, users.values(), strict=True)
    )


def describe_test(test: StoredTest, cohort: CohortResults) -> str:
    """Write the methods sentences of a cohort's test, or nothing for fewer than three people."""
    about = test.hypothesis
    if len(about.participants) < 3:
        return ""
    tested = about.design.tested if about.design else 1
    variance = "unequal variances (HC2)"
    kind, scheme = "means and changes", "sign flips"
    if about.blocks:
        variance = f"dependence within each {about.blocks} (CR2)"
        kind, scheme = "all tests", f"sign flips of each whole {about.blocks}"
    elif about.column:
        kind, scheme = (
            "contrasts",
            "sign flips and by as many permutations; the larger p-value was kept",
        )

    sentences = [
        f"In {len(about.participants)} participants, {_subject(test)} {_term(test)} in a linear "
        f"model{_adjusted(test)}."
    ]
    if about.null_fraction is not None:
        sentences.append(
            f"Each fascicle's mean fraction was tested likewise, against {about.null_fraction:g}."
        )
    sentences += _preparation(test, cohort)
    sentences.append(
        f"Standard errors allowed for {variance}, with the degrees of freedom of Bell and "
        "McCaffrey 2002."
    )
    if tested > 1:
        sentences.append("Those of F-tests followed Pustejovsky and Tipton 2018.")
    sentences += [
        f"The statistics of {kind} were compared with {about.resamples} resamples of the "
        f"residuals (Freedman and Lane 1983; random seed {about.random_seed}) by {scheme}.",
        "Resampling of a large map stopped early if no result could be significant (Besag and "
        f"Clifford 1991), or if under {MOST_IN_DOUBT:.0%} of its significant elements were still "
        "in doubt, in which case a Pareto tail was fitted to the maxima.",
        "The family-wise error of each map was controlled by threshold-free cluster enhancement "
        "with E = 0.5 and H = 2 (Smith and Nichols 2009), and its false discovery rate at "
        f"{about.fdr:g} (Benjamini and Hochberg 1995), within {_mask(about)}.",
    ]
    if any(each.conclusion for each in test.notes.tracts.values()):
        sentences.append(
            f"{_searched(test)} One family-wise error rate over all of them was controlled by the "
            "smallest weighted p-value of each resample (Westfall and Young 1993)."
        )
        sentences += _findings(test)
    if (about.maps_in_command or 0) > 1:
        sentences.append(
            f"The command tested {about.maps_in_command} maps. Each p is corrected within its own "
            "map, unless it is said to be corrected over all measures (Bonferroni)."
        )
    return " ".join(sentences)


def describe_single_cases(test: StoredTest, cohort: CohortResults) -> str:
    """Write the methods sentences on how each patient was compared with the controls."""
    about = test.hypothesis
    assert about.groups
    controls = len(about.participants) - len(test.cases)
    rate = (
        "one control in ten or fewer" if controls >= 9 else f"one further control in {controls + 1}"
    )
    sentences = [
        f"For each member of the group {about.groups[0]}, {_subject(test)} was compared with "
        f"{controls} of the group {about.groups[1]} by a single-case t-test (Crawford and Howell "
        f"1998){_adjusted(test)}.",
        *_preparation(test, cohort),
        f"In maps, significant meant q ≤ {about.fdr:g} (Benjamini and Hochberg 1995) within "
        f"{_mask(about)}, after z-values were scaled so that about {rate} would have any in one "
        "map.",
    ]
    if cohort.atlas.tracts:
        sentences.append(
            f"{_searched(test)} Each person's median level over all white matter was taken out, "
            "and each variance was pooled with those of places of the same kind. Within stretches "
            "and patches, each fascicle was weighted by the inverse of its variance over people. A "
            "finding needed p ≤ 0.1 after a weighted Šidák correction, with z-values scaled in the "
            f"same way; a patch had to lie {TUNING.case_patch_margin:g} times as far out as any "
            "control's. Findings are reported with the t and the interval of their own variance."
        )
        sentences += _findings(test)
    return " ".join(sentences)


def _searched(test: StoredTest) -> str:
    """Say in which places differences were sought."""
    about = test.hypothesis
    if test.measures[0].family:
        return "Differences were sought in whole tracts."
    lengths = listed(f"{share:.0%}" for share in TUNING.stretch_lengths)
    stretches = f"in stretches of them ({lengths} of their length)"
    if about.selected_tracts:
        tracts = listed(about.selected_tracts)
        return (
            f"Differences were sought in the tracts chosen beforehand ({tracts}), and {stretches}."
        )
    radii = " and ".join(f"{radius:g}" for radius in TUNING.patch_radii)
    return (
        f"Differences were sought in whole tracts, {stretches}, and in balls of radius {radii} mm."
    )


def _findings(test: StoredTest) -> list[str]:
    """Say how findings were chosen among the significant places, and how they were explained."""
    sentences = [
        "Of the significant places, the one whose shape best fitted the change was named. The "
        "whole "
        "connected change was set aside, and the others had to remain significant without it."
    ]
    if test.measures[0].is_fibre_amount:
        sentences += [
            "The change in a tract's own fibres was estimated by ridge regression on the tracts "
            "that share its fascicles.",
            "For each finding, Akaike weights compared four explanations of the change in the "
            "signal: loss of fibres, fanning, free water and diffusivity.",
        ]
    return sentences


def _term(test: StoredTest) -> str:
    """Word the tested hypothesis as the predicate of a sentence."""
    about = test.hypothesis
    side = _SIDES[about.alternative]
    if test.is_mean:
        return f"was compared with {about.null_value:.3g} (one-sided)"
    if about.design and about.design.tested > 1:
        return f"was tested for an effect of {about.column} by a Wald F-test"
    if about.groups:
        return f"was compared between {about.groups[0]} and {about.groups[1]} ({side})"
    if about.column and test.notes.design:
        return f"was regressed on {test.notes.design.regressor} ({side})"
    return f"was compared with 0 ({side})"


def _subject(test: StoredTest) -> str:
    """Word the tested quantity as the subject of a sentence."""
    about = test.hypothesis
    measure = test.measures[0]
    words = "each candidate's weight" if measure.family else f"the {measure.words}"
    if about.time:
        return f"each person's least-squares slope of {words} on {about.time}"
    if about.change:
        return f"the change in {words} from session {about.change[1]} to {about.change[0]}"
    return words


def _adjusted(test: StoredTest) -> str:
    names = test.notes.design.adjusted_for if test.notes.design else []
    return f", adjusting for {', '.join(names)}" if names else ""


def _preparation(test: StoredTest, cohort: CohortResults) -> list[str]:
    """Say where the values came from, who was left out, and how values were averaged or
    smoothed.
    """
    about = test.hypothesis
    measure = test.measures[0]
    what = "The weights" if measure.family else f"The {measure.words}"
    sentences = [f"{what} came from {b_values_of(measure, cohort.protocols)}."]
    if measure.needs_warp:
        sentences = [f"{what} came from the warp (Raffelt et al. 2017)."]
    if measure.is_users_map:
        sentences = [f"{what} came from a map that was computed elsewhere."]
    if about.left_out:
        sentences.append(
            "Left out were: "
            f"{listed((f'{who} ({why})' for who, why in about.left_out.items()), 30)}."
        )
    if test.notes.design and test.notes.design.is_averaged:
        sentences.append(
            f"The runs of one {'visit' if about.change or about.time else 'participant'} were "
            "averaged."
        )
    if measure.per_fascicle:
        width = smoothing_width(cohort.reference.space.grid.spacing)
        sentences.append(
            f"For maps of fascicles, values were smoothed over about {width:.0f} mm (full width "
            "at half maximum), and clustered, along neighbouring fascicles under "
            f"{LINK_DEGREES:g}° apart."
        )
    if measure.family:
        sentences.append(
            f"In maps, a weight's standard deviation was taken to be at least {WEIGHT_SPREAD:g}."
        )
    return sentences


def _mask(about: CohortHypothesis) -> str:
    return "white matter" if about.voxels == "white matter" else "a given mask"
