"""Test a contrast of a linear model in each row of a table, with p-values from resampling.

The residuals of the model without the tested term are resampled, and the whole model is fitted
again (Freedman and Lane 1983). Flipping their signs, a wild bootstrap, is right for any variances
if errors are symmetric. Shuffling them is right for any skew if variances are equal. A mean or a
change has only the first, and so have blocks, which flip whole. Other terms have both, and keep the
larger p.

An element is whatever is tested, such as a voxel, a fascicle or a tract.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial

import numpy as np
from scipy import special

from bids_mcm.core.lanes import WIDTH
from bids_mcm.stats.inference.graph import Graph
from bids_mcm.stats.inference.refitting import Packed, pack, packed_size, refit
from bids_mcm.stats.inference.regression import LinearModel, nearly_normal, regress, span
from bids_mcm.stats.inference.tail import has_clear_boundary, has_nothing_significant, tail_fitted_p
from bids_mcm.stats.inference.testing import (
    FAMILY_WISE_LEVEL,
    GroupTest,
    family_wise_p,
    p_and_z,
    student_tail,
)
from bids_mcm.stats.inference.tfce import LEVELS, Enhancer, levels_of
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.compute.scratch import Scratch, release
from bids_mcm.utils.settings import DEFAULT_RESAMPLES

# Elements are fitted in chunks of about this many elements × rows × columns. The runner has no say
# in that, as BLAS may round by the size of its matrices.
_CHUNK_CELLS = 2**19
_BATCH = 16  # resamples that share one pass through the table
_ROUND = 64  # resamples between two looks at whether to stop
_LARGE_MAP = 5000  # elements
# A large map may stop after this share of the resamples, but no fewer than that many, if it is
# clear which of its elements are significant. A fit to the tail of their maxima then gives small
# p-values.
_SHARE_BEFORE_FIT, _FEWEST_BEFORE_FIT = 1 / 8, 128


class ResamplingScheme(IntEnum):
    """The two ways to make data that have no effect."""

    SIGN_FLIPS = 0
    PERMUTATIONS = 1


@dataclass(frozen=True)
class Problem:
    """What is tested in `values` (elements, rows), which are NaN where absent.

    `design` is (rows, columns) and `contrast` (tested, columns). Rows with one label in `blocks`
    are not independent. The effect is compared with `null`, and the statistic never takes the rows'
    spread to be under `least_spread`.
    """

    values: Array
    design: Array
    contrast: Array
    graph: Graph | None = None
    blocks: Array | None = None
    tail: str = "both"
    null: float = 0.0
    least_spread: float = 0.0


@dataclass(frozen=True)
class ResamplingOptions:
    """The number of resamples, their seed, and how the work is run.

    With `fits_tail`, a large map stops early once it is clear which of its elements are
    significant, and in any case after the share `most_share` of the resamples. How the work is run
    changes no result.
    """

    resamples: int = DEFAULT_RESAMPLES
    seed: int = 0
    runner: Runner = field(default_factory=Runner)
    scratch: Scratch = field(default_factory=Scratch)
    label: str = "Resampling"
    fits_tail: bool = True
    most_share: float = 1.0


def run_test(problem: Problem, resampling_options: ResamplingOptions) -> GroupTest:
    """Test a contrast of a linear model in every element, with family-wise error correction.

    An element is whatever is tested, such as a voxel, a fascicle or a tract. The residuals of the
    model without the tested term are resampled (Freedman and Lane 1983). One-sample tests and
    designs with blocks use sign flips. Other designs use both sign flips and permutations, and keep
    the larger p-value.

    Parameters
    ----------
    problem : Problem
        The values (elements, people), the design matrix (people, columns), the contrast
        (tested, columns), and any adjacency matrix for threshold-free cluster enhancement (TFCE).
    resampling_options : ResamplingOptions
        The number of resamples and their seed.

    Returns
    -------
    GroupTest
        Each element's effect, t or F statistic and p-values. The family-wise `pfwe` compares the
        element's statistic, after any TFCE, with the maximum over all elements in each resample.
        The uncorrected `p` is the larger of the parametric p-value and the fraction of resampled
        statistics, pooled over all elements, that are at least as extreme. It can therefore lie far
        below 1 / resamples, and yet stays valid for model weights near 0 or 1, which often tie.
    """
    fit = _Fitted.of(problem, resampling_options)
    pfwe = np.zeros(len(fit.z))
    reached = np.zeros(len(fit.z))
    if not len(fit.z):
        return fit.result(pfwe, reached)
    enhanced = fit.enhance(fit.z)
    levels = levels_of(fit.enhance.heights(fit.z) * (1 - 1e-4))  # values this close are ties
    count = resampling_options.resamples
    for scheme in fit.schemes:
        maxima, reaching = _resample(fit, scheme, count, enhanced, resampling_options)
        p = family_wise_p(enhanced, maxima)
        if p.min() > FAMILY_WISE_LEVEL and len(fit.z) > _LARGE_MAP:
            count = min(count, _ROUND)  # The next scheme can only raise the p-values further.
        elif len(maxima) < count:
            p = tail_fitted_p(enhanced, maxima, resampling_options.resamples)
        pfwe = np.maximum(pfwe, p)
        reached = np.maximum(reached, reaching[levels])
    return fit.result(pfwe, reached)


def parametric_test(problem: Problem) -> GroupTest:
    """Test a contrast in every element without resampling. The family-wise p-values are all 1."""
    fit = _Fitted.of(problem, ResamplingOptions())
    return fit.result(np.ones(len(fit.z)), np.zeros(len(fit.z)))


def resampled_heights(
    problem: Problem, resampling_options: ResamplingOptions
) -> tuple[Array, list[Array]]:
    """Compute each element's z-score on the tested side, for the data and for every resample.

    Return the data's deviates (elements,), and one array (resamples, elements) for each resampling
    scheme. All are kept in memory, so the table must be small.
    """
    fit = _Fitted.of(problem, resampling_options)

    def spread_out(z: Array) -> Array:
        heights = np.zeros((*z.shape[:-1], len(fit.active)), np.float32)
        heights[..., fit.active] = fit.enhance.heights(z)
        return heights

    by_scheme = []
    for scheme in fit.schemes:
        firsts = range(0, resampling_options.resamples, _BATCH)
        batches = [
            fit.resampled(scheme, first, resampling_options.resamples, resampling_options)[0]
            for first in firsts
        ]
        by_scheme.append(spread_out(np.vstack(batches)))
    return spread_out(fit.z), by_scheme


def resampled_maxima(problem: Problem, sets: Array, options: ResamplingOptions) -> list[Array]:
    """Find the largest z-score within each set of elements, for every permutation and sign flip.

    Parameters
    ----------
    problem : Problem
        The values and the design.
    sets : ndarray of bool, shape (sets, elements)
        The members of each set.
    options : ResamplingOptions
        The number of resamples and their seed.

    Returns
    -------
    list of ndarray, shape (resamples, sets)
        For each scheme, normal deviates on a side that is tested.
    """
    fit = _Fitted.of(problem, options)
    members = [np.flatnonzero(each[fit.active]) for each in sets]

    def run_batch(scheme: ResamplingScheme, first: int) -> Array:
        heights = fit.enhance.heights(fit.resampled(scheme, first, options.resamples, options)[0])
        maxima = np.zeros((len(heights), len(members)))
        for column, own in enumerate(members):
            maxima[:, column] = heights[:, own].max(axis=1, initial=0)
        return maxima

    firsts = range(0, options.resamples, _BATCH)
    return [
        np.vstack(options.runner.each(partial(run_batch, scheme), firsts)) for scheme in fit.schemes
    ]


@dataclass(frozen=True)
class _Fitted:
    """The linear model's fit to the observed data, prepared for permutations and sign flips.

    `z` and `parts` hold the `active` elements: those that resampling can move.
    """

    problem: Problem
    model: LinearModel
    term: Array  # the tested columns, centred and orthonormal
    observed: GroupTest
    active: Array
    z: Array
    parts: list[Packed]
    enhance: Enhancer

    @classmethod
    def of(cls, problem: Problem, resampling_options: ResamplingOptions) -> "_Fitted":
        """Fit the linear model to the observed data, and prepare its residuals and TFCE for
        resampling.
        """
        blocks = problem.blocks
        contrast = problem.contrast * (-1 if problem.tail == "less" else 1)
        order = (
            np.arange(len(problem.design)) if blocks is None else np.argsort(blocks, kind="stable")
        )
        starts = None if blocks is None else np.unique(blocks[order], return_index=True)[1]
        model = LinearModel.of(problem.design[order], contrast, starts)
        columns = problem.design[order] @ np.linalg.pinv(problem.contrast)
        observed, root, active, parts = _observe(
            problem, order, problem.null * columns[:, 0], model, resampling_options
        )
        z = nearly_normal(root[active], observed.freedom[active], model.tested)
        enhance = Enhancer.on(
            problem.graph, np.flatnonzero(active), problem.tail == "both" and model.tested == 1
        )
        return cls(
            problem,
            model,
            span(columns - columns.mean(axis=0)),
            observed,
            active,
            z,
            parts,
            enhance,
        )

    @property
    def schemes(self) -> list[ResamplingScheme]:
        """The valid ways to resample. A mean or a change has nothing to permute, and people in
        blocks cannot change places.
        """
        has_blocks = len(self.model.starts) < len(self.model.basis)
        if has_blocks or not _has_free_mean(self.model):
            return [ResamplingScheme.SIGN_FLIPS]
        return [ResamplingScheme.SIGN_FLIPS, ResamplingScheme.PERMUTATIONS]

    def resampled(
        self,
        scheme: ResamplingScheme,
        first: int,
        count: int,
        resampling_options: ResamplingOptions,
    ) -> tuple[Array, Array]:
        """Compute the z maps (resamples, elements) of one batch of permutations or sign flips.

        The batch starts at resample `first` of `count`. Also return which resamples merely
        reproduce the data.
        """
        rng = np.random.default_rng([resampling_options.seed, scheme.value, first])
        orders, signs, repeats_data = _draw(self, scheme, min(_BATCH, count - first), rng)
        return refit(self.parts, self.model, orders, signs), repeats_data

    def result(self, pfwe: Array, reached: Array) -> GroupTest:
        """Assemble a test's final effects, z-scores and p-values after resampling.

        `reached` is the share of resampled statistics that are as extreme as each element's. The
        uncorrected p is the larger of that and the parametric one.
        """
        test = self.observed
        q = self.model.tested
        two_sided = self.enhance.two_sided
        side = test.statistic
        if q > 1:
            above = special.fdtrc(q, test.freedom, test.statistic)
            tail = np.minimum(above, 1 - above)
            side = 0.5 - above
        else:
            tail = student_tail(test.statistic, test.freedom)
        pooled = reached / 2 if two_sided else np.where(self.z > 0, np.minimum(reached, 0.5), 0)
        tail[self.active] = np.maximum(tail[self.active], pooled)
        p, z = p_and_z(tail, side, test.tested, two_sided)
        test.pfwe[self.active] = pfwe
        sign = -1 if self.problem.tail == "less" else 1
        effect = ((sign * test.effect + self.problem.null).T * test.tested).T
        return replace(
            test,
            effect=effect,
            z=sign * z * (test.statistic != 0),
            p=p,
            statistic=sign * test.statistic,
        )


def _has_free_mean(model: LinearModel) -> bool:
    """Return whether the untested columns of a design include an intercept.

    Only then can people be permuted.
    """
    others = model.basis[:, model.tested :]
    return bool(np.square(others.sum(axis=0)).sum() > (1 - 1e-9) * len(others))


def _observe(
    problem: Problem,
    order: Array,
    expected: Array,
    model: LinearModel,
    resampling_options: ResamplingOptions,
) -> tuple[GroupTest, Array, Array, list[Packed]]:
    """Fit the linear model to the observed data, a chunk of voxels or tracts at a time.

    `order` sorts the people by block, and `expected` is their value under the null hypothesis.
    Return the test without p-values, each element's statistic, the mask of the elements that need
    resampling, and their packed residuals.
    """
    values = problem.values
    count, q = len(values), model.tested
    size = WIDTH * max(_CHUNK_CELLS // (model.basis.size * q) // WIDTH, 2)
    buffer = resampling_options.scratch.empty(math.ceil(count / WIDTH), packed_size(model), WIDTH)
    one_sided_mean = problem.tail != "both" and not _has_free_mean(model)
    effect, variance = np.empty((2, count, q))
    root, freedom, spread = np.empty((3, count))
    tested, active = np.empty((2, count), bool)

    def fit_chunk(first: int) -> Packed | None:
        rows = slice(first, first + size)
        chunk = values[rows][:, order] - expected
        release(values)
        fit = regress(chunk, model, problem.least_spread)
        effect[rows] = fit.coefficients @ model.to_effects.T
        variance[rows] = np.einsum(
            "ki,eij,kj->ek", model.to_effects, fit.covariance, model.to_effects
        )
        root[rows] = fit.root
        freedom[rows] = fit.freedom
        spread[rows] = fit.spread
        tested[rows] = fit.tested
        active[rows] = fit.null_residuals.any(axis=1)
        if one_sided_mean:
            # Most of a brain has weights far below the null. Flipped, they would form one huge
            # cluster that hides all else.
            active[rows] &= (chunk * model.basis[:, 0] > 0).any(axis=1)
        chosen = np.flatnonzero(active[rows])
        if not len(chosen):
            return None
        return pack(fit, np.isfinite(chunk), chosen, buffer[first // WIDTH :])

    parts = [
        part for part in resampling_options.runner.each(fit_chunk, range(0, count, size)) if part
    ]
    test = GroupTest(
        effect=effect[:, 0] if q == 1 else effect,
        variance=variance[:, 0] if q == 1 else variance,
        z=np.zeros(count),
        p=np.ones(count),
        tested=tested,
        statistic=root if q == 1 else np.square(root) * freedom / (freedom + q - 1) / q,
        freedom=freedom,
        spread=spread,
        pfwe=np.ones(count),
    )
    return test, root, active, parts


def _draw(
    fit: _Fitted, scheme: ResamplingScheme, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw `count` permutations or sign flips of the people, as orders and signs
    (resamples, people).

    Also mark the resamples that only repeat or negate the tested term. Blocks flip as a whole.
    """
    rows = len(fit.model.basis)
    starts = fit.model.starts
    in_place = np.tile(np.arange(rows), (count, 1))
    if scheme is ResamplingScheme.PERMUTATIONS:
        orders = rng.permuted(in_place, axis=1)
        kept = np.square(fit.term[orders].mT @ fit.term).sum(axis=(1, 2))
        return orders, np.ones_like(orders), kept > fit.term.shape[1] - 1e-9
    signs = np.repeat(
        rng.choice([-1, 1], (count, len(starts))), np.diff(starts, append=rows), axis=1
    )
    total = signs.sum(axis=1)
    return in_place, signs, (np.abs(total) if fit.problem.tail == "both" else total) == rows


def _resample(
    fit: _Fitted,
    scheme: ResamplingScheme,
    count: int,
    enhanced: Array,
    resampling_options: ResamplingOptions,
) -> tuple[Array, Array]:
    """Run the permutations or sign flips of a map, and return their null distributions.

    These are each resample's largest TFCE, and for each level of z the share of resampled elements
    that reach it. Resamples that are the data themselves are left out of that share, as they would
    cap z in a small cohort. A large map stops once more resamples would hardly change which of its
    own `enhanced` values are significant.
    """

    def run_batch(first: int) -> tuple[Array, Array]:
        counts = np.zeros(LEVELS, np.int64)
        maps, repeats_data = fit.resampled(scheme, first, count, resampling_options)
        return fit.enhance.maxima(maps, ~repeats_data, counts), counts

    def is_settled(maxima: Array) -> bool:
        """Return whether more resamples would hardly change what is significant in a large map."""
        if len(fit.z) <= _LARGE_MAP or len(maxima) % _ROUND:
            return False
        if has_nothing_significant(enhanced, maxima):
            return True
        fewest = max(_SHARE_BEFORE_FIT * count, _FEWEST_BEFORE_FIT)
        may_fit = resampling_options.fits_tail and len(maxima) >= fewest
        has_had_its_share = len(maxima) >= resampling_options.most_share * count
        return may_fit and (has_had_its_share or has_clear_boundary(enhanced, maxima))

    maxima = np.empty(0)
    total = np.zeros(LEVELS, np.int64)
    runner = resampling_options.runner
    # More threads look ahead by whole rounds, and what lies beyond the stop is dropped.
    step = _ROUND * math.ceil(runner.threads * _BATCH / _ROUND)
    label = f"{resampling_options.label} ({scheme.name.lower().replace('_', ' ')})"
    with runner.progress(label, count) as advance:
        for start in range(0, count, step):
            firsts = range(start, min(start + step, count), _BATCH)
            for largest, counts in runner.each(run_batch, firsts):
                maxima = np.append(maxima, largest)
                total += counts
                if is_settled(maxima):
                    advance(count - start)
                    return maxima, _share_reaching(total)
            advance(len(maxima) - start)
    return maxima, _share_reaching(total)


def _share_reaching(counts: Array) -> Array:
    """Turn a histogram of resampled z-scores into the share that reaches or exceeds each level."""
    return np.asarray(np.cumsum(counts[::-1])[::-1] / max(counts.sum(), 1))
