"""Sentences for a paper's methods, from the settings that were really used."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from bids_mcm.fitting.acquisition.scheme import describe
from bids_mcm.fitting.parameters import Parameters
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.preprocessed import field_notes
from bids_mcm.pipeline.store.registration_methods import BY_DIRECTIONS, BY_IMAGE, NOT_NEEDED
from bids_mcm.spatial.assessment import WIDEST_GAP
from bids_mcm.stats.design.text import counted
from bids_mcm.tracts.placement import DOUBTFUL_SHARE
from bids_mcm.utils.plain import to_json
from bids_mcm.utils.settings import WEIGHT_SPREAD

if TYPE_CHECKING:
    from bids_mcm.pipeline.store.bootstrap import ParticipantTestSidecar

REFERENCES = {
    "Alexander et al. 2002": (
        "Alexander DC, Barker GJ, Arridge SR. Detection and modeling of non-Gaussian apparent "
        "diffusion coefficient profiles in human brain data. Magnetic Resonance in Medicine, "
        "2002."
    ),
    "Behrens et al. 2007": (
        "Behrens TEJ et al. Probabilistic diffusion tractography with multiple fibre "
        "orientations: what can we gain? NeuroImage, 2007."
    ),
    "Efron and Tibshirani 1997": (
        "Efron B, Tibshirani R. Improvements on cross-validation: the .632+ bootstrap method. "
        "Journal of the American Statistical Association, 1997."
    ),
    "Behrens et al. 2003": (
        "Behrens TEJ et al. Characterization and propagation of uncertainty in "
        "diffusion-weighted MR imaging. Magnetic Resonance in Medicine, 2003."
    ),
    "Benjamini and Hochberg 1995": (
        "Benjamini Y, Hochberg Y. Controlling the false discovery rate: a practical and powerful "
        "approach to multiple testing. Journal of the Royal Statistical Society B, 1995."
    ),
    "Bell and McCaffrey 2002": (
        "Bell RM, McCaffrey DF. Bias reduction in standard errors for linear regression with "
        "multi-stage samples. Survey Methodology, 2002."
    ),
    "Besag and Clifford 1991": (
        "Besag J, Clifford P. Sequential Monte Carlo p-values. Biometrika, 1991."
    ),
    "Pustejovsky and Tipton 2018": (
        "Pustejovsky JE, Tipton E. Small-sample methods for cluster-robust variance estimation "
        "and hypothesis testing in fixed effects models. Journal of Business and Economic "
        "Statistics, 2018."
    ),
    "Raffelt et al. 2017": (
        "Raffelt DA et al. Investigating white matter fibre density and morphology using "
        "fixel-based analysis. NeuroImage, 2017."
    ),
    "Westfall and Young 1993": (
        "Westfall PH, Young SS. Resampling-based multiple testing: examples and methods for "
        "p-value adjustment. Wiley, 1993."
    ),
    "Yeh 2022": (
        "Yeh FC. Population-based tract-to-region connectome of the human brain and its "
        "hierarchical topology. Nature Communications 13, 4933, 2022. Its users owe the "
        "acknowledgment that the WU-Minn HCP Open Access Data Use Terms give."
    ),
    "Chang and Fitzpatrick 1992": (
        "Chang H, Fitzpatrick JM. A technique for accurate magnetic resonance imaging in the "
        "presence of field inhomogeneities. IEEE Transactions on Medical Imaging, 1992."
    ),
    "Commowick et al. 2016": (
        "Commowick O, Stamm A, Vantini S, Warfield SK. Maximum likelihood estimators of brain "
        "white matter microstructure. 48th Scientific Meeting of the Italian Statistical "
        "Society, 2016."
    ),
    "Crawford and Howell 1998": (
        "Crawford JR, Howell DC. Comparing an individual's test score against norms derived from "
        "small samples. The Clinical Neuropsychologist, 1998."
    ),
    "Freedman and Lane 1983": (
        "Freedman D, Lane D. A nonstochastic interpretation of reported significance levels. "
        "Journal of Business and Economic Statistics, 1983."
    ),
    "Smith and Nichols 2009": (
        "Smith SM, Nichols TE. Threshold-free cluster enhancement: addressing problems of "
        "smoothing, threshold dependence and localisation in cluster inference. NeuroImage, 2009."
    ),
    "Stamm et al. 2012": (
        "Stamm A, Pérez P, Barillot C. A new multi-fiber model for low angular resolution "
        "diffusion MRI. IEEE International Symposium on Biomedical Imaging, 936–939, 2012."
    ),
    "Veraart et al. 2016": (
        "Veraart J et al. Denoising of diffusion MRI using random matrix theory. NeuroImage, 2016."
    ),
    "Wiest-Daesslé et al. 2008": "Wiest-Daesslé N et al. Rician noise removal by non-local means "
    "filtering for low signal-to-noise ratio MRI: applications to DT-MRI. MICCAI, 171–179, 2008.",
    "Zhang et al. 2012": (
        "Zhang H, Schneider T, Wheeler-Kingshott CA, Alexander DC. NODDI: practical in vivo "
        "neurite orientation dispersion and density imaging of the human brain. NeuroImage, 2012."
    ),
    "Ferizi et al. 2013": (
        "Ferizi U et al. Ranking diffusion-MRI models with in-vivo human brain data. IEEE "
        "International Symposium on Biomedical Imaging, 2013."
    ),
    "Garyfallidis et al. 2014": (
        "Garyfallidis E et al. Dipy, a library for the analysis of diffusion MRI data. Frontiers "
        "in Neuroinformatics, 2014."
    ),
    "Stamm et al. 2014": (
        "Stamm A, Commowick O, Pérez P, Barillot C. Fast identification of optimal fascicle "
        "configurations from standard clinical diffusion MRI using Akaike information criterion. "
        "IEEE International Symposium on Biomedical Imaging, 238–241, 2014."
    ),
}
MODEL_SOURCES = {
    "ballstick": " (Behrens et al. 2003)",
    "multitensor": " (Commowick et al. 2016)",
    "watson": " (Zhang et al. 2012)",
    "ddi": " (Stamm et al. 2012)",
}
SELECTIONS = {
    "auto": (
        "The candidate with the largest Akaike weight gave the number of fascicles. Their "
        "directions and fractions were averaged with those of the matching fascicles of the other "
        "candidates, by those weights (Stamm et al. 2014). The noise level was estimated from "
        "spatially smoothed residuals."
    ),
    "average": (
        "In each voxel the candidates were averaged by their Akaike weights, and the averaged "
        "compartments were merged by modularity clustering (Stamm et al. 2014)."
    ),
    "aicc": (
        "In each voxel the candidate with the lowest corrected Akaike information criterion was "
        "kept."
    ),
    "aic": "In each voxel the candidate with the lowest Akaike information criterion was kept.",
    "bic": "In each voxel the candidate with the lowest Bayesian information criterion was kept.",
    "ftest": (
        "In each voxel the number of fascicles was chosen by nested F-tests at level "
        "{FTestLevel:g} (Alexander et al. 2002)."
    ),
    "generalization": (
        "In each voxel the candidate with the lowest .632+ bootstrap estimate of prediction "
        "error was kept (Efron and Tibshirani 1997)."
    ),
    "ard": (
        "The largest was then sampled by Metropolis-Hastings with automatic relevance "
        "determination (Behrens et al. 2007): {BurnIn} sweeps of burn-in, and one sample in "
        "{SampleEvery} of {Jumps} further sweeps. Fascicles with a mean fraction under 0.05 "
        "were dropped."
    ),
}
NOISE = {"gaussian": "a Gaussian", "offset-gaussian": "an offset-Gaussian", "rician": "a Rician"}


def describe_fits(fits: Sequence[StoredFit]) -> str:
    """Write the methods of runs that were fitted with the same settings.

    The text has a paragraph on the models and one on what was estimated from each scan, with a
    blank line between them. A value that differs between the runs is given as its range.
    """
    first = fits[0]
    every = [fit.parameters for fit in fits]
    used = first.parameters
    about = first.notes.sidecar
    schemes = "; or ".join(dict.fromkeys(describe(fit.series.scheme) for fit in fits))
    likelihood = " or ".join(sorted({NOISE[each.noise_model] for each in every}))
    family = about.model.description.rpartition(", with 0")[0]
    most = counted(max(each.largest_candidate for each in every), "fascicle")
    models = [
        f"Diffusion-weighted images ({schemes}) were analysed with bids_mcm {first.entry.version}."
    ]
    if about.input.gradient_deviations:
        models.append("Gradients were corrected for non-linearity in each voxel.")
    models += [
        f"In each voxel, {family} models{MODEL_SOURCES.get(first.notes.model, '')} with up to "
        f"{most} (fibre populations) were fitted under {likelihood} likelihood, as one candidate "
        "model for each count.",
        SELECTIONS[used.selection].format(**to_json(used)),
    ]
    return "\n\n".join(filter(None, map(" ".join, (models, _fitting_details(every)))))


def _fitting_details(every: Sequence[Parameters]) -> list[str]:
    """Word the pooling of neighbours, the priors and the other values that the fits used."""
    used = every[0]
    text = []
    if neighbours := max(each.neighbours_used or 0 for each in every):
        text.append(
            f"Before the fit, each voxel's signal was averaged with those of up to {neighbours} "
            "neighbours, weighted by their similarity."
        )
    if responses := [each.response for each in every if each.response]:
        text.append(
            "Each candidate was fitted in two steps. Its directions and its Akaike weight came "
            "from the signal's spherical harmonics of orders 2 to at most 6, and its fractions "
            "were then fitted to the signal itself along those directions. In the first step, "
            f"a fascicle's signal ({_origin(each.source for each in responses)}) was modelled on a "
            "stick with a diffusivity of "
            f"{_span(1e3 * each.diffusivity for each in responses)} × 10⁻³ mm²/s, but was "
            "allowed to be sharper or blunter than that stick. Its sharpness, the size of its "
            "fourth-order harmonic as a multiple of the stick's, was "
            f"{_span(each.sharpness for each in responses)}."
        )
    if tolerances := [each.misfit_tolerance for each in every if each.misfit_tolerance]:
        text.append(
            "So that an imperfect model would not call for further fascicles, a share of the "
            "anisotropic signal's power was allowed to go unexplained; this misfit tolerance was "
            f"{_span(each.value for each in tolerances)} "
            f"({_origin(each.source for each in tolerances)})."
        )
    if priors := [each.diffusivity_prior for each in every if each.diffusivity_prior]:
        mean = _span(1e3 * prior.mean for prior in priors)
        spread = _span(1e3 * prior.standard_deviation for prior in priors)
        text.append(
            f"The fascicles' diffusivity had a Gaussian prior with mean {mean} and standard "
            f"deviation {spread} × 10⁻³ mm²/s ({_origin(prior.source for prior in priors)})."
        )
    if fixed := used.fixed_values:
        listed = ", ".join(
            f"{name} {_span(each.fixed_values.get(name, value) for each in every)}"
            for name, value in fixed.items()
        )
        text.append(f"These values were held fixed (diffusivities in mm²/s): {listed}.")
    if measured := used.measured_diffusivities:
        text.append(
            "The fascicles' diffusivities came from tensors in "
            f"{measured.region.partition(' (')[0]}."
        )
    if used.fascicle_priors:
        text.append(
            "Each fascicle's shape had Gaussian priors centred on the scan's most anisotropic "
            "voxels."
        )
    floors = [each.floors.scale for each in every if each.floors]
    if floors and min(floors) < 1:
        text.append(
            "Anisotropy was faint, so the smallest fraction that counts as a fascicle and the "
            f"lowest noise level that is assumed were multiplied by {_span(floors)}."
        )
    return text


def _span(values: Iterable[float]) -> str:
    """Word the range of the values, as in "1.5 to 1.7", or one value if the ends round alike."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{value:.2g}" for value in (ordered[0], ordered[-1])))


def _origin(sources: Iterable[str]) -> str:
    words = {"learnt": "learnt from the scan", "given": "set beforehand", "fallback": "the default"}
    return " or ".join(
        sorted({words.get(source, "taken from a calibration") for source in sources})
    )


def describe_preprocessing(fit: StoredFit) -> str:
    """Write the methods sentences on how a run's images were corrected before the fit."""
    steps = fit.series.settings.preprocess
    denoiser = fit.series.settings.denoiser
    dataset = fit.run.parts[0].dataset
    if not steps and dataset.is_derivative:
        return (
            "The images had been preprocessed by "
            f"{'QSIPrep' if dataset.is_qsiprep else 'another program'}."
        )
    if not steps:
        return (
            "This program did not correct the images for motion, eddy currents or susceptibility "
            "distortion."
        )
    how = {
        "mppca": "Marchenko-Pastur PCA (Veraart et al. 2016)",
        "nlm": (
            "Rician non-local means (Wiest-Daesslé et al. 2008) in DIPY (Garyfallidis et al. 2014)"
        ),
    }
    done = {
        "denoise": f"denoised by {how[denoiser]}",
        "motion": (
            "corrected for head motion and eddy currents by rigid and then affine registration "
            "of each volume to targets made from the other volumes of its shell, with the "
            "gradients rotated to match"
        ),
    }
    text = " and ".join(text for step, text in done.items() if step in steps)
    text = (
        f"Before the fit, the images were {text}. " if text else ""
    ) + "Slices with signal dropout were left out. "
    field = field_notes(fit.series, fit.names)
    if not field:
        return text + "Susceptibility distortion was not corrected."
    source = "unweighted images with opposed phase encoding (Chang and Fitzpatrick 1992)"
    return text + (
        "Susceptibility distortion was corrected by a field from "
        f"{source if field.kind == 'pair' else 'a field map'}, with Jacobian modulation. Each "
        "volume was interpolated once."
    )


HCP_CREDIT = (
    "the HCP-1065 atlas (Yeh 2022; licence CC BY-SA 4.0), which derives from data of the Human "
    "Connectome Project (WU-Minn Consortium)"
)


def describe_run_tracts(is_hcp1065: bool, has_damage: bool, has_streamlines: bool) -> str:
    """Write the methods of how a run's own tracts were measured, and in a second paragraph tracked.

    The arguments say whether the tracts are those of the HCP-1065 atlas, whether the run has a
    lesion or cavity, and whether its streamlines were exported.
    """
    bundles = HCP_CREDIT if is_hcp1065 else "the atlas that the user gave"
    text = (
        f"Tracts were defined by the streamlines of {bundles}. A fascicle belonged to a tract if "
        "it lay near these streamlines and ran in their direction."
    )
    if has_damage:
        text += (
            " Within a lesion or cavity, a tract was taken to run where the atlas placed it. A "
            "fascicle that was missing there counted as 0 in the file of this scan's own tract "
            "values, which is not used in comparisons between people. A tract's position was "
            f"called uncertain if {DOUBTFUL_SHARE:.0%} of it lay where the registration was "
            "unreliable. That was where the scan's fibre directions disagreed with the atlas's, "
            "near tissue that a mass had pushed aside, and in those parts of a lesion that were "
            f"over {2 * WIDEST_GAP:g} mm thick on the template."
        )
    if has_streamlines:
        text += (
            "\n\nThe scan's own streamlines followed its fascicles. Each was seeded near one of "
            "the atlas's streamlines, which served as a guide to choose among crossing fascicles "
            "and to bridge gaps of up to 12 mm in white matter. A streamline was kept if it stayed "
            "within 5 to 14 mm of its guide (depending on the tract's width), covered four fifths "
            "of the guide or ended at a lesion, and matched no other tract better. Its ends were "
            "trimmed to white matter (FA of at least 0.2)."
        )
    return text


def describe_registration(space: str, method: str) -> str:
    """Write the methods of a registration to the template `space`, by its recorded `method`."""
    if method == NOT_NEEDED:
        return f"Scalar maps were resampled to a 2 mm grid in {space}."
    if method in (BY_DIRECTIONS, BY_IMAGE):
        text = (
            f"Each scan was registered to the template {space}, by way of an image with the "
            "contrast of a T1 that was made from its diffusion tensor. An affine transform "
            "maximised mutual information, and a diffeomorphic one then maximised local correlation"
        )
        if method == BY_DIRECTIONS:
            text += f" and the agreement of the fibre directions with those of {HCP_CREDIT}"
        return (
            f"{text}. Cavities and unscanned parts of the brain were ignored, as was the image "
            "within lesions."
        )
    if method == "affine and diffeomorphic":  # stored by releases before 0.5.0
        return (
            f"Scalar maps were resampled to {space} by an affine registration that maximised "
            "mutual information and a diffeomorphic one that maximised local cross-correlation."
        )
    if method.startswith("DIPY"):  # stored by earlier releases
        return (
            f"Scalar maps were resampled to {space} by an affine and a symmetric diffeomorphic "
            "registration in DIPY (Garyfallidis et al. 2014)."
        )
    return f"Scalar maps were resampled to {space} by the preprocessing's transform."


def describe_participant_test(about: "ParticipantTestSidecar") -> str:
    """Write the methods sentences on the bootstrap tests within one participant."""
    test = about.test
    bootstrap = about.bootstrap
    sentences = [
        f"Each candidate's weight was compared with {test.null_value:.3g} by a one-sided z-test on "
        f"{bootstrap.replicates} bootstrap replicates ({bootstrap.method}).",
        (
            "Each fascicle's mean fraction was tested likewise, against "
            f"{test.null_fraction or 0:g}."
            if test.null_fraction is not None
            else ""
        ),
        f"A weight's standard deviation was taken to be at least {WEIGHT_SPREAD:g}.",
        f"Findings had q ≤ {test.fdr:g} (Benjamini and Hochberg 1995) within "
        f"{'white matter' if test.voxels == 'white matter' else 'a given mask'}.",
    ]
    if bootstrap.interpolated:
        sentences.append(
            "Aligning the repeats interpolated them, which mixes bundles at their borders, so the "
            "false discovery rate there can be higher than q."
        )
    return " ".join(filter(None, sentences))


def cited(text: str) -> list[str]:
    """Return the full reference of each paper that a methods text cites."""
    return [reference for key, reference in sorted(REFERENCES.items()) if key in text]
