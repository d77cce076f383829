"""Warn of abnormal anatomy that registration to the template revealed."""

from collections.abc import Mapping

from bids_mcm.io.checks.catalogue import notice
from bids_mcm.spatial.assessment import Assessment
from bids_mcm.utils.notices import Notice

# Ventricles are named from this multiple of the template's volume on, which is about 50 ml in an
# adult. Eleven young heads have 5 to 27 ml.
LARGE_VENTRICLES = 3.0
# Wet white matter is named from this many ml of an adult brain on. Those heads have under 1 ml.
LEAST_WET_ML = 2.5
LEAST_OUT_OF_VIEW = 0.01  # of the brain


def check_anatomy(
    assessment: Assessment, out_of_view: Mapping[str, float], cavity_ml: float, unfitted_ml: float
) -> list[Notice]:
    """Turn the abnormalities that registration measured in a head into warnings for the user.

    They are large ventricles, raised diffusivity, a mass effect, cavities, and brain that is
    outside the mask or the field of view.

    Parameters
    ----------
    assessment : Assessment
        The measurements of the registration.
    out_of_view : dict
        The share of the brain that lies beyond each side of the image.
    cavity_ml, unfitted_ml : float
        The volumes of the cavities, and of the brain that is in view but outside the mask.
    """
    target = assessment.registered.aligned.target
    texts = {}
    if assessment.ventricles_ml > LARGE_VENTRICLES * assessment.template_ventricles_ml > 0:
        texts["large-ventricles"] = (
            f"The lateral ventricles are large ({assessment.ventricles_ml:.0f} ml). The tracts "
            "around them are stretched and border on fluid, which changes their values without "
            "any loss of fibres."
        )
    if assessment.wet_ml > LEAST_WET_ML * target.scale**3:
        texts["wet-white-matter"] = (
            f"At least {assessment.wet_ml:.0f} ml of deep white matter, outside any lesion mask, "
            "has a raised diffusivity, as in oedema, hyperintensities or a tumour. Water lowers "
            "the fibre fraction and FA of the tracts there, even where no fibre is lost."
        )
    if assessment.pushed.any():
        texts["mass-effect"] = (
            f"There is a mass effect on the {assessment.side_of(assessment.pushed)}: tissue is "
            "pushed aside. The tracts nearest to the mass may be placed several mm off, and their "
            "values may include the mass."
        )
    if cavity_ml:
        volume = f"{cavity_ml:.0f}" if cavity_ml >= 10 else f"{cavity_ml:.1f}"
        texts["cavity"] = (
            f"A cavity of {volume} ml holds fluid where there should be tissue. The tracts are "
            "placed across it from the tissue around it, and fibres that are gone count as a vf "
            "of 0."
        )
    if unfitted_ml:
        texts["brain-outside-mask"] = (
            f"About {unfitted_ml:.0f} ml of the place where the brain should be is outside the "
            "mask, and holds no fluid. Tracts that run there have no mean."
        )
    sides = {side: share for side, share in out_of_view.items() if share >= LEAST_OUT_OF_VIEW}
    if sides:
        parts = " and ".join(f"{share:.0%} at the {side}" for side, share in sides.items())
        texts["field-of-view"] = f"The field of view cuts off a part of the brain: {parts}."
    return [notice(code, text) for code, text in texts.items()]
