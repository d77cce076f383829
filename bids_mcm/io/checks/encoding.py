"""Check that each weighted volume varies with direction as its gradient vector says.

The other volumes predict how far each voxel of a volume lies above or below its mean over all
directions. The slope of the volume on that prediction is about the same for all that were encoded
linearly. It is 0 for spherical encoding, and negative for planar encoding. A volume in which the
head moved has a low slope too, but unlike those it is not flat.
"""

from typing import NamedTuple

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.io.checks.catalogue import as_ranges, notice
from bids_mcm.io.checks.sample import quadratic_terms, tissue_sample
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice

FEWEST_VOXELS, FEWEST_DIRECTIONS, FEWEST_ODD = 30, 12, 3
REPEAT_COSINE = np.cos(np.radians(3))
# Under this usual slope a shell shows too little anisotropy to judge by.
LEAST_SLOPE = 0.4
# A volume is odd if its slope stays under this share of the usual one, by this many standard
# errors.
ODD_SHARE, STANDARD_ERRORS = 0.3, 3.0
# An odd volume must also vary less than this share of what the others do.
FLAT = 0.9
# Without that sign, at least this many repeats, and this share of all, must differ from the other
# repeats.
FEWEST_UNLIKE, SHARE_UNLIKE = 6, 0.25
# Where there are no twins, this share of all volumes must be odd.
SHARE_ODD = 0.08
# In one bundle, the pattern that all voxels share has over this share of the variance between
# voxels.
ONE_BUNDLE = 0.5
# Anisotropy grows with b until noise hides it, so a shell speaks only for those within these ratios
# of its b.
NEAR_SHELLS = (0.45, 3.1)


class _Slopes(NamedTuple):
    """For each volume, the slope of its measured on its predicted signal, and the
    standard error.
    """

    values: Array
    errors: Array

    @property
    def usual(self) -> float:
        """The slope of a correctly encoded volume (the 80th percentile), or 0 if it is within
        noise.
        """
        usual = float(np.quantile(self.values, 0.8))
        return (
            usual if usual > max(LEAST_SLOPE, 2 * STANDARD_ERRORS * np.median(self.errors)) else 0.0
        )

    def under(self, limit: float) -> Array:
        """Mark the volumes whose slope lies clearly below `limit`, by three standard errors."""
        return np.asarray(self.values + STANDARD_ERRORS * self.errors < limit)


def check_encoding(signal: Array, scheme: Scheme) -> list[Notice]:
    """Warn of weighted volumes whose signal does not vary with direction as their vectors predict.

    `signal` has shape (voxels, volumes), and all of its volumes must be on one intensity scale.
    """
    index = shell_index(scheme)
    shells = [np.flatnonzero(index == shell) for shell in np.unique(index[index > 0])]
    sample = tissue_sample(signal, scheme)
    for own in shells:
        sample = (
            sample[sample[:, own].mean(axis=1) > 0] if len(own) >= FEWEST_DIRECTIONS else sample
        )
    if not shells or len(sample) < FEWEST_VOXELS or _is_one_bundle(sample, shells):
        return []
    repeats = (np.abs(scheme.bvecs @ scheme.bvecs.T) > REPEAT_COSINE) & (index[:, None] == index)
    odd, unlike = np.zeros((2, len(scheme)), bool)
    trusted_shells: list[Array] = []
    unjudged = []
    for own in shells:
        same = repeats[np.ix_(own, own)]
        if (~np.tril(same, -1).any(axis=1)).sum() >= FEWEST_DIRECTIONS:
            measured, predicted = _deviations(_relative(sample[:, own]), scheme.bvecs[own], same)
            slopes = _slopes(measured, predicted)
            if slopes.usual:
                odd[own] = _flat_ones(measured, slopes.under(ODD_SHARE * slopes.usual))
                unlike[own] = _unlike_their_twins(measured, predicted, same)
                # A whole shell of planar encoding agrees with itself.
                odd[own] |= _lacks_anisotropy(sample, scheme, own, trusted_shells)
                trusted_shells += [own[~odd[own]]] if not odd[own].all() else []
                continue
        if len(own) >= FEWEST_ODD:
            unjudged.append(own)
    for own in unjudged:
        odd[own] = _lacks_anisotropy(sample, scheme, own, trusted_shells)

    causes = (
        "Spherical or planar encoding does that, and so do wrong vectors. Only linear encoding "
        "is supported."
    )
    has_twins = repeats[np.ix_(odd, ~odd)].any(axis=1).sum() >= FEWEST_ODD
    if has_twins or unlike.any():
        text = (
            f"Repeats of one gradient disagree: {_named(odd if has_twins else unlike)} differ "
            "from the others."
        )
        return [notice("repeats-disagree", f"{text} {causes}")]
    if odd.sum() >= max(FEWEST_ODD, SHARE_ODD * len(odd)):
        return [
            notice(
                "volumes-disagree",
                f"{_named(odd)} do not vary with direction as the others do. {causes}",
            )
        ]
    return []


def _is_one_bundle(sample: Array, shells: list[Array]) -> bool:
    """Return whether the sampled voxels all have one fibre direction, as in a tiny region.

    The check of the diffusion encoding needs voxels that differ, and is then skipped.
    """
    relative = _relative(sample[:, max(shells, key=len)])
    return bool(relative.mean(axis=0).var() > ONE_BUNDLE * relative.var(axis=0).mean())


def _named(volumes: Array) -> str:
    """Describe the volumes of a boolean mask for a warning, as in "3 volumes (4 to 6, ...)"."""
    return (
        f"{volumes.sum()} volumes ({as_ranges(np.flatnonzero(volumes).tolist())}, counting from 0)"
    )


def _relative(shell: Array) -> Array:
    """Divide one shell's signal (voxels, volumes) by each voxel's mean over directions.

    The ratio is clipped, so that a few voxels of pure noise cannot dominate.
    """
    return np.asarray(np.clip(shell / np.maximum(shell.mean(axis=1, keepdims=True), 1e-30), 0, 4))


def _deviations(relative: Array, vectors: Array, same: Array) -> tuple[Array, Array]:
    """Return each volume's deviation from the mean over directions, as measured and as predicted.

    `relative` (voxels, volumes) is one shell's normalised signal. The prediction is a quadratic
    function of the gradient `vectors`, fitted without that volume and its repeats, which `same`
    (volumes, volumes) marks.
    """
    terms = quadratic_terms(vectors)
    inverses = np.linalg.pinv(terms * ~same[..., None])  # (volumes, terms, the other volumes)
    to_value = np.einsum("vt,vto->ov", terms, inverses)
    to_mean = inverses[:, :3].mean(axis=1).T
    mean = relative @ to_mean
    measured = relative - mean
    predicted = relative @ to_value - mean
    return measured - measured.mean(axis=0), predicted - predicted.mean(axis=0)


def _flat_ones(measured: Array, suspects: Array) -> Array:
    """Mark the suspect volumes that also show less anisotropic contrast than the others.

    This tells spherical or planar encoding from head motion, which leaves the contrast.
    """
    spread = measured.std(axis=0)
    return np.asarray(suspects & (spread < FLAT * np.median(spread[~suspects])))


def _unlike_their_twins(measured: Array, predicted: Array, same: Array) -> Array:
    """Mark the volumes that disagree with an earlier volume of the same gradient direction.

    `measured` and `predicted` (voxels, volumes) are deviations from the mean over directions, and
    `same` marks the pairs with one gradient. Nothing is marked unless many repeats disagree.
    """
    twins = same.argmax(axis=1)
    unlike = np.zeros(len(same), bool)
    later = twins < np.arange(len(same))
    products = measured[:, later] * measured[:, twins[later]]
    highest = products.mean(axis=0) + STANDARD_ERRORS * products.std(axis=0) / np.sqrt(
        len(products)
    )
    unlike[later] = highest < ODD_SHARE * np.median((measured * predicted).mean(axis=0))
    return unlike & (unlike.sum() >= max(FEWEST_UNLIKE, SHARE_UNLIKE * later.sum()))


def _lacks_anisotropy(
    sample: Array, scheme: Scheme, own: Array, trusted_shells: list[Array]
) -> bool:
    """Return whether the volumes `own` fail to show the anisotropy that a nearby shell predicts.

    This finds a whole shell of spherical or planar encoding. `trusted_shells` lists the volumes of
    the shells that passed.
    """
    ratios = [scheme.bvals[own].mean() / scheme.bvals[trusted].mean() for trusted in trusted_shells]
    near = [k for k, ratio in enumerate(ratios) if NEAR_SHELLS[0] < ratio < NEAR_SHELLS[1]]
    if not near:
        return False
    trusted = trusted_shells[min(near, key=lambda k: abs(np.log(ratios[k])))]
    tensors = (
        _relative(sample[:, trusted]) @ np.linalg.pinv(quadratic_terms(scheme.bvecs[trusted])).T
    )
    predicted = tensors @ quadratic_terms(scheme.bvecs[own]).T
    predicted -= predicted.mean(axis=1, keepdims=True)
    if predicted.std() < 0.2 * tensors[:, 3:].std():  # its directions are all alike
        return False
    slopes = _slopes(_relative(sample[:, own]), predicted)
    return bool(slopes.under(ODD_SHARE * LEAST_SLOPE).mean() > 0.5)


def _slopes(measured: Array, predicted: Array) -> _Slopes:
    """Regress each column of `measured` on that of `predicted`, over the voxels.

    The standard errors allow for noise that differs between voxels.
    """
    measured = measured - measured.mean(axis=0)
    predicted = predicted - predicted.mean(axis=0)
    power = np.maximum(np.square(predicted).sum(axis=0), 1e-12)
    values = (measured * predicted).sum(axis=0) / power
    return _Slopes(
        values, np.linalg.norm((measured - values * predicted) * predicted, axis=0) / power
    )
