"""Numbers packed small enough for a web page. `templates/viewer/data.js` unpacks them.

A value is rounded to the very digits that the page prints, so each digit shown is the file's own.
"""

import base64
import functools
import math
import zlib
from typing import Any

import numpy as np

from bids_mcm.utils.arrays import Array

Column = dict[str, Any]
_LARGEST_CODE = 2**30


@functools.cache
def packed_plotly() -> str:
    """Return plotly's script, deflated and in base64, for `templates/plots.js` to unpack.

    It adds 1.9 MB to a page, where the plain script would add 4.7 MB.
    """
    from plotly.offline import get_plotlyjs  # slow to import, and most pages have no plot

    return base64.b64encode(zlib.compress(get_plotlyjs().encode())).decode()


def column(values: Array, decimals: int) -> Column:
    """Values rounded to `decimals` places, which may be negative.

    What is not finite reads back as NaN.

    The value is (code + offset) / 10^decimals, and code 0 means NaN. All lowest bytes come first,
    then all second bytes and so on, because like bytes compress better together.
    """
    steps = np.rint(np.ravel(values).astype(float) * 10.0**decimals).clip(
        -_LARGEST_CODE, _LARGEST_CODE
    )
    known = np.isfinite(np.ravel(values))
    offset = int(steps[known].min()) - 1 if known.any() else 0
    codes = np.where(known, steps - offset, 0).astype("<u4")
    width = max(1, (int(codes.max(initial=0)).bit_length() + 7) // 8)
    # Measured values hold runs but no longer patterns, and the search for those is most of
    # deflate's time.
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    data = (
        deflate.compress(codes.view(np.uint8).reshape(-1, 4)[:, :width].T.tobytes())
        + deflate.flush()
    )
    return {
        "data": base64.b64encode(data).decode(),
        "width": width,
        "offset": offset,
        "decimals": decimals,
    }


def chance_column(chances: Array) -> Column:
    """Pack p-values to two significant digits.

    The value m × 10^-(k + 2), with m from 11 to 100, is stored as 90 k + 100 - m.
    """
    chances = np.clip(np.ravel(chances).astype(float), 1e-300, 1)
    decade = np.floor(-np.log10(chances))
    return column(90 * decade + 100 - np.rint(chances * 10 ** (decade + 2)), 0) | {"chance": True}


def direction_columns(directions: Array, decimals: int) -> dict[str, Column]:
    """Pack unit vectors (N, 3) as the axis and sign of their largest component, and the two
    components that follow it.
    """
    rows = np.arange(len(directions))
    axis = np.abs(directions).argmax(axis=1)
    first, second = (column(directions[rows, (axis + step) % 3], decimals) for step in (1, 2))
    return {
        "axis": column(axis + 3 * (directions[rows, axis] < 0), 0),
        "first": first,
        "second": second,
    }


def decimals_for(top: float) -> int:
    """Return the decimal places that divide the range from 0 to `top` into 40 to 400 steps."""
    return -math.floor(math.log10(top / 40))
