"""A spread that outliers do not move."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def robust_spread(residuals: NDArray[Any], axis: int | None = None) -> Any:
    """Estimate the standard deviation of residuals about 0, as 1.4826 × their median magnitude."""
    return 1.4826 * np.median(np.abs(residuals), axis=axis)
