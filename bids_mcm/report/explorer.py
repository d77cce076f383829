"""A run's own maps in the viewer. Only stored maps are read, never the scan."""

from bids_mcm.io.digests import digest
from bids_mcm.pipeline.store.fit import StoredFit, split_peaks
from bids_mcm.report import colours
from bids_mcm.report.colours import GREY, Scale
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.scene import Background, DrawnFascicles, Scene
from bids_mcm.report.viewer import viewer_html
from bids_mcm.utils.arrays import Array

# By the name of the file, the most wanted first: the title, the unit, and the factor that gives
# that unit.
BACKGROUNDS = {
    "fa": ("FA", "", 1),
    "count": ("Number of fascicles", "", 1),
    "detectionlimit": ("Detection limit", "", 1),
    "vfiso": ("Isotropic fraction", "", 1),
    "s0": ("Signal at b = 0", "", 1),
    "rmse": ("Fit error", "", 1),
    "md": ("MD", "µm²/ms", 1000),
    "vffree": ("Free water", "", 1),
}


def viewer_key(fit: StoredFit) -> str:
    """Return the key by which buttons find the slice viewer of this run."""
    return "run-" + digest(fit.names.map("").name)[:8]


def explorer_section(
    fit: StoredFit, with_cones: bool, budget: int, lesion: Array | None = None
) -> Section:
    """Draw the slice viewer of a run's own maps and fascicles, within `budget` bytes.

    With `with_cones` it also shows the bootstrap's cones of uncertainty. `lesion` is a mask
    (X, Y, Z) on the run's grid, which is outlined.
    """
    mask = fit.mask()
    voxels = int(mask.sum())
    fractions = fit.rows("vf", mask).reshape(voxels, -1)
    directions = split_peaks(fit.rows("peaks", mask))[1]
    cones = fit.rows("cone", mask).reshape(voxels, -1) if with_cones else None
    scales = {"count": colours.counts(fractions.shape[1]), "fa": Scale(GREY), "vfiso": Scale(GREY)}
    scales["detectionlimit"] = Scale(GREY, 0, 0.4)  # it is 1 where every slot is taken
    maps = [
        Background(title, fit.rows(name, mask) * factor, scales.get(name), unit)
        for name, (title, unit, factor) in BACKGROUNDS.items()
        if name in fit.notes.maps
    ]
    scene = Scene(
        fit.grid,
        mask,
        maps,
        DrawnFascicles(directions, fractions, cones),
        fit.rows("weights", mask),
        lesion=lesion,
    )
    viewer = viewer_html(scene, viewer_key(fit), budget)
    html = render("explorer", viewer=viewer, with_cones=with_cones)
    return Section(analysis_name(fit.names), html)
