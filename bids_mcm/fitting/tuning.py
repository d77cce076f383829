"""The tuned constants of the default method, whose steps docs/method.md describes.

The number at the end of a line is the constant's worth: the largest loss of F1, in thousandths, on
any dataset of `benchmarks.ablation` when the constant is switched off or moved far.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitConstants:
    """The tuned constants by which fascicles are counted."""

    # The noise map. It is smoothed by a Gaussian with this standard deviation.
    smoothing_voxels: float = 2.0  # 9
    # Before smoothing, a voxel's variance is capped at this multiple of the local geometric mean,
    # so that a corrupted voxel does not raise the noise level of its neighbours.
    largest_contribution: float = 2.5  # 2
    # As a voxel's own variance rises between these z-scores above the smoothed one, it gradually
    # replaces the smoothed one. A corrupted voxel would otherwise get false fascicles.
    outlier_z: tuple[float, float] = (2.5, 4.5)  # 1

    # Pooling of neighbours. The weight of a neighbouring position rises from 0 to 1 as the signal's
    # correlation across that offset, over the whole scan, rises between these values.
    related: tuple[float, float] = (0.2, 0.5)  # 211
    # A neighbour's weight falls by a factor of e each time that its squared difference from the
    # voxel exceeds the expected one by this multiple of it.
    likeness_scale: float = 2.0  # 69
    # Besides noise, neighbours are expected to differ by this share of their anisotropy.
    gradual_change: float = 0.1  # 7

    # Lower limits, as shares of S0. The noise level has one because pooling and denoising reduce
    # noise, but not artefacts.
    least_uncertainty: float = 0.015  # 11
    # A fascicle with a smaller fraction than this does not improve a candidate's score.
    least_fraction: float = 0.05  # 8
    # If single fascicles have a smaller fraction than this, as in a newborn or a phantom, both
    # limits are lowered in proportion.
    faint_fraction: float = 0.33  # 780

    # The misfit tolerance ε, as a share of the anisotropy. It is learnt in this share of the
    # voxels, the most anisotropic ones, which are assumed to hold one fascicle.
    single_fascicle_share: float = 0.03  # 49
    # With G the median share of their anisotropy that further fascicles explain,
    # ε = min(least_tolerance + tolerance_per_gain · G, most_tolerance).
    tolerance_per_gain: float = 1 / 3  # 189
    least_tolerance: float = 0.001  # 65
    most_tolerance: float = 0.015  # 61
    # The tolerance for the harmonics of order 2 is this multiple of ε.
    order_two_tolerance: float = 2.6  # 28
    # The tolerance for orders 4 and 6 is the first number plus the second times ε.
    high_order_tolerance: tuple[float, float] = (0.0007, 0.09)  # 17

    # Priors. A fascicle's sharpness s scales its harmonics of order 4, and falls as it fans. The
    # response's sharpness s₀ comes from the sharpest voxels, and the worse the model fits those,
    # the more the others fan. So the prior's mean is s₀ / (1 + dispersion · (ε - least_tolerance)).
    # This gives over half of the lead over MRtrix in real heads.
    dispersion: float = 85.0  # 41
    # The standard deviation of that prior, as a share of s₀.
    sharpness_spread: float = 0.15  # 51
    # Two fascicles count as one fan if their angle in degrees is under the first number plus the
    # second times √ln(s₀ / s).
    fan_angle: tuple[float, float] = (33.0, 18.0)  # 61
    # A total fraction that lies z standard deviations from what the mean signal suggests costs
    # ν·ln(1 + z²/w), for these ν and w. The tail is heavy because fluid moves the mean signal too.
    level_cost: tuple[float, float] = (2.0, 1.5)  # 41
    # This is AIC's penalty for three parameters: a fraction and two angles.
    fascicle_penalty: float = 6.0
    # The further penalty for a fan's two widths and its rotation. With AIC's value of 6, crossings
    # at 45° and 60° would be mistaken for fans.
    fan_penalty: float = 9.0  # 122
    # On rich protocols the penalty of a third fascicle is lowered by up to this much. That gains no
    # F1, but resolves a tenth more three-way crossings in a real head with 80 volumes. Twice as
    # much resolves still more, but adds more false third fascicles than true ones.
    third_rebate: float = 1.5
    # That reduction rises from nothing to its full size between these numbers of volumes.
    rich_volumes: tuple[float, float] = (40, 70)
    # A total fraction above this is penalised, on the scale of the spread below. Three large
    # fascicles at right angles nearly cancel, and could otherwise fit any artefact of order 4.
    full_voxel: float = 0.8
    full_voxel_spread: float = 0.1  # 16

    # The last two gain no F1. In a head with 20 directions, each removes about a tenth of the third
    # fascicles, which are false. The higher orders count this many times in a voxel's anisotropy.
    high_order_anisotropy: float = 2.0
    # Where even the best candidate fits badly, the gain of further fascicles is divided by its
    # relative misfit to this power.
    overdispersion: float = 2.0


TUNED = FitConstants()
