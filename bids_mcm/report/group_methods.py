"""The sentences of the methods paragraph about a cohort, from what was really done."""

from bids_mcm.cohort.kernel import STICK_DIFFUSIVITY
from bids_mcm.cohort.smoothing import LINK_DEGREES, smoothing_width
from bids_mcm.cohort.tracts import NODES, VOTE_DEGREES
from bids_mcm.design.text import listed
from bids_mcm.inference.testing import LEAST_SPREAD
from bids_mcm.steps.group.analysis import Analysis, Comparison
from bids_mcm.steps.group.provenance import CohortHypothesis
from bids_mcm.steps.group.single_cases import Norms
from bids_mcm.steps.group.tests import CohortTests
from bids_mcm.store.reference import about_tracts
from bids_mcm.store.values import BY_FASCICLE

_MEASURES = {
    "weights": "each candidate's weight",
    "vf": "each fascicle's fraction",
    "logfc": "the logarithm of each fascicle's cross-section (Raffelt et al. 2017)",
    "vfiso": "the isotropic fraction",
    "fa": "fractional anisotropy",
    "md": "mean diffusivity",
}
_SIDES = {
    "two-sided": "two-sided",
    "less": "one-sided, for a negative effect",
    "greater": "one-sided, for a positive effect",
}
HCP_CREDIT = (
    "the HCP-1065 atlas (Yeh 2022; licence CC BY-SA 4.0), which derives from data of the Human "
    "Connectome Project (WU-Minn Consortium)"
)


def describe_cohort(analysis: Analysis) -> str:
    about = analysis.values.reference.about
    tracts = analysis.values.tracts and about_tracts(analysis.study.other("reference"))
    rotation = (
        ", with gradients reoriented by the local rotation of each warp"
        if about.template_grid
        else ""
    )
    sentences = [
        (
            "Weights and isotropic fractions were estimated with one calibration for all runs, "
            "blind to group."
            if about.calibrations
            else ""
        ),
        f"For the reference, the signals of {about.people} participant(s) were divided by their b "
        f"= 0 signal and pooled in the common space, blind to group{rotation}.",
        "Lesions were left out of the registration and of the reference."
        * any(fit.lesion_file for fit in analysis.fits.values()),
        "Its fascicles were counted and oriented in the pooled signal by Akaike averaging.",
        "Each run's fractions along those fascicles were fitted to its spherical harmonics of "
        "orders 2 and 4 by linear least squares, with one kernel for the cohort, a free mean in "
        "each shell and small tilts of each direction.",
        "Fractions were scaled to the share of the b = 0 signal that parallel sticks with a "
        f"diffusivity of {1000 * STICK_DIFFUSIVITY:.1f} µm²/ms would need to give the same "
        "anisotropy.",
    ]
    if tracts:
        sentences.append(
            f"Streamlines of {HCP_CREDIT if tracts.is_hcp1065 else 'the given bundles'} voted for "
            f"nearby fascicles within {VOTE_DEGREES:g}° of their direction, and the votes "
            f"weighted each tract's mean and its {NODES} nodes."
        )
    return " ".join(filter(None, sentences))


def describe_test(step: CohortTests) -> str:
    test = step.sidecar.test
    design = step.comparison.design
    if len(test.participants) < 3:
        return ""
    if design.is_mean:
        term = f"was compared with {test.null_value:.3g} (one-sided)"
    elif design.tested > 1:
        term = f"was tested for an effect of {test.column} by a Wald F-test"
    elif test.groups:
        term = (
            f"was compared between {test.groups[0]} and {test.groups[1]} "
            f"({_SIDES[test.alternative]})"
        )
    elif test.column:
        what = (
            ", ".join(design.columns[:1])
            if len(design.term) > 1
            else _regressor(step.comparison, design.term[0].column.name)
        )
        what += ", with its factors in the model" if len(design.term) > 1 else ""
        term = f"was regressed on {what} ({_SIDES[test.alternative]})"
    else:
        term = f"was compared with 0 ({_SIDES[test.alternative]})"
    variance = "allowed for unequal variances (HC2)"
    kind = "means and changes"
    scheme = "sign flips"
    if test.blocks:
        variance = f"allowed for dependence within each {test.blocks} (CR2)"
        kind = "all tests"
        scheme = f"sign flips of each whole {test.blocks}"
    elif test.column:
        kind = "contrasts"
        scheme = "sign flips and by as many permutations; the larger p-value was kept"
    explained = step.measure == "vf" and design.tested == 1
    sentences = [
        f"In {len(test.participants)} participants, {_subject(test)} {term} in a linear "
        f"model{_adjusted(step.comparison)}.",
        (
            "Each fascicle's mean fraction was tested likewise, against "
            f"{test.null_fraction or 0:g}."
            if test.null_fraction is not None
            else ""
        ),
        *_preparation(step.comparison, test),
        f"Standard errors {variance}, with the degrees of freedom of Bell and McCaffrey 2002.",
        ("Those of F-tests followed Pustejovsky and Tipton 2018." if design.tested > 1 else ""),
        f"The statistics of {kind} were compared with {test.resamples} resamples of the residuals "
        f"(Freedman and Lane 1983; random seed {test.random_seed}) by {scheme}.",
        "Resampling of a large map stopped once no result could be significant (Besag and "
        "Clifford 1991).",
        "The family-wise error of each map was controlled by threshold-free cluster enhancement "
        "with E = 0.5 and H = 2 (Smith and Nichols 2009), and its false discovery rate at "
        f"{test.fdr:g} (Benjamini and Hochberg 1995), within {_mask(test)}.",
        (
            "The family-wise error over tracts was controlled by the largest statistic, and over "
            "their nodes by threshold-free cluster enhancement along each tract."
            if step.tracts
            else ""
        ),
        (
            f"The command tested {step.family} maps; only the values named pcommand are corrected "
            "for that (Bonferroni)."
            if (step.family or 0) > 1
            else ""
        ),
        (
            "For significant tracts and large clusters, Akaike weights compared four "
            "explanations of the change in the signal: loss of fibres, fanning, free water and "
            "diffusivity."
            if explained
            else ""
        ),
    ]
    return " ".join(filter(None, sentences))


def describe_single_cases(norms: Norms) -> str:
    test = norms.sidecar.test
    controls = len(norms.controls)
    assert test.groups
    rate = (
        "one control in ten or fewer" if controls >= 9 else f"one further control in {controls + 1}"
    )
    sentences = [
        f"For each member of the group {test.groups[0]}, {_subject(test)} was compared with "
        f"{controls} of the group {test.groups[1]} by a single-case t-test (Crawford and Howell "
        f"1998){_adjusted(norms.comparison)}.",
        *_preparation(norms.comparison, test),
        f"Findings had q ≤ {test.fdr:g} (Benjamini and Hochberg 1995) within {_mask(test)}, after "
        f"z-values were scaled so that about {rate} would have any finding in one map or table.",
    ]
    return " ".join(filter(None, sentences))


def _subject(test: CohortHypothesis) -> str:
    measure = _MEASURES[test.measure or "weights"]
    if test.time:
        return f"each person's least-squares slope of {measure} on {test.time}"
    return (
        f"the change in {measure} from session {test.change[1]} to {test.change[0]}"
        if test.change
        else measure
    )


def _regressor(comparison: Comparison, name: str) -> str:
    """With --change, a variable that differs between visits enters as its own change."""
    name = (
        "the same measure over all white matter"
        if (is_global := name == "global" and comparison.design.needs_global)
        else name
    )
    changes = name in comparison.design.changing or (is_global and comparison.design.change)
    return f"the change in {name}" if changes else name


def _adjusted(comparison: Comparison) -> str:
    names = [_regressor(comparison, name) for name in comparison.design.covariates]
    return f", adjusting for {', '.join(names)}" if names else ""


def _preparation(comparison: Comparison, test: CohortHypothesis) -> list[str]:
    width = smoothing_width(comparison.values.reference.space.grid.spacing)
    averaged = any(
        len(visit) > 1 for person in comparison.design.people.values() for visit in person.visits
    )
    return [
        (
            "Left out were: "
            f"{listed((f'{who} ({why})' for who, why in test.left_out.items()), 30)}."
            if test.left_out
            else ""
        ),
        (
            f"The runs of one {'visit' if comparison.design.change else 'participant'} were "
            "averaged."
            if averaged
            else ""
        ),
        (
            f"For maps of fascicles, values were smoothed over about {width:.0f} mm (full width at "
            f"half maximum), and clustered, along neighbouring fascicles under {LINK_DEGREES:g}° "
            "apart."
            if test.measure in BY_FASCICLE
            else ""
        ),
        (
            f"In maps, a weight's standard deviation was taken to be at least {LEAST_SPREAD:g}."
            if test.measure == "weights"
            else ""
        ),
    ]


def _mask(test: CohortHypothesis) -> str:
    return "white matter" if test.voxels == "white matter" else "a given mask"
