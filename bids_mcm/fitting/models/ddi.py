"""Diffusion directions imaging (Stamm, Pérez and Barillot 2012): a Gaussian blur of a von
Mises-Fisher sphere.
"""

from bids_mcm.core.compiler import callback, inline
from bids_mcm.core.lanes import Lanes, maximum, sqrt, where
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import dot, exp, sine_cosine, tangents, vector_at
from bids_mcm.fitting.models.dispersion import concentration
from bids_mcm.fitting.models.model import Model, Scalar
from bids_mcm.fitting.models.water import with_identified_water

SCALARS = {
    "axial": Scalar(lower=1.0, upper=3.0, start=1.7, prior_spread=0.25),
    "dispersion": Scalar(
        lower=0.01, upper=0.3, start=0.08, is_diffusivity=False, prior_spread=0.02
    ),
    "intra": Scalar(lower=0.01, upper=0.9, start=0.2, is_diffusivity=False, prior_spread=0.1),
}
Complex = tuple[Lanes, Lanes]


def ddi_model(several_shells: bool, selection: str) -> Model:
    """Build the diffusion directions imaging (DDI) model.

    On one shell, its axial diffusivity and intra-axonal fraction are fixed.
    """
    model = with_identified_water(
        Model("DDI", ddi, tuple(SCALARS), own=SCALARS, magnitude=True), several_shells
    )
    return model if several_shells else model.unidentified("axial").unidentified("intra")


@callback
def ddi(values: Values, points: Points, out: Output) -> None:
    """Compute the signal of a DDI fascicle and its derivatives (Stamm et al. 2012).

    The signal is exp(-b(1 - ν)λ(1 + κc²)/(κ + 1)) · Re[(κ / sinh κ)(sinh z / z)], with z² = κ² -
    2bνλ + 2iκc√(2bνλ) and c = g·μ. Here λ is the axial diffusivity, ν the intra-axonal fraction and
    κ the concentration.
    """
    amplitude = values[0]
    axial = values[1]
    intra = values[3]
    axis = vector_at(values + 4)
    u, v = tangents(axis)
    kappa, by_index = concentration(values[2])
    tail = exp(-2.0 * kappa)
    share = 1.0 / (kappa + 1.0)
    radius = sqrt(2.0 * intra * axial)
    gain = kappa / (1.0 - tail)
    gain_slope = 1.0 / kappa - (1.0 + tail) / (1.0 - tail)
    by_axial = 1.0 / axial
    by_intra = 1.0 / intra
    gaussian = (1.0 - intra) * axial
    for i in range(len(points.table)):
        q, b = point(points, i)
        along = dot(q, axis)
        reach = (b + kappa * along * along) * share
        shrink = b * radius * radius
        w = kappa * kappa - shrink, 2.0 * kappa * radius * along
        sphere, slope = _sinhc_of_root(w, kappa)
        blur = gain * exp(-gaussian * reach)
        signal = blur * sphere
        # The signal's slopes by the real and the imaginary part of z², and by the logarithm of νλ.
        by_real = blur * slope[0]
        by_imaginary = -blur * slope[1]
        by_log = 0.5 * by_imaginary * w[1] - by_real * shrink
        by_kappa = signal * (gain_slope - gaussian * share * (along * along - reach))
        by_kappa += 2.0 * (by_real * kappa + by_imaginary * radius * along)
        turning = (
            2.0 * amplitude * kappa * (by_imaginary * radius - signal * gaussian * share * along)
        )
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 1, amplitude * by_axial * (by_log - signal * gaussian * reach))
        emit_slope(out, i, 2, amplitude * by_index * by_kappa)
        emit_slope(out, i, 3, amplitude * (by_intra * by_log + signal * axial * reach))
        emit_slope(out, i, 4, turning * dot(q, u))
        emit_slope(out, i, 5, turning * dot(q, v))


@inline
def _sinhc_of_root(w: Complex, kappa: Lanes) -> tuple[Lanes, Complex]:
    """Evaluate F(w) = sinh √w / √w for a complex w, as the DDI signal needs it.

    Return the real part of F and the complex derivative F', both times 2e^-κ so that they cannot
    overflow.
    """
    size = maximum(sqrt(w[0] * w[0] + w[1] * w[1]), 1e-6)
    larger = sqrt(0.5 * (size + abs(w[0])))
    smaller = 0.5 * abs(w[1]) / larger
    x, y = where(w[0] >= 0.0, larger, smaller), where(w[0] >= 0.0, smaller, larger)
    y = where(w[1] >= 0.0, y, -y)
    rising = exp(x - kappa)
    falling = exp(-x - kappa)
    inverse = 1.0 / size
    sine, cosine = sine_cosine(y)
    sinh = (rising - falling) * cosine, (rising + falling) * sine
    f = (sinh[0] * x + sinh[1] * y) * inverse, (sinh[1] * x - sinh[0] * y) * inverse
    rest = ((rising + falling) * cosine - f[0], (rising - falling) * sine - f[1])
    half = 0.5 * inverse * inverse
    slope = (rest[0] * w[0] + rest[1] * w[1]) * half, (rest[1] * w[0] - rest[0] * w[1]) * half
    # Near w = 0 those quotients cancel, and the series takes over.
    near = size < 0.03
    scale = 2.0 * sqrt(rising * falling)
    return where(near, scale * (1.0 + w[0] * (1 / 6)), f[0]), (
        where(near, scale * (1 / 6 + w[0] * (1 / 60)), slope[0]),
        where(near, scale * w[1] * (1 / 60), slope[1]),
    )
