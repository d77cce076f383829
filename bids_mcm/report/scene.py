"""What the viewer can show.

Arrays have a row for each of the V true voxels of the upright mask, in C order. L is the number of
fascicle slots.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_mcm.io.grid import Grid
from bids_mcm.report.colours import Scale
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class Background:
    """A scalar map that the viewer draws beneath the fascicles.

    `values` is (V,), or a whole upright volume, which is drawn outside the mask too. Without a
    `scale` it is grey, from 0 to its 98th centile.
    """

    title: str
    values: Array
    scale: Scale | None = None
    unit: str = ""


@dataclass(frozen=True)
class DrawnFascicles:
    """The fascicles that the viewer draws as sticks.

    Attributes
    ----------
    directions : array (V, L, 3)
        Unit vectors in world axes.
    fractions : array (V, L)
        The volume fractions, which are 0 in unused slots.
    cones : array (V, L) or None
        The cones of uncertainty, in degrees.
    """

    directions: Array
    fractions: Array
    cones: Array | None = None


@dataclass(frozen=True)
class Overlay:
    """One statistical test as a layer of the viewer.

    Its arrays are all (V,) for a test of voxels, or all (V, L) for a test of the scene's fascicles.
    `chances` holds p-values of any kind by their names, and `rule` says in words what counts as
    significant. With `is_mean` the effect is a mean from 0 to 1, not a difference, and the viewer
    does not open on it. With `is_place` the layer shows where a finding lies: `significant` then
    marks the elements of that place, whatever their own tests say.
    """

    name: str
    effect: Array
    z: Array
    chances: Mapping[str, Array]
    significant: Array
    tested: Array | None = None
    unit: str = ""
    rule: str = ""
    is_mean: bool = False
    title: str = ""  # for the reader, where the name is a file's
    is_place: bool = False


@dataclass(frozen=True)
class Scene:
    """Everything that one viewer shows.

    The first of `maps` is shown at the start, and the last are dropped first if space is short.
    `weights` (V, L + 1) holds the weights of the models with 0 to L fascicles. `of_cohort` labels
    the fascicles and weights as the cohort's, so that no reader takes them for one patient's.
    `lesion` is a mask on the whole grid, which the viewer outlines and opens on.
    """

    grid: Grid
    mask: Array
    maps: Sequence[Background]
    fascicles: DrawnFascicles | None = None
    weights: Array | None = None
    overlays: Sequence[Overlay] = ()
    of_cohort: bool = False
    lesion: Array | None = None
