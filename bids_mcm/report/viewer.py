"""Put a scene into a page, within a budget of bytes. The scripts in `templates/viewer` draw it."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np
from markupsafe import Markup

from bids_mcm.fitting.acquisition.voxels import filled_slices, on_grid
from bids_mcm.report.colours import GREY, RISING, Scale, effect_scale, upper_end
from bids_mcm.report.packing import Column, chance_column, column, decimals_for, direction_columns
from bids_mcm.report.pages import render
from bids_mcm.report.scene import Background, DrawnFascicles, Overlay, Scene
from bids_mcm.report.slices import deepest_voxel
from bids_mcm.report.sticks import busiest_voxel
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Json

BUDGET = 6_000_000  # bytes
NOTABLE_Z = 2
FEWEST_MAPS = 2
# Steps along x, y and z. Coronal slices stay whole the longest, as the main crossings lie in them.
STRIDES = ((1, 1, 1), (1, 2, 1), (2, 2, 2), (3, 3, 3), (4, 4, 4))
# The page's own markup, beside the data.
_MARKUP_BYTES = 5000
# With more voxels times tests than this, all of their values cannot fit, so that is not tried.
_MANY_VALUES = 1_000_000


@dataclass(frozen=True)
class Jump:
    """The place in a viewer to which a button leads.

    It holds the viewer's key, an overlay's name, world coordinates in mm, and a fascicle's slot,
    counted from 0.
    """

    viewer: str
    overlay: str
    place: tuple[float, float, float]
    slot: int | None = None


@dataclass(frozen=True)
class _Detail:
    """How much of a scene is kept."""

    maps: int
    whole_overlays: int  # the others keep their values only where they are notable
    direction_decimals: int = 2
    stride: tuple[int, int, int] = STRIDES[0]


def viewer_html(scene: Scene, key: str, budget: int = BUDGET) -> Markup:
    """Return the HTML of a slice viewer, with as much of the scene as fits in `budget` bytes.

    The viewer says what it left out. Buttons find it by its `key`, which must be unique in a page.
    """
    packer = _Packer(scene, STRIDES[0])
    for detail in _ever_less_detail(scene):
        if detail.stride != packer.stride:
            packer = _Packer(scene, detail.stride)
        content = packer.pack(detail)
        if len(json.dumps(content)) + _MARKUP_BYTES <= budget:
            break
    return Markup(
        render("viewer", key=key, scene=content, omissions=list(_omissions(scene, detail)))
    )


def _ever_less_detail(scene: Scene) -> Iterator[_Detail]:
    """Yield the levels of detail to try, from the fullest to the smallest.

    The first test keeps all its values the longest, and voxels are dropped last: a reader comes for
    the fascicles, and a cluster's peak must be there to jump to.
    """
    maps, overlays = len(scene.maps), len(scene.overlays)
    fewest_maps = min(FEWEST_MAPS, maps)
    for stride in STRIDES:
        if scene.mask.sum() * overlays < _MANY_VALUES:
            yield _Detail(maps, overlays, stride=stride)
        for whole in sorted({min(overlays, 1), 0}, reverse=True):
            for decimals in (2, 1):
                for kept in range(maps, fewest_maps - 1, -1):
                    yield _Detail(kept, whole, decimals, stride)


def _omissions(scene: Scene, detail: _Detail) -> Iterator[str]:
    """Say in words what a level of detail leaves out."""
    if detail.stride[0] > 1:
        yield f"only one voxel in {detail.stride[0]} along each axis is shown"
    elif detail.stride[1] > 1:
        yield "only every second coronal slice is shown"
    if detail.whole_overlays < len(scene.overlays):
        yield (
            f"{'further ' if detail.whole_overlays else ''}tests give their values only in voxels "
            f"where something is significant or |z| is at least {NOTABLE_Z}"
        )
    if detail.direction_decimals < 2 and scene.fascicles:
        yield "directions are rounded, by about 3°"
    if dropped := scene.maps[detail.maps :]:
        yield f"these maps are left out: {', '.join(each.title for each in dropped)}"


class _Packer:
    """Packs the box around a scene's mask as JSON, at one stride between voxels.

    Each part is packed once, however many levels of detail are tried.
    """

    def __init__(self, scene: Scene, stride: tuple[int, int, int]) -> None:
        self.scene = scene
        self.stride = stride
        whole_maps = [each.values != 0 for each in scene.maps if each.values.ndim == 3]
        lesions = [] if scene.lesion is None else [scene.lesion]
        drawn = np.any([scene.mask, *whole_maps, *lesions], axis=0)
        spans = [filled if len(filled) else np.zeros(1, int) for filled in filled_slices(drawn)]
        self._box = tuple(
            slice(span[0], span[-1] + 1, step) for span, step in zip(spans, stride, strict=True)
        )
        self._mask = scene.mask[self._box]
        self._rows = on_grid(np.arange(scene.mask.sum()), scene.mask)[self._box][self._mask]
        self._present = scene.fascicles.fractions[self._rows] > 0 if scene.fascicles else None
        self._fixed = self._geometry() | {
            "ofCohort": scene.of_cohort,
            "mask": column(self._mask, 0),
            "lesion": None if scene.lesion is None else column(scene.lesion[self._box], 0),
            "weights": []
            if scene.weights is None
            else [column(each, 2) for each in scene.weights[self._rows].T],
        }
        self._maps = [self._map(each) for each in scene.maps]
        self._overlays: dict[tuple[int, bool], Json] = {}
        self._fascicles: dict[int, Json | None] = {}

    def pack(self, detail: _Detail) -> Json:
        scene = self.scene
        decimals = detail.direction_decimals
        wanted = [(n, n >= detail.whole_overlays) for n in range(len(scene.overlays))]
        for n, notable_only in wanted:
            if (n, notable_only) not in self._overlays:
                self._overlays[n, notable_only] = self._overlay(scene.overlays[n], notable_only)
        if decimals not in self._fascicles:
            self._fascicles[decimals] = (
                self._sticks(scene.fascicles, decimals) if scene.fascicles else None
            )
        return self._fixed | {
            "maps": self._maps[: detail.maps],
            "overlays": [self._overlays[key] for key in wanted],
            "fascicles": self._fascicles[decimals],
        }

    def _geometry(self) -> Json:
        grid = self.scene.grid
        to_upright = np.diag([*self.stride, 1])
        to_upright[:3, 3] = [each.start for each in self._box]
        to_world = grid.affine @ to_upright
        overlay, voxel, slot = _opening_view(self.scene)
        return {
            "shape": self._mask.shape,
            "spacing": (grid.spacing * self.stride).tolist(),
            "toWorld": to_world[:3].tolist(),
            "fromWorld": np.linalg.inv(to_world)[:3].tolist(),
            "toFile": np.rint(np.linalg.inv(grid.stored_affine) @ to_world)[:3].tolist(),
            "start": {
                "overlay": overlay,
                "place": (grid.affine @ [*voxel, 1])[:3].tolist(),
                "slot": slot,
            },
        }

    def _map(self, shown: Background) -> Json:
        whole = shown.values.ndim == 3
        values = shown.values[self._box] if whole else shown.values[self._rows]
        top = upper_end(np.abs(values[np.isfinite(values) & (values != 0)].astype(np.float32)))
        scale = shown.scale or Scale(GREY, 0, top)
        return {
            "title": shown.title,
            "scale": asdict(replace(scale, unit=shown.unit or scale.unit)),
            "whole": whole,
            "values": column(
                values, 0 if scale.labels or values.dtype.kind in "bui" else decimals_for(top)
            ),
        }

    def _sticks(self, fascicles: DrawnFascicles, decimals: int) -> Json:
        """Pack the fascicles.

        Fractions come slot by slot, with NaN where a slot is unused. All else has an entry for each
        used slot.
        """
        fractions = np.where(self._present, fascicles.fractions[self._rows], np.nan)  # type: ignore[arg-type]
        return {
            "fractions": [column(each, 2) for each in fractions.T],
            "cones": None if fascicles.cones is None else column(self._used(fascicles.cones), 1),
            **direction_columns(self._used(fascicles.directions), decimals),
        }

    def _used(self, values: Array) -> Array:
        """Flatten (V, L, ...) to the fascicles that are present: all first ones, then all second
        ones, and so on.
        """
        assert self._present is not None, "a test of fascicles needs the scene's fascicles"
        return values[self._rows].swapaxes(0, 1)[self._present.T]

    def _overlay(self, overlay: Overlay, notable_only: bool) -> Json:
        by_fascicle = overlay.effect.ndim == 2

        def elements(values: Array) -> Array:
            return self._used(values) if by_fascicle else values[self._rows]

        significant, effect, z = map(
            elements, (overlay.significant.astype(bool), overlay.effect, overlay.z)
        )
        tested = (
            np.ones_like(significant)
            if overlay.tested is None
            else elements(overlay.tested.astype(bool))
        )
        notable = overlay.significant.astype(bool) | (np.abs(overlay.z) >= NOTABLE_Z)
        if by_fascicle:  # that the crossing bundle did not change is half of the finding
            notable = np.broadcast_to(notable.any(axis=1, keepdims=True), notable.shape)
        kept = tested & elements(notable) if notable_only else tested
        scale = effect_scale(effect[significant if significant.any() else tested], overlay.unit)
        if overlay.is_mean:
            scale = Scale(RISING)

        def packed(values: Array, decimals: int) -> Column:
            return column(np.where(kept, values, np.nan), decimals)

        return {
            "name": overlay.name,
            "title": overlay.title or overlay.name,
            "quantity": "Mean" if overlay.is_mean else "Effect",
            "rule": overlay.rule,
            "isPlace": overlay.is_place,
            "byFascicle": by_fascicle,
            "found": int(np.count_nonzero(overlay.significant)),
            "scale": asdict(scale),
            "state": column(np.where(significant, 2, tested), 0),
            "effect": packed(effect, decimals_for(scale.high)),
            "z": packed(z, 1),
            "chances": [
                {"name": name, "values": chance_column(np.where(kept, elements(values), np.nan))}
                for name, values in overlay.chances.items()
            ],
        }


def _opening_view(scene: Scene) -> tuple[str | None, Array, int | None]:
    """Choose the overlay, voxel and slot at which the viewer opens.

    That is the middle of a lesion, or else the peak of the first significant test, or else the
    middle of the crossings.
    """
    if scene.lesion is not None:
        tests = (each.name for each in scene.overlays if not each.is_mean)
        return next(tests, None), deepest_voxel(scene.lesion, scene.grid.spacing), None
    places = np.argwhere(scene.mask)
    for overlay in scene.overlays:
        if overlay.significant.any() and not overlay.is_mean:
            strength = np.where(overlay.significant, np.abs(np.nan_to_num(overlay.z)), -1)
            row, *slot = np.unravel_index(strength.argmax(), strength.shape)
            return overlay.name, places[row], int(slot[0]) if slot else None
    if not len(places):
        return None, np.array(scene.mask.shape) // 2, None
    if scene.fascicles:
        return None, busiest_voxel(scene.mask, scene.fascicles.fractions), None
    return None, np.median(places, axis=0), None
