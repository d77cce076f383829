"""The sentences of the methods paragraph about a cohort, from what was really done."""

from bids_mcm.inference.testing import LEAST_SPREAD
from bids_mcm.spatial.graph import LINK_DEGREES
from bids_mcm.steps.group.provenance import CohortHypothesis

_MEASURES = {
    "weights": "each candidate's weight",
    "vf": "each fascicle's fraction",
    "vfiso": "the isotropic fraction",
    "fa": "fractional anisotropy",
    "md": "mean diffusivity",
}


def describe_cohort(calibrated: bool, has_fascicles: bool, warped: bool) -> str:
    calibration = "Weights and isotropic fractions were estimated with one calibration for all runs, blind to group."
    rotation = ", with gradients reoriented by the local rotation of each warp" * warped
    fascicles = (
        f"All signals were pooled in the common space, blind to group{rotation}. The cohort's fascicles were counted "
        "and oriented in the pooled signal by Akaike averaging. Each run's fractions along those fascicles were then "
        "fitted by linear least squares, with one kernel for the cohort and small tilts of each direction."
    )
    return " ".join(filter(None, (calibration * calibrated, fascicles * has_fascicles)))


def describe_test(test: CohortHypothesis) -> str:
    if test.groups:
        term = f"was compared between {test.groups[0]} and {test.groups[1]} (two-sided)"
    elif test.column:
        term = f"was regressed on {test.column} (two-sided)"
    else:
        term = (
            "was compared with 0 (two-sided)" if test.change else f"was compared with {test.null_value:.3g} (one-sided)"
        )
    kind, scheme = "means", "sign flips"
    if test.column:
        kind, scheme = "contrasts", "sign flips and by as many permutations; the larger p-value was kept"
    sentences = [
        f"In {len(test.participants)} participants, {_subject(test)} {term} in a linear model{_adjusted(test)}.",
        f"Each fascicle's mean fraction was tested likewise, against {test.null_fraction or 0:g}."
        * (test.null_fraction is not None),
        *_preparation(test),
        f"The t-statistics of {kind} allowed for unequal variances, and were compared with {test.resamples} resamples "
        f"of the residuals (Freedman and Lane 1983; random seed {test.random_seed}) by {scheme}.",
        "The family-wise error of each map was controlled by threshold-free cluster enhancement (Smith and Nichols "
        f"2009), and its false discovery rate at {test.fdr:g} (Benjamini and Hochberg 1995), within {_mask(test)}.",
    ]
    return " ".join(filter(None, sentences))


def describe_single_cases(test: CohortHypothesis) -> str:
    assert test.groups
    sentences = [
        f"For each member of the group {test.groups[0]}, {_subject(test)} was compared with the group "
        f"{test.groups[1]} by a single-case t-test (Crawford and Howell 1998){_adjusted(test)}.",
        *_preparation(test),
        f"Findings had q ≤ {test.fdr:g} (Benjamini and Hochberg 1995) within {_mask(test)}, after z-values were scaled "
        "so that about one control in ten or fewer had any finding when tested against the others.",
    ]
    return " ".join(sentences)


def _subject(test: CohortHypothesis) -> str:
    measure = _MEASURES[test.measure or "weights"]
    return f"the change in {measure} from session {test.change[1]} to {test.change[0]}" if test.change else measure


def _adjusted(test: CohortHypothesis) -> str:
    return f", adjusting for {', '.join(test.covariates)}" * bool(test.covariates)


def _preparation(test: CohortHypothesis) -> list[str]:
    if test.measure == "vf":
        return [f"Fractions were smoothed and clustered along neighbouring fascicles under {LINK_DEGREES:g}° apart."]
    return [f"A weight's standard deviation was taken to be at least {LEAST_SPREAD:g}."] * (test.measure == "weights")


def _mask(test: CohortHypothesis) -> str:
    return "white matter" if test.voxels == "white matter" else "a given mask"
