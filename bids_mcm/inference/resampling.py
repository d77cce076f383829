"""The one test: a contrast of a linear model in each row of a table, with p-values that resampling
keeps honest.

The residuals of the model without the tested term are resampled, and the whole model is fitted
again (Freedman and Lane 1983). Flipping their signs, a wild bootstrap, is right for any variances
if errors are symmetric. Shuffling them is right for any skew if variances are equal. A mean or a
change has only the first, and so have blocks, which flip whole. Other terms have both, and keep the
larger p.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from bids_mcm.base.settings import DEFAULT_RESAMPLES
from bids_mcm.compute.runner import Runner
from bids_mcm.compute.scratch import Scratch, release
from bids_mcm.core.lanes import WIDTH
from bids_mcm.core.mixture import Array
from bids_mcm.inference.graph import Graph
from bids_mcm.inference.refitting import Packed, pack, packed_size, refit
from bids_mcm.inference.regression import LinearModel, nearly_normal, regress, span
from bids_mcm.inference.testing import (
    FAMILY_WISE_LEVEL,
    GroupTest,
    family_wise_p,
    joined,
    p_and_z,
    student_tail,
)
from bids_mcm.inference.tfce import LEVELS, Enhancer, levels_of

# Elements are fitted in chunks of about this many elements × rows × columns. The runner has no say
# in that, as BLAS may round by the size of its matrices.
_CHUNK_CELLS = 2**19
_BATCH = 16  # resamples that share one pass through the table
_ROUND = 64  # resamples between two looks at whether to stop
_LARGE_MAP = 5000  # elements


@dataclass(frozen=True)
class Question:
    """What is asked of `values` (elements, rows), which are NaN where absent.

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
class Effort:
    """Only `resamples` and `seed` change a result."""

    resamples: int = DEFAULT_RESAMPLES
    seed: int = 0
    runner: Runner = field(default_factory=Runner)
    scratch: Scratch = field(default_factory=Scratch)
    label: str = "Resampling"


def run_test(questions: Sequence[Question], effort: Effort) -> GroupTest:
    """Test the elements of one or more questions about the same rows, in turn, as one family.

    `pfwe` ranks each element's TFCE among the resamples' largest. `p` is the parametric one, or, if
    that is larger, the share of all resampled elements that reach the same statistic. So it goes
    far below 1 / resamples, and still knows how often saturated values agree by chance.
    """
    fits = [_Fitted.of(question, effort) for question in questions]
    enhanced = np.concatenate([fit.enhance(fit.z) for fit in fits])
    heights = np.concatenate([fit.enhance.heights(fit.z) for fit in fits])
    pfwe = np.zeros(len(enhanced))
    reached = np.zeros(len(enhanced))
    most = effort.resamples
    for shuffled in [False, True][: 1 + fits[0].can_shuffle] if len(enhanced) else ():
        maxima, reaching = _resample(fits, shuffled, most, enhanced.max(), effort)
        pfwe = np.maximum(pfwe, family_wise_p(enhanced, maxima))
        # Rounding must not part equals.
        reached = np.maximum(reached, reaching[levels_of(heights * (1 - 1e-4))])
        # The larger p is kept, and this one is large already.
        most = most if len(maxima) == most else _ROUND
    cuts = np.cumsum([len(fit.z) for fit in fits])[:-1]
    return joined(list(map(_Fitted.result, fits, np.split(pfwe, cuts), np.split(reached, cuts))))


@dataclass(frozen=True)
class _Fitted:
    """The fit of the data as they are.

    `z` and `parts` hold the `active` elements: those that resampling can move.
    """

    question: Question
    model: LinearModel
    term: Array  # the tested columns, centred and orthonormal
    observed: GroupTest
    active: Array
    z: Array
    parts: list[Packed]
    enhance: Enhancer

    @classmethod
    def of(cls, question: Question, effort: Effort) -> "_Fitted":
        blocks = question.blocks
        contrast = question.contrast * (-1 if question.tail == "less" else 1)
        order = (
            np.arange(len(question.design)) if blocks is None else np.argsort(blocks, kind="stable")
        )
        starts = None if blocks is None else np.unique(blocks[order], return_index=True)[1]
        model = LinearModel.of(question.design[order], contrast, starts)
        columns = question.design[order] @ np.linalg.pinv(question.contrast)
        observed, root, active, parts = _observe(
            question, order, question.null * columns[:, 0], model, effort
        )
        z = nearly_normal(root[active], observed.freedom[active], model.tested)
        enhance = Enhancer.on(
            question.graph, np.flatnonzero(active), question.tail == "both" and model.tested == 1
        )
        return cls(
            question,
            model,
            span(columns - columns.mean(axis=0)),
            observed,
            active,
            z,
            parts,
            enhance,
        )

    @property
    def can_shuffle(self) -> bool:
        return _has_free_mean(self.model) and len(self.model.starts) == len(self.model.basis)

    def result(self, pfwe: Array, reached: Array) -> GroupTest:
        """`reached` is the share of resampled elements that lie as far out as each active one."""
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
        sign = -1 if self.question.tail == "less" else 1
        effect = ((sign * test.effect + self.question.null).T * test.tested).T
        return replace(
            test,
            effect=effect,
            z=sign * z * (test.statistic != 0),
            p=p,
            statistic=sign * test.statistic,
        )


def _has_free_mean(model: LinearModel) -> bool:
    others = model.basis[:, model.tested :]
    return bool(np.square(others.sum(axis=0)).sum() > (1 - 1e-9) * len(others))


def _observe(
    question: Question, order: Array, expected: Array, model: LinearModel, effort: Effort
) -> tuple[GroupTest, Array, Array, list[Packed]]:
    """The parametric part of the result, each element's root, which are active, and those packed
    for resampling.
    """
    values = question.values
    q = model.tested
    size = WIDTH * max(_CHUNK_CELLS // (model.basis.size * q) // WIDTH, 2)
    room = effort.scratch.empty(-(-len(values) // WIDTH), packed_size(model), WIDTH)
    one_sided_mean = question.tail != "both" and not _has_free_mean(model)

    def fit_chunk(first: int) -> tuple[tuple[Array, ...], list[Packed]]:
        chunk = values[first : first + size][:, order] - expected
        release(values)
        fit = regress(chunk, model, question.least_spread)
        active = np.ones(len(chunk), bool)
        # Most of a brain has weights far below the null. Flipped, they would form one huge cluster
        # that hides all else.
        if one_sided_mean:
            active = (chunk * model.basis[:, 0] > 0).any(axis=1)
        chosen = np.flatnonzero(active := active & fit.null_residuals.any(axis=1))
        parts = (
            [pack(fit, np.isfinite(chunk), chosen, room[first // WIDTH :])] if len(chosen) else []
        )
        variance = np.einsum("ki,eij,kj->ek", model.to_effects, fit.covariance, model.to_effects)
        effect = fit.coefficients @ model.to_effects.T
        return (effect, variance, fit.tested, fit.root, fit.freedom, fit.spread, active), parts

    maps, parts = zip(
        *effort.runner.each(fit_chunk, range(0, max(len(values), 1), size)), strict=True
    )
    effect, variance, tested, root, freedom, spread, active = map(
        np.concatenate, zip(*maps, strict=True)
    )
    statistic = np.square(root) * freedom / (freedom + q - 1) / q
    if q == 1:
        effect = effect[:, 0]
        variance = variance[:, 0]
        statistic = root
    ones = np.ones(len(root))
    test = GroupTest(
        effect, variance, 0 * ones, ones, tested, statistic, freedom, spread, ones.copy()
    )
    return test, root, active, [part for some in parts for part in some]


def _draw(
    fit: _Fitted, shuffled: bool, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Orders and signs, both (resamples, rows); and which resamples leave the term as it is, or
    only turn it.
    """
    rows = len(fit.model.basis)
    starts = fit.model.starts
    in_place = np.tile(np.arange(rows), (count, 1))
    if shuffled:
        orders = rng.permuted(in_place, axis=1)
        kept = np.square(fit.term[orders].mT @ fit.term).sum(axis=(1, 2))
        return orders, np.ones_like(orders), kept > fit.term.shape[1] - 1e-9
    signs = np.repeat(
        rng.choice([-1, 1], (count, len(starts))), np.diff(starts, append=rows), axis=1
    )
    total = signs.sum(axis=1)
    return in_place, signs, (np.abs(total) if fit.question.tail == "both" else total) == rows


def _resample(
    fits: Sequence[_Fitted], shuffled: bool, most: int, best: float, effort: Effort
) -> tuple[Array, Array]:
    """Each resample's largest TFCE, and for each level of z the share of resampled elements that
    reach it.

    Resamples that are the data themselves are left out of that share, as they would cap z in a
    small cohort. A large map stops once so many resamples have passed its `best` TFCE that nothing
    can be significant (Besag and Clifford).
    """
    freedoms = [fit.observed.freedom[fit.active].astype(np.float32) for fit in fits]

    def run_batch(first: int) -> tuple[Array, Array]:
        rng = np.random.default_rng([effort.seed, shuffled, first])
        orders, signs, idle = _draw(fits[0], shuffled, min(_BATCH, most - first), rng)
        largest = np.zeros(len(orders))
        counts = np.zeros(LEVELS, np.int64)
        for fit, freedom in zip(fits, freedoms, strict=True):
            for n, root in enumerate(
                refit(fit.parts, fit.model, orders, signs) if fit.parts else ()
            ):
                z = nearly_normal(root, freedom, fit.model.tested)
                largest[n] = max(largest[n], fit.enhance(z, None if idle[n] else counts).max())
        return largest, counts

    may_stop = sum(map(len, freedoms)) > _LARGE_MAP
    enough = FAMILY_WISE_LEVEL * (effort.resamples + 1) + 10
    maxima = np.empty(0)
    total = np.zeros(LEVELS, np.int64)
    runner = effort.runner
    step = _ROUND * -(-runner.threads * _BATCH // _ROUND)
    with runner.progress(
        f"{effort.label} ({'permutations' if shuffled else 'sign flips'})", most
    ) as advance:
        while len(maxima) < most:
            done = len(maxima)
            # More threads look ahead by whole rounds, and what lies beyond the stop is dropped.
            for largest, counts in runner.each(
                run_batch, range(done, min(done + step, most), _BATCH)
            ):
                maxima = np.append(maxima, largest)
                total = total + counts
                if may_stop and len(maxima) % _ROUND == 0 and (maxima >= best).sum() >= enough:
                    advance(most - done)
                    return maxima, _share_reaching(total)
            advance(len(maxima) - done)
    return maxima, _share_reaching(total)


def _share_reaching(counts: Array) -> Array:
    return np.asarray(np.cumsum(counts[::-1])[::-1] / max(counts.sum(), 1))
