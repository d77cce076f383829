"""The dispersion index and the Legendre moments that dispersed compartments share."""

import numpy as np
from numpy.polynomial import legendre

from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import Lanes, Rows, minimum
from bids_mcm.core.vecmath import exp, sine_cosine

# Even orders up to 16 give a dispersed stick to 1e-4 at b = 3000 s/mm², and to 0.003 at 10,000.
ORDERS = 9
_NODES, _WEIGHTS = (half[24:] for half in legendre.leggauss(48))
_SQUARES = np.square(_NODES).astype(np.float32)
_WEIGHTED = np.ascontiguousarray(
    _WEIGHTS[:, None] * legendre.legvander(_NODES, 2 * ORDERS - 2)[:, ::2], np.float32
)


@inline
def concentration(dispersion: Lanes) -> tuple[Lanes, Lanes]:
    """Convert the orientation dispersion index OD to κ = cot(π·OD/2), and return dκ/dOD too.

    See Zhang et al. 2012.
    """
    sine, cosine = sine_cosine(dispersion * (np.pi / 2))
    return cosine / sine, (-np.pi / 2) / (sine * sine)


@helper
def moments(x: Lanes, out: Rows) -> None:
    """Fill `out` with the Legendre moments ∫₀¹ exp(-x·t²)·P₂ₖ(t) dt, then their derivatives by x.

    These expand a stick's signal (x = b·d) or a Watson density (x = -κ) for k < ORDERS. For x < 0,
    all are multiplied by eˣ so that they cannot overflow.
    """
    for k in range(2 * ORDERS):
        out[k] = 0.0
    shift = minimum(x, 0.0)
    for n in range(len(_SQUARES)):
        value = exp(shift - x * _SQUARES[n])
        slope = -value * _SQUARES[n]
        for k in range(ORDERS):
            out[k] += value * _WEIGHTED[n, k]
            out[ORDERS + k] += slope * _WEIGHTED[n, k]
