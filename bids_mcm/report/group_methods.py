"""The methods of a study, from the stored record of what was done.

A blank line parts one paragraph from the next.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

from bids_mcm.cohort.kernel import STICK_DIFFUSIVITY
from bids_mcm.cohort.moments import ORDER
from bids_mcm.cohort.smoothing import LINK_DEGREES, SPILL, smoothing_width
from bids_mcm.pipeline.store.results import CohortResults, GroupResults
from bids_mcm.pipeline.store.tests import CohortHypothesis, Protocol, StoredTest
from bids_mcm.preprocess.masks import WHITE_MATTER_FRACTION
from bids_mcm.report import methods
from bids_mcm.report.finding_wording import GLOBAL_LEVEL, joined
from bids_mcm.report.wording import in_order_of_interest
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.tail import MOST_IN_DOUBT, SHARE_FOR_WEIGHTS
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL, FEWEST_PARTICIPANTS
from bids_mcm.tracts.bundles import NODES
from bids_mcm.tracts.weights import VOTE_DEGREES
from bids_mcm.utils.settings import WEIGHT_SPREAD

_EARLY_STOP_OF_WEIGHTS = (
    f"Large maps of model weights stopped after about {SHARE_FOR_WEIGHTS:.0%} of the resamples at "
    "the latest."
)
_SIDES = {
    "two-sided": "two-sided",
    "less": "one-sided, for a negative effect",
    "greater": "one-sided, for a positive effect",
}


def describe_study(results: GroupResults) -> str:
    """Write the methods of a whole study, from the scans to the tests."""
    ways = Counter(map(methods.describe_preprocessing, results.fits))
    paragraphs = [
        f"For {counted(count, 'scan')}: {text}" if len(ways) > 1 else text
        for text, count in ways.items()
    ]
    paragraphs.append(methods.describe_fits(results.fits))
    for cohort in results.cohorts:
        space = cohort.reference.space.name
        paragraphs += [
            " ".join(
                methods.describe_registration(space, each) for each in results.registration_methods
            )
            or "The scans already shared one grid, and were not registered.",
            describe_cohort(cohort),
            *_describe_tests(cohort),
        ]
    return "\n\n".join(filter(None, dict.fromkeys(paragraphs)))


def describe_cohort(cohort: CohortResults) -> str:
    """Write a paragraph on how the common fascicles were found, and each scan measured on them."""
    about = cohort.reference.about
    rotation = (
        ", with gradients reoriented by the local rotation of each warp"
        if about.template_grid
        else ""
    )
    voxel = " × ".join(f"{size:.3g}" for size in cohort.reference.space.grid.spacing)
    orders = joined([str(order) for order in sorted({*ORDER.tolist()} - {0})])
    sentences = [
        f"All scans were measured along the cohort's fascicles, on a grid of {voxel} mm. To find "
        "them, the signals of "
        f"{counted(about.people, 'participant')} were divided by their b = 0 signal and pooled in "
        f"the common space, blind to group{rotation}. Fascicles were counted and oriented in the "
        "pooled signal, by the Akaike weights of candidate models as in a single scan."
    ]
    if about.people > len({fit.run.subject for fit in cohort.fits}):
        sentences.append(
            "This was done in an earlier analysis, so those participants need not be the ones who "
            "are compared here."
        )
    if any(fit.lesion_file for fit in cohort.fits):
        sentences.append(
            "Lesions were left out of the pooled signal, but each person's fractions were fitted "
            "within them as anywhere else."
        )
    sentences += [
        "Each scan's fibre fractions along those fascicles were fitted to its spherical harmonics "
        f"of orders {orders} by linear least squares, with one single-fibre response for all "
        "scans, a free mean in each shell and small tilts of each direction.",
        "Fractions were scaled to the share of the b = 0 signal that parallel sticks with a "
        f"diffusivity of {1000 * STICK_DIFFUSIVITY:.1f} × 10⁻³ mm²/s would need to give the same "
        "anisotropy. All comparisons between people use these fractions. A scan's own fit uses "
        "the diffusivity that it learnt from that scan instead, so the fibre fraction has two "
        "scales, which must not be mixed.",
    ]
    if about.calibrations:
        sentences.append(
            "For the model weights and isotropic fractions, the values that a fit learns from its "
            "scan were replaced by one set for all scans, blind to group."
        )
    if cohort.atlas.tracts:
        bundles = methods.HCP_CREDIT if cohort.is_hcp1065 else "the atlas that the user gave"
        sentences.append(
            f"The cohort's fascicles were assigned to the tracts of {bundles}. A fascicle counted "
            "more in a tract the more of its streamlines ran nearby and within "
            f"{VOTE_DEGREES:g}° of its direction. Such weighted means were taken over each tract, "
            f"and over each of {NODES} nodes along it."
        )
    return " ".join(sentences)


def _b_values_of(measure: Measure, protocols: Sequence[Protocol]) -> str:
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


def _describe_tests(cohort: CohortResults) -> list[str]:
    """Write a paragraph each on the models, the inference, the tracts and the maps.

    What several tests have in common is said once.
    """
    every = in_order_of_interest(cohort.tests)
    tests = [
        test
        for test in every
        if not test.cases and len(test.hypothesis.participants) >= FEWEST_PARTICIPANTS
    ]
    searched = [
        test for test in tests if any(each.conclusion for each in test.notes.tracts.values())
    ]
    paragraphs = [
        [*_models(tests), *(text for test in tests for text in _sources(test, cohort))],
        [text for test in tests for text in _inference(test)],
        [text for test in searched for text in _search(test)],
        [text for test in tests for text in _maps(test, cohort)],
    ]
    cases = [describe_single_cases(test, cohort) for test in every if test.cases]
    return [*map(_once_each, paragraphs), *dict.fromkeys("\n\n".join(cases).split("\n\n"))]


def _once_each(sentences: Iterable[str]) -> str:
    return " ".join(dict.fromkeys(sentences))


def _models(tests: Sequence[StoredTest]) -> list[str]:
    """Word each linear model, with all the measures to which it was fitted."""
    subjects: dict[tuple[int, str], list[str]] = {}
    for test in tests:
        model = f"{_term(test)} in a linear model{_adjusted(test)}"
        subjects.setdefault((len(test.hypothesis.participants), model), []).append(_subject(test))
    return [
        f"In {people} participants, {joined(own)} {'were' if own[1:] else 'was'} {model}."
        for (people, model), own in subjects.items()
    ]


def _inference(test: StoredTest) -> list[str]:
    """Word a test's standard errors and its resampling."""
    about = test.hypothesis
    variance = "unequal variances (HC2)"
    scheme = "Tests of a mean or a change used random sign flips."
    if about.blocks:
        variance = f"dependence within each {about.blocks} (CR2)"
        scheme = f"Signs were flipped at random for each whole {about.blocks}."
    elif about.column:
        scheme = (
            "Comparisons between people used both random sign flips and permutations, and kept the "
            "larger p-value."
        )
    sentences = [
        f"Standard errors allowed for {variance}, with approximate degrees of freedom (Bell and "
        "McCaffrey 2002).",
        f"Family-wise p-values came from {about.resamples} resamples of the residuals (Freedman "
        f"and Lane 1983; random seed {about.random_seed}).",
        scheme,
    ]
    if about.design and about.design.tested > 1:
        sentences.append("The degrees of freedom of F-tests followed Pustejovsky and Tipton 2018.")
    return sentences


def _search(test: StoredTest) -> list[str]:
    """Word the search of a group test for findings."""
    if test.measures[0].family:
        return [
            "Apart from their maps, the model weights were compared in whole tracts, but not in "
            "stretches or patches. Their family-wise error was controlled over tracts (Westfall "
            "and Young 1993). Because there are several weights, their p-values had a "
            f"further Bonferroni correction over all {test.hypothesis.maps_in_command} measures."
        ]
    shares = _in_per_cent(TUNING.group_shares)
    weighted = f"so that whole tracts, stretches and patches had {shares} of that rate"
    whole = [
        "The mean over all white matter was tested separately, and was a finding at p ≤ "
        f"{TUNING.level_of_whole:g}. If the overall level differed at p < 0.05, a place was kept "
        "only if it differed both with and without adjustment for that level. If this rule "
        f"removed every significant place, all white matter needed only p ≤ {FAMILY_WISE_LEVEL:g}."
    ]
    if test.hypothesis.selected_tracts:
        weighted, whole = "by the kind of place", []
    return [
        _searched(test),
        f"One family-wise error rate of {FAMILY_WISE_LEVEL:g} over all these places was controlled "
        f"by the smallest p-value of each resample (Westfall and Young 1993), weighted {weighted}.",
        *whole,
        *_findings(test),
    ]


def _maps(test: StoredTest, cohort: CohortResults) -> list[str]:
    """Word the test of each voxel or fascicle."""
    about = test.hypothesis
    if test.is_mean:
        sentences = [
            "In the maps of mean weights, the false discovery rate was controlled at "
            f"{about.fdr:g} (Benjamini and Hochberg 1995)."
        ]
        if about.null_fraction is not None:
            sentences.append(
                "Each fascicle's mean fraction was tested likewise, against "
                f"{about.null_fraction:g}."
            )
        return [*sentences, *_smoothing(test, cohort)]
    return [
        f"For the maps, each fascicle or voxel within {_mask(about)} was tested. The family-wise "
        "error of each map was controlled by threshold-free cluster enhancement, with the "
        "exponents that its authors recommend (Smith and Nichols 2009).",
        *_white_matter(about),
        "Resampling of a large map stopped early if no result could become significant (Besag and "
        f"Clifford 1991), or if under {MOST_IN_DOUBT:.0%} of its significant elements were still "
        "in doubt, in which case a Pareto tail was fitted to the maxima.",
        *([_EARLY_STOP_OF_WEIGHTS] if test.measures[0].family else []),
        *_smoothing(test, cohort),
    ]


def describe_single_cases(test: StoredTest, cohort: CohortResults) -> str:
    """Write the paragraphs on how each patient was compared with the controls."""
    about = test.hypothesis
    assert about.groups
    controls = len(about.participants) - len(test.cases)
    # With n controls, the rate of false alarms cannot be set below 1 / (n + 1).
    one_in = min(round(1 / TUNING.case_false_alarms), controls + 1)
    model = [
        f"For each member of the group {about.groups[0]}, {_subject(test)} was compared with "
        f"{controls} members of the group {about.groups[1]} by a single-case t-test (Crawford and "
        f"Howell 1998){_adjusted(test)}.",
        *_sources(test, cohort),
        "Healthy people have extreme values more often than a normal distribution predicts, so "
        "each control was also tested against the others. Where needed, corrected p-values were "
        f"then raised, by scaling z down until no more than about one healthy person in {one_in} "
        "would have a false alarm. This was done separately for each table and each map.",
        f"In maps, significant meant a false discovery rate q ≤ {about.fdr:g} (Benjamini and "
        f"Hochberg 1995) within {_mask(about)}.",
        *_white_matter(about),
        *_smoothing(test, cohort),
    ]
    if not cohort.atlas.tracts:
        return " ".join(model)
    if test.measures[0].family:
        return " ".join([*model, "The weights' means over whole tracts were tested too."])
    search = [
        _searched(test),
        f"Values were adjusted for {GLOBAL_LEVEL} before the test, and not as a covariate in it.",
        "Within stretches and patches, each fascicle was weighted by the inverse of its variance "
        "over people. For the search, each place's variance among the controls was pooled with "
        "those of the other places of its kind.",
        f"A finding needed a family-wise p ≤ {TUNING.case_false_alarms:g}, by Šidák's correction "
        f"with {_in_per_cent(TUNING.case_shares)} of that error rate for whole tracts, stretches "
        "and patches.",
    ]
    if test.measures[0].is_fibre_amount:
        search.append(
            f"Because disease mostly removes fibres, {TUNING.case_lower_tail:.0%} of the error "
            "rate was spent on fibre fractions below the controls', and the rest on those above. "
            "Because stretches overlap, their number was divided by "
            f"{TUNING.stretches_as_one:g} in the correction."
        )
    search.append(
        "Healthy people vary most in patches, so the threshold of z for patches was raised until "
        f"no control passed it, and then multiplied by {TUNING.case_patch_margin:g}. The t and "
        "confidence interval that are reported use the finding's own variance, without pooling. "
        "The mean over all white matter was tested separately. It was a finding only if it lay "
        "further out than any control's."
    )
    search += _findings(test)
    search.append(
        "Any lesion or cavity was reported first. Its place was known beforehand, so the mean "
        "within it was tested without correction, and it was set aside before the search."
    )
    return f"{' '.join(model)}\n\n{' '.join(search)}"


def _in_per_cent(shares: Iterable[float]) -> str:
    return joined([f"{share:.0%}" for share in shares])


def _searched(test: StoredTest) -> str:
    """Say in which places differences were sought."""
    about = test.hypothesis
    lengths = _in_per_cent(TUNING.stretch_lengths)
    stretches = f"in stretches of them ({lengths} of their length)"
    if about.selected_tracts:
        tracts = listed(about.selected_tracts)
        return f"Findings were sought in the tracts chosen beforehand ({tracts}), and {stretches}."
    radii = joined([f"{radius:g}" for radius in TUNING.patch_radii])
    return (
        f"Findings were sought in whole tracts, {stretches}, and in spherical patches with radii "
        f"of {radii} mm."
    )


def _findings(test: StoredTest) -> list[str]:
    """Say how findings were chosen among the significant places, and how they were explained."""
    sentences = [
        "Places overlap, so one change makes many of them significant. To choose among them, the "
        "effect was estimated in every fascicle, and the significant place whose shape fitted that "
        "map best by least squares was reported, with a preference for whole tracts.",
        "That place was then removed from the data, together with the adjoining fascicles that had "
        f"changed in the same direction (t > {TUNING.connected_t:g}). Another place was reported "
        "only if what was left of it was still significant.",
    ]
    if test.measures[0].is_fibre_amount:
        sentences += [
            "Where a finding was a tract or a stretch, the difference in that tract's own fibres "
            "was also estimated, by ridge regression on all the tracts that share its fascicles.",
            "Four explanations of each change in the signal were compared by Akaike's information "
            "criterion: the amount of fibres, their fanning, free water and diffusivity.",
        ]
    return sentences


def _term(test: StoredTest) -> str:
    """Word the tested hypothesis, to follow "was"."""
    about = test.hypothesis
    side = _SIDES[about.alternative]
    if test.is_mean:
        return f"compared with {about.null_value:.3g} (one-sided)"
    if about.design and about.design.tested > 1:
        return f"tested for an effect of {about.column} by a Wald F-test"
    if about.groups:
        return f"compared between {about.groups[0]} and {about.groups[1]} ({side})"
    if about.column and test.notes.design:
        return f"regressed on {test.notes.design.regressor} ({side})"
    return f"compared with 0 ({side})"


def _subject(test: StoredTest) -> str:
    """Word the tested quantity as the subject of a sentence."""
    about = test.hypothesis
    measure = test.measures[0]
    words = "each model weight" if measure.family else f"the {measure.words}"
    if about.time:
        return f"each person's least-squares slope of {words} on {about.time}"
    if about.change:
        return f"the change in {words} from session {about.change[1]} to {about.change[0]}"
    return words


def _adjusted(test: StoredTest) -> str:
    names = test.notes.design.adjusted_for if test.notes.design else []
    return f", adjusting for {joined(names, most=30)}" if names else ""


def _sources(test: StoredTest, cohort: CohortResults) -> list[str]:
    """Say where the values came from, who was left out, and how scans were averaged."""
    about = test.hypothesis
    measure = test.measures[0]
    what = "Each model weight" if measure.family else f"The {measure.words}"
    sentences = [f"{what} was measured at {_b_values_of(measure, cohort.protocols)}."]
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
            f"The scans of one {'visit' if about.change or about.time else 'participant'} were "
            "averaged."
        )
    return sentences


def _smoothing(test: StoredTest, cohort: CohortResults) -> list[str]:
    """Say how the values of a map were prepared for its test."""
    measure = test.measures[0]
    sentences = []
    if measure.per_fascicle:
        width = smoothing_width(cohort.reference.space.grid.spacing)
        sentences.append(
            f"Maps of fascicles were smoothed (about {width:.0f} mm full width at half maximum) "
            f"and clustered along neighbouring fascicles less than {LINK_DEGREES:g}° apart. A "
            "fascicle was given a p-value of 1 if its effect was under "
            f"{SPILL:.0%} of the largest within the smoothing's reach, because it could have "
            "spread from there."
        )
    if measure.family:
        sentences.append(
            f"In maps, a weight's standard deviation was taken to be at least {WEIGHT_SPREAD:g}."
        )
    return sentences


def _mask(about: CohortHypothesis) -> str:
    return "white matter" if about.voxels == "white matter" else "a given mask"


def _white_matter(about: CohortHypothesis) -> list[str]:
    """Say which voxels of a scan were white matter, unless the user's mask took their place."""
    if about.voxels != "white matter":
        return []
    return [
        "Unless a scan came with a tissue segmentation, its white matter was where its fibre "
        f"fractions summed to more than {WHITE_MATTER_FRACTION:g}."
    ]
