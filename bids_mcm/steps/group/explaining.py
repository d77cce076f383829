"""Ask the stored signal of a comparison's runs what changed in some bundles."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bids_mcm.cohort.explanation import EXPLANATIONS, Signature, verdict, weigh_explanations
from bids_mcm.cohort.kernel import are_nearby
from bids_mcm.core.mixture import Array
from bids_mcm.design.people import known_mean
from bids_mcm.io.tables import Cell
from bids_mcm.steps.group.analysis import Comparison


def explain(
    comparison: Comparison, design: Array, bundles: Sequence[tuple[Array, float]]
) -> list[dict[str, Cell]]:
    """The cells of `EXPLANATION_COLUMNS` for each bundle, given as its weight for each fascicle and
    its effect.

    The shells are those of the commonest protocol. People who have no shell near one of them take
    no part.
    """
    values = comparison.values
    reference = comparison.values.reference
    if not bundles or comparison.design.tested > 1:
        return [{} for _ in bundles]
    shells = Counter(tuple(values.runs[run].b_values) for run in comparison.runs).most_common(1)[0][
        0
    ]
    signatures = []
    cohort = reference.fascicles
    for weights, _ in bundles:
        by_slot = np.zeros(cohort.vf.shape)
        by_slot[reference.present] = weights
        signatures.append(Signature.of(by_slot, cohort.directions, cohort.vf))

    def numbers(run: str) -> Array:
        found = np.full((len(bundles), len(shells), 5), np.nan)
        inside = values.inside(run)
        for n, wanted in enumerate(shells):
            b = min(values.runs[run].b_values, key=lambda own: abs(own - wanted))
            if are_nearby(b, wanted):
                levels, by_fascicle = values.stored(run, f"level{b}", f"orders{b}").values()
                levels = levels if inside is None else np.where(inside, levels, np.nan)
                orders = np.zeros((*cohort.vf.shape, 2))
                orders[reference.present] = by_fascicle
                terms = cohort.kernel.at(b)
                found[:, n] = [
                    each(levels[each.voxels], orders[each.voxels], terms) for each in signatures
                ]
                # As if the decay were exponential.
                found[:, n, -1] = np.abs(found[:, n, -1]) ** (wanted / b)
        return found.ravel()

    people = np.array([person.combine(numbers) for person in comparison.design.people.values()])
    changes, starts = people.reshape(len(people), 2, len(bundles), len(shells), 5).transpose(
        1, 2, 0, 3, 4
    )
    cells: list[dict[str, Cell]] = []
    for change, start, signature, (_, effect) in zip(
        changes, starts, signatures, bundles, strict=True
    ):
        level = known_mean(start[comparison.design.baseline_rows])
        found = weigh_explanations(change, level, shells, design, signature.is_crossed)
        weights = np.full(len(EXPLANATIONS), 1 / len(EXPLANATIONS)) if found is None else found
        named = {
            f"w_{name}": weight for name, weight in zip(EXPLANATIONS, weights.tolist(), strict=True)
        }
        cells.append({"explanation": verdict(weights, effect), **named})
    return cells
