"""The top of a patient's page: the lesion, and every tract that it takes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from nibabel.affines import apply_affine

from bids_mcm.io.grid import Grid
from bids_mcm.report import patient_wording
from bids_mcm.report.pages import render
from bids_mcm.report.slices import Slicer, deepest_voxel
from bids_mcm.report.viewer import Jump
from bids_mcm.tracts.lesion_overlap import LEAST_CUT, LEAST_HIT, Hit
from bids_mcm.tracts.names import spelled_out
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class LesionImage:
    """A lesion and the image on which it is outlined.

    The masks `brain` and `damaged`, and the `image`, have the shape (X, Y, Z) of the `grid`.
    `title` names the image in a caption, and `viewer` is the key of the page's slice viewer that
    has the same grid.
    """

    grid: Grid
    brain: Array
    damaged: Array
    image: Array
    title: str
    viewer: str


def most_cut_first(hits: Sequence[Hit]) -> list[Hit]:
    """Sort tracts by the percentage of their streamlines that are cut, and ties by their share."""
    return sorted(hits, key=lambda hit: (-round(100 * (hit.cut or 0)), -hit.share))


def lesion_html(
    volumes: Mapping[str, float],
    hits: Sequence[Hit],
    unresolved: Collection[str],
    shown: LesionImage,
    source: str,
) -> str:
    """Draw a lesion in three slices, beside the table of the tracts that it takes.

    Parameters
    ----------
    volumes : mapping
        The volumes in ml of the "lesion" and of the "cavity".
    hits : sequence of Hit
        The tracts that run through them.
    unresolved : collection of str
        The tracts that are too thin for the scan's voxels.
    shown : LesionImage
        What the slices show.
    source : str
        The name of the file that holds the table's numbers.
    """
    noun = patient_wording.damage_noun(volumes)
    rows = [
        {
            "name": spelled_out(hit.tract),
            "cut": hit.cut,
            "share": hit.share,
            "is_unresolved": hit.tract in unresolved,
        }
        for hit in most_cut_first(hits)
    ]
    panel = jump = None
    if shown.damaged.any():  # a tiny lesion may vanish when it is resampled
        voxel = deepest_voxel(shown.damaged, shown.grid.spacing)
        slicer = Slicer(shown.brain | shown.damaged, shown.grid.spacing, through=voxel)
        title = f"The {noun} on {shown.title}, outlined in orange"
        panel = slicer.anatomy(title, shown.image, shown.damaged)
        x, y, z = apply_affine(shown.grid.affine, voxel).tolist()
        jump = Jump(shown.viewer, "", (x, y, z))
    return render(
        "lesion",
        headline=patient_wording.damage_headline(volumes, most_cut_first(hits)),
        noun=noun,
        has_cavity=bool(volumes.get("cavity")),
        rows=rows,
        least_cut=LEAST_CUT,
        least_share=LEAST_HIT,
        panel=panel,
        jump=jump,
        source=source,
    )
