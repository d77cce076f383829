"""Test one design on a table of elements by people, with p-values that resampling keeps honest.

The residuals of the model without the tested term are resampled, and the whole model is fitted again (Freedman and
Lane). Flipping their signs, a wild bootstrap, is right for any variances if errors are symmetric. Shuffling them is
right for any skew if variances are equal. A mean or a change has only the first. A contrast or a slope has both, and
keeps the larger p.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.inference.design import Design
from bids_mcm.inference.graph import Graph
from bids_mcm.inference.refitting import Blocks, in_blocks, refit
from bids_mcm.inference.regression import nearly_normal, orthonormal, regress
from bids_mcm.inference.testing import GroupTest, family_wise_p, p_and_z, student_tail
from bids_mcm.inference.tfce import LEVELS, Enhancer, levels_of
from bids_mcm.settings import DEFAULT_RESAMPLES

# Elements are fitted in chunks of about this many elements × people × columns. The runner has no say in that, as BLAS
# may round by the size of its matrices.
_CHUNK_CELLS = 2**19
_BATCH = 16  # resamples that share one pass through the table


@dataclass(frozen=True)
class _Observed:
    """The fit of the data as they are. `parts` holds the `active` elements: those that resampling can move."""

    tested: Array
    effect: Array
    variance: Array
    t: Array
    freedom: Array
    active: Array
    parts: list[Blocks]


@dataclass(frozen=True)
class _Draws:
    """Arrays of (resamples, people). A resample is `idle` if it leaves the tested term as it is, or only turns it."""

    orders: Array
    signs: Array
    idle: Array


def design_test(
    values: Array,
    design: Design,
    graph: Graph,
    runner: Runner,
    *,
    null: float = 0.0,
    resamples: int = DEFAULT_RESAMPLES,
    seed: int = 0,
    least_spread: float = 0.0,
    label: str = "Resampling",
) -> GroupTest:
    """Test the design's first column against `null`. `values` is (elements, design.participants), NaN if absent.

    t never takes the people's spread to be below `least_spread`. `pfwe` ranks each element's TFCE among the
    resamples' largest. `p` is Student's, or, if that is larger, the share of all resampled elements that reach the
    same statistic. So it goes far below 1 / `resamples`, and still knows how often saturated values agree by chance.
    """
    if values.shape != (graph.shape[0], len(design.matrix)):
        raise ValueError(f"{values.shape} values do not fit {graph.shape[0]} elements and {len(design.matrix)} people.")
    if not len(values):
        return GroupTest.of_nothing(0)
    basis, length = orthonormal(design.matrix)
    observed = _observe(values, null * design.matrix[:, 0], basis, design.two_sided, least_spread, runner)
    tail, pfwe = student_tail(observed.t, observed.freedom), np.ones(len(values))
    if len(active := np.flatnonzero(observed.active)):
        enhance = Enhancer.on(graph, active, design.two_sided)
        z = nearly_normal(observed.t[active], observed.freedom[active])
        enhanced, pfwe[active] = enhance(z), 0
        levels = levels_of(enhance.heights(z) * (1 - 1e-4))  # rounding must not part equal statistics
        for name, draws in _schemes(design, resamples, seed):
            maxima, reaching = _resample(observed, basis, draws, enhance, runner, f"{label} ({name})")
            pfwe[active] = np.maximum(pfwe[active], family_wise_p(enhanced, maxima))
            pooled = reaching[levels] / 2 if design.two_sided else np.where(z > 0, np.minimum(reaching[levels], 0.5), 0)
            tail[active] = np.maximum(tail[active], pooled)
    p, z = p_and_z(tail, observed.t, observed.tested, design.two_sided)
    effect = (observed.effect / length + null) * observed.tested
    return GroupTest(effect, observed.variance / length**2, z, p, observed.tested, observed.t, pfwe)


def _observe(
    values: Array, expected: Array, basis: Array, two_sided: bool, least_spread: float, runner: Runner
) -> _Observed:
    size = max(_CHUNK_CELLS // basis.size, 64)

    def fit_chunk(first: int) -> tuple[tuple[Array, ...], list[Blocks]]:
        chunk = values[first : first + size] - expected
        fit = regress(chunk, basis, least_spread)
        # Most of a brain has weights far below the null. Flipped, they would form one huge cluster that hides all else.
        active = np.asarray(fit.null_residuals.any(axis=1) & (two_sided | (chunk > 0).any(axis=1)))
        chosen = np.flatnonzero(active)
        parts = [in_blocks(fit, np.isfinite(chunk), chosen)] if len(chosen) else []
        return (fit.tested, fit.effect, fit.variance, fit.t, fit.freedom, active), parts

    maps, parts = zip(*runner.each(fit_chunk, range(0, len(values), size)), strict=True)
    tested, effect, variance, t, freedom, active = map(np.concatenate, zip(*maps, strict=True))
    return _Observed(tested, effect, variance, t, freedom, active, [part for some in parts for part in some])


def _schemes(design: Design, resamples: int, seed: int) -> Iterator[tuple[str, _Draws]]:
    rng, people = np.random.default_rng(seed), len(design.matrix)
    in_place = np.tile(np.arange(people), (resamples, 1))
    signs = rng.choice([-1, 1], in_place.shape)
    total = np.abs(signs.sum(axis=1)) if design.two_sided else signs.sum(axis=1)
    yield "sign flips", _Draws(in_place, signs, total == people)
    if design.column:
        orders, term = rng.permuted(in_place, axis=1), design.matrix[:, 0] - design.matrix[:, 0].mean()
        yield (
            "permutations",
            _Draws(orders, np.ones_like(signs), np.abs(term[orders] @ term) > (1 - 1e-9) * term @ term),
        )


def _resample(
    observed: _Observed, basis: Array, draws: _Draws, enhance: Enhancer, runner: Runner, label: str
) -> tuple[Array, Array]:
    """Each resample's largest TFCE, and for each level of z the share of resampled elements that reach it.

    Idle resamples are left out of that share. They are the data themselves, and would cap z in a small cohort.
    """
    freedom = observed.freedom[observed.active].astype(np.float32)
    maxima, counts, lock = np.empty(len(draws.idle)), np.zeros(LEVELS, np.int64), threading.Lock()

    def run_batch(first: int) -> None:
        rows = slice(first, first + _BATCH)
        maps = refit(observed.parts, basis, draws.orders[rows], draws.signs[rows])
        for resample, t in enumerate(maps, first):
            z = nearly_normal(t, freedom)
            maxima[resample] = enhance(z).max()
            found = np.bincount(levels_of(enhance.heights(z)))
            with lock:
                counts[: len(found)] += 0 if draws.idle[resample] else found
                advance(1)

    with runner.progress(label, len(maxima)) as advance:
        runner.each(run_batch, range(0, len(maxima), _BATCH))
    return maxima, np.cumsum(counts[::-1])[::-1] / max(counts.sum(), 1)
