"""Designs of all kinds, and studies of a block of smooth noise with or without an effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, special

from bids_mcm.stats.design.columns import Cells
from bids_mcm.stats.design.matrix import Design, Request, build_design
from bids_mcm.stats.design.variables import RunFacts, Variables
from bids_mcm.stats.inference.graph import voxel_graph
from bids_mcm.stats.inference.resampling import Problem, ResamplingOptions, run_test
from bids_mcm.stats.inference.single_case import single_cases
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import WEIGHT_SPREAD

SHAPE = (12, 12, 10)
RESAMPLES = 199
LEVEL = 0.05


@dataclass(frozen=True)
class Plan:
    """By person: the spread of the errors, what covariates add everywhere, and the effect where one
    is planted.
    """

    design: Design
    spread: np.ndarray
    nuisance: np.ndarray
    effect: np.ndarray
    kinship: float = 0.0  # the correlation within a block


def variables_of(sessions=("",), **columns) -> Variables:
    """People named 0, 1, ... with one run in each session.

    A cell is a value, or a tuple of one for each session.
    """
    people = range(len(next(iter(columns.values()))))
    runs = {
        (n, k): RunFacts(f"{n}{session}", str(n), session)
        for n in people
        for k, session in enumerate(sessions)
    }

    def texts(cells) -> dict[str, str]:
        known = {
            run.name: cells[n][k] if isinstance(cells[n], tuple) else cells[n]
            for (n, k), run in runs.items()
        }
        return {run: str(cell) for run, cell in known.items() if cell is not None}

    return Variables(
        list(runs.values()),
        {name: Cells(name, "a table", texts(cells)) for name, cells in columns.items()},
    )


def design_of(
    term: str | None,
    covariates=(),
    change=None,
    single_case=False,
    blocks=None,
    tail="both",
    **columns,
) -> Design:
    request = Request(
        term, tuple(covariates), change and "-".join(change), blocks, tail, single_case
    )
    return build_design(request, variables_of(change or ("",), **columns))


def design_test(
    values, design: Design, graph, runner: Runner, null=0.0, least_spread=0.0, **resampling_options
) -> GroupTest:
    """As the command tests a map."""
    tail = "greater" if design.is_mean else design.request.tail
    question = Problem(
        values, design.matrix, design.contrast, graph, design.blocks, tail, null, least_spread
    )
    return run_test(question, ResamplingOptions(runner=runner, **resampling_options))


def groups(
    first: int, second: int, spreads=(1.0, 1.0), size: float = 2.0
) -> Callable[[np.random.Generator], Plan]:
    sizes = [first, second]
    design = design_of("group:a-b", group=np.repeat(["a", "b"], sizes))
    return lambda rng: Plan(
        design, np.repeat(spreads, sizes), np.zeros(sum(sizes)), np.repeat([size, 0], sizes)
    )


def slope(rng: np.random.Generator, own_effect: float = 1.0) -> Plan:
    """The covariate correlates with age at 0.6, and has an effect of its own."""
    age = rng.uniform(-1, 1, 30) * np.sqrt(3)
    score = 0.6 * age + 0.8 * rng.normal(size=30)
    return Plan(
        design_of("age", ["score"], age=age.round(6), score=score.round(6)),
        np.ones(30),
        own_effect * score,
        age,
    )


def paired(rng: np.random.Generator) -> Plan:
    design = design_of(None, change=("post", "pre"), person=range(12))
    return Plan(design, rng.uniform(0.7, 1.3, 12), np.zeros(12), np.full(12, 2.0))


def mean(rng: np.random.Generator) -> Plan:
    return Plan(design_of(None, person=range(12)), np.ones(12), np.zeros(12), np.full(12, 1.5))


def three_groups(sizes=(10, 10, 10), spreads=(1, 1, 1)) -> Callable[[np.random.Generator], Plan]:
    design = design_of("site", site=np.repeat(["a", "b", "c"], sizes))
    return lambda rng: Plan(
        design, np.repeat(spreads, sizes), np.zeros(sum(sizes)), np.repeat([2.5, 0, 0], sizes)
    )


def interaction(rng: np.random.Generator) -> Plan:
    """12 against 24. Both factors have effects of their own, and the smaller group varies more."""
    age = rng.uniform(-1, 1, 36) * np.sqrt(3)
    first = np.arange(36) < 12
    design = design_of("group:a-b*age", group=np.where(first, "a", "b"), age=age.round(6))
    return Plan(design, 0.8 + 0.4 * first, age + first, 2.5 * age * first)


def square(rng: np.random.Generator) -> Plan:
    age = rng.uniform(-1, 1, 30) * np.sqrt(3)
    return Plan(design_of("age^2", age=age.round(6)), np.ones(30), 2 * age, 1.2 * age**2)


def one_sided(rng: np.random.Generator) -> Plan:
    return replace(
        groups(10, 16, (1.2, 0.8), -2.0)(rng),
        design=design_of("group:a-b", tail="less", group="a" * 10 + "b" * 16),
    )


def families(sizes: list[int], discordant: bool) -> Callable[[np.random.Generator], Plan]:
    """Members correlate at 0.7. The groups part each family, or else whole families."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    first = (np.arange(len(family)) if discordant else family) % 2 == 0
    design = design_of("group:a-b", blocks="family", group=np.where(first, "a", "b"), family=family)
    return lambda rng: Plan(
        design,
        np.ones(len(family)),
        np.zeros(len(family)),
        (1.3 if discordant else 2.0) * first,
        0.7,
    )


def dropouts(rng: np.random.Generator) -> Plan:
    """Slopes over up to four uneven visits.

    Patients miss half of the later ones, and controls a tenth.
    """
    first = np.arange(30) < 15
    years = np.cumsum(rng.uniform(0.6, 1.6, (30, 4)), axis=1).round(2)
    came = rng.random((30, 4)) > np.outer(np.where(first, 0.5, 0.1), [0, 1, 1, 1])
    cells = [tuple(np.where(each, times, None)) for each, times in zip(came, years, strict=True)]
    design = build_design(
        Request("group:a-b", change="years"),
        variables_of("1234", group=np.where(first, "a", "b"), years=cells),
    )
    spread = np.array(
        [1 / (np.std(each.times) * len(each.times) ** 0.5) for each in design.people.values()]
    )
    return Plan(design, spread, np.ones(len(spread)), 2.0 * design.matrix[:, 0])


FURTHER_PLANS = {
    "F-test of 10, 10 and 10": three_groups(),
    "F-test of 8, 12 and 24, the 8 with twice the spread": three_groups((8, 12, 24), (1.4, 1, 0.7)),
    "Interaction of group and age, 12 against 24": interaction,
    "Square of age in 30": square,
    "One-sided, 10 against 16 with unequal spreads": one_sided,
    "12 discordant twin pairs": families([2] * 12, discordant=True),
    "24 families of 1 to 3, each within one group": families([1, 2, 3] * 8, discordant=False),
    "Slopes of 15 against 15, with dropout": dropouts,
}
PLANS = {
    "12 against 12": groups(12, 12),
    "8 against 32, the 8 with 3 times the spread": groups(8, 32, (1.5, 0.5), 2.5),
    "8 against 32, the 32 with 3 times the spread": groups(8, 32, (0.5, 1.5)),
    "Slope in 30, with a correlated covariate": slope,
    "Paired change in 12": paired,
}
# Saturation turns a difference of spreads into one of means, and bends a covariate's effect. These
# have neither.
WEIGHT_PLANS = {
    "12 against 12": groups(12, 12, size=3),
    "8 against 32": groups(8, 32, size=3),
    "Slope in 30, with a correlated covariate": partial(slope, own_effect=0),
    "Paired change in 12": paired,
    "Mean of 12": mean,
}


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], maps: int) -> np.ndarray:
    """(voxels, maps) of unit variance, with a full width at half maximum of 2 voxels."""
    noise = ndimage.gaussian_filter(
        rng.normal(size=(*shape, maps)), (0.85, 0.85, 0.85, 0), mode="wrap"
    )
    return noise.reshape(-1, maps) / noise.std()


def planted_box(shape: tuple[int, ...]) -> np.ndarray:
    box = np.zeros(shape, bool)
    box[1:5, 1:5, 1:5] = True
    return box.ravel()


def saturate(hidden: np.ndarray) -> np.ndarray:
    return special.expit(10 * hidden).round(2)


def study(
    plan: Plan, seed: int, planted: bool, kind: str, shape=SHAPE, resamples: int = RESAMPLES
) -> GroupTest:
    """`kind` is normal; or gaps, where each person lacks patches of 15% of the voxels; or weights,
    or both of those.

    Weights are a steep function of a hidden value: exactly 0 or 1 in most people, and the same in
    all at most voxels.
    """
    rng = np.random.default_rng([seed, 3 + planted])
    people = len(plan.spread)
    box = planted_box(shape)
    baseline = np.where(box, -1.5, 4 * smooth_noise(rng, shape, 1)[:, 0] - 3)[:, None]
    null = 0.0
    # The hardest case: every voxel's mean is the null, near 1/4.
    if "weights" in kind and plan.design.is_mean:
        baseline = -0.7
        null = saturate(special.ndtri(np.arange(0.5, 10_000) / 10_000) + baseline).mean()

    def scan(effect: np.ndarray) -> np.ndarray:
        noise = smooth_noise(rng, shape, people)
        if plan.kinship:
            shared = smooth_noise(rng, shape, people)[:, plan.design.blocks]
            noise = np.sqrt(1 - plan.kinship) * noise + np.sqrt(plan.kinship) * shared
        values = plan.spread * noise + plan.nuisance + np.outer(box, effect)
        return saturate(values + baseline) if "weights" in kind else values

    values = scan(planted * plan.effect)
    if plan.design.change and plan.design.change.sessions:
        values = values - scan(0 * plan.effect)
    if "gaps" in kind:
        values[smooth_noise(rng, shape, people) > special.ndtri(0.85)] = np.nan
    floor = WEIGHT_SPREAD * ("weights" in kind)
    graph = voxel_graph(np.ones(shape, bool))
    options = {"null": null, "resamples": resamples, "seed": seed, "least_spread": floor}
    return design_test(values.astype(np.float32), plan.design, graph, Runner(), **options)


def rates(
    make_plan: Callable[[np.random.Generator], Plan], kind: str, studies: int, **sizes
) -> list[float]:
    """With no effect: any family-wise finding, any by FDR, and p ≤ 0.05.

    With one: the FDR, and both powers.
    """
    null = []
    real = []
    box = planted_box(sizes.get("shape", SHAPE))
    for seed in range(studies):
        plan = make_plan(np.random.default_rng([seed, 2]))
        test = study(plan, seed, False, kind, **sizes)
        null.append(
            [
                test.pfwe.min() <= LEVEL + 1e-9,
                test.q.min() <= LEVEL,
                np.mean(test.p[test.tested] <= LEVEL),
            ]
        )
        if seed % 2 == 0:
            test = study(plan, seed, True, kind, **sizes)
            found = test.q <= LEVEL
            false_share = found[~box].sum() / max(found.sum(), 1)
            real.append([false_share, np.mean(test.pfwe[box] <= LEVEL + 1e-9), found[box].mean()])
    return [*np.mean(null, axis=0), *np.mean(real, axis=0)]


def single_case_rates(tails: float, studies: int, shape=SHAPE) -> list[float]:
    """Against 20 controls, with errors from Student's distribution of `tails` degrees of freedom,
    at q = 0.05.

    The share of 20 further healthy people with any finding, uncalibrated and calibrated; the rate
    that leaving out the controls reports; and the power for 6 standard deviations in five cases,
    uncalibrated and calibrated.
    """
    design = design_of("group:a-b", single_case=True, group=["a"] * 25 + ["b"] * 20)
    box = planted_box(shape)
    graph = voxel_graph(np.ones(shape, bool))
    figures = []
    for seed in range(studies):
        values = special.stdtrit(
            tails, special.ndtr(smooth_noise(np.random.default_rng(seed), shape, 45))
        )
        values[box, :5] += 6 * values.std()
        learnt = single_cases(values.astype(np.float32), design.matrix, graph, Runner())
        versions = replace(learnt, inflation=1), learnt
        found = np.array([[each.test(case).q <= LEVEL for case in range(25)] for each in versions])
        alarms = found[:, 5:].any(axis=2).mean(axis=1)
        powers = found[:, :5, box].mean(axis=(1, 2))
        figures.append([*alarms, learnt.false_alarm_rate, *powers])
    return np.mean(figures, axis=0).tolist()
