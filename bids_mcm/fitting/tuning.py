"""The default's tuned constants. docs/method.md shows where each enters.

The figure after each is the most F1, in thousandths, that any set of `benchmarks.ablation` loses
without it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitConstants:
    """The tuned constants by which fascicles are counted."""

    # Noise.
    smoothing_voxels: float = 2.0  # 9
    # The most that a voxel adds to its neighbours' variance, over the local geometric mean. Bad
    # voxels would spread.
    largest_contribution: float = 2.5  # 2
    # Between these z-scores a voxel comes to answer to its own variance. A bad voxel would get
    # false fascicles.
    outlier_z: tuple[float, float] = (2.5, 4.5)  # 1

    # Neighbours.
    # 211; correlations between which an offset's weight rises from 0 to 1.
    related: tuple[float, float] = (0.2, 0.5)
    # 69; the excess of squared difference, over what is expected, that costs a factor e.
    likeness_scale: float = 2.0
    # 7; the share of their anisotropy by which neighbours are expected to differ.
    gradual_change: float = 0.1

    # Floors, as shares of S0.
    least_uncertainty: float = 0.015  # 11; pooling and denoising shrink noise, but not artefacts
    least_fraction: float = 0.05  # 8
    # 780; single fascicles under this, as in a newborn, lower the floors in proportion.
    faint_fraction: float = 0.33

    # The tolerance for misfit ε, as a share of the anisotropy.
    # 49; of the voxels, the most anisotropic, are taken to hold one fascicle.
    single_fascicle_share: float = 0.03
    tolerance_per_gain: float = 1 / 3  # 189; of what further fascicles gain there
    least_tolerance: float = 0.001  # 65
    most_tolerance: float = 0.015  # 61
    order_two_tolerance: float = 2.6  # 28; ε₂ / ε
    # 17; ε₄ is the first plus the second times ε.
    high_order_tolerance: tuple[float, float] = (0.0007, 0.09)

    # Priors.
    dispersion: float = 85.0  # 41; the worse the sharpest voxels fit, the more the others fan
    sharpness_spread: float = 0.15  # 51; as a share of the response's sharpness
    # 61; degrees, the second times √ln(response's sharpness / theirs).
    fan_angle: tuple[float, float] = (33.0, 18.0)
    # 41; ν and w of ν·ln(1 + z²/w), as fluid moves the mean signal too.
    level_cost: tuple[float, float] = (2.0, 1.5)
    fascicle_penalty: float = 6.0  # AIC's, for a fraction and two angles
    # 122; for a fan's two widths and its roll. At AIC's 6, crossings at 45° and 60° pass for fans.
    fan_penalty: float = 9.0
    # It earns no F1. On a real head with 80 volumes, it solves a tenth more three-way voxels.
    # Twice as much solves more of them, but adds more false thirds than true ones.
    third_rebate: float = 1.5
    rich_volumes: tuple[float, float] = (40, 70)  # between which that rebate rises from 0
    # Three large fascicles at right angles nearly cancel, so they could fit any artefact of order
    # 4.
    full_voxel: float = 0.8
    full_voxel_spread: float = 0.1  # 16

    # These earn no F1. Each spares a head with 20 directions about a tenth of its third fascicles,
    # which are false.
    high_order_anisotropy: float = 2.0  # how many times the anisotropy counts the higher orders
    # The power of the misfit by which further fascicles' gain is divided.
    overdispersion: float = 2.0


TUNED = FitConstants()
