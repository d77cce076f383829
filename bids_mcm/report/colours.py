"""Colour scales that colour-blind readers can tell apart, and pictures drawn with them."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageColor

from bids_mcm.utils.arrays import Array

GREY = ("#000000", "#ffffff")
# Lightness rises steadily through the first, and falls to either side in the second.
RISING = ("#2a1a5e", "#31688e", "#21a585", "#a5d645", "#fdf0a0")
DIVERGING = ("#08306b", "#4b94c6", "#f7f7f7", "#e8912d", "#7a3304")
# For effects over a dark picture: the strongest are the brightest, and the hue turns at zero.
EFFECT = ("#5fdcff", "#2fa8ff", "#1458e0", "#c83c00", "#ff8f1f", "#ffe45c")
# From the palette of Okabe and Ito.
CATEGORIES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")
COUNTS = ("#4a4a4a", "#0072b2", "#e69f00", "#fff7c2", "#cc79a7")
OUTLINE = "#ff7f2a"
# A picture's palette: black, a scale, greys for the anatomy beneath it, and the colour of outlines.
LEVELS = 48
FIRST_GREY = 1 + LEVELS
OUTLINE_INDEX = 1 + 2 * LEVELS


@dataclass(frozen=True)
class Scale:
    """A colour scale from `low` to `high`. With `labels`, each whole number from 0 has
    one colour.
    """

    colours: Sequence[str]
    low: float = 0.0
    high: float = 1.0
    unit: str = ""
    labels: Sequence[str] = ()

    def indices(self, values: Array) -> Array:
        """Map values to indices of the palette (uint8, same shape), clipping them to the scale."""
        if self.labels:
            return (1 + values).astype(np.uint8)
        share = (values - self.low) / ((self.high - self.low) or 1)
        return (1.5 + np.clip(share, 0, 1) * (LEVELS - 1)).astype(np.uint8)

    def palette(self) -> bytes:
        """Return the RGB bytes of black, the scale, a ramp of greys and the colour of outlines."""
        own = _ramp(self.colours)
        if self.labels:
            own[: len(self.colours)] = [ImageColor.getrgb(colour) for colour in self.colours]
        return (
            np.vstack([[0, 0, 0], own, _ramp(GREY), ImageColor.getrgb(OUTLINE)])
            .astype(np.uint8)
            .tobytes()
        )


def counts(slots: int) -> Scale:
    """Return a scale with one colour for each number of fascicles from 0 to `slots`."""
    return Scale(COUNTS[: slots + 1], labels=[str(count) for count in range(slots + 1)])


def effect_scale(effects: Array, unit: str = "") -> Scale:
    """Return a scale that is symmetric about zero and covers all but the largest of
    these effects.
    """
    top = upper_end(np.abs(effects[np.isfinite(effects) & (effects != 0)]))
    return Scale(EFFECT, -top, top, unit)


def upper_end(values: Array, share: float = 0.98) -> float:
    """Return a rounded quantile as the top of a scale, so that a few extreme values do not stretch
    it.
    """
    top = float(np.quantile(values, share)) if values.size else 0.0
    return float(f"{top:.2g}") if top > 0 else 1.0


def png(indices: Array, scale: Scale) -> str:
    """Encode a 2-D array of palette indices as a PNG image in a data URI."""
    image = Image.fromarray(np.ascontiguousarray(indices))
    file = io.BytesIO()
    image.putpalette(scale.palette())
    image.save(file, "PNG", compress_level=4)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _ramp(colours: Sequence[str]) -> Array:
    """Interpolate the colours to an RGB array of shape (LEVELS, 3)."""
    anchors = np.array([ImageColor.getrgb(colour) for colour in colours])
    places = np.linspace(0, len(colours) - 1, LEVELS)
    return np.column_stack(
        [np.interp(places, np.arange(len(colours)), channel) for channel in anchors.T]
    )
