"""Explain what changed in a bundle, from the stored signal of a design's runs."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_mcm.cohort.explanation import EXPLANATIONS, Signature, verdict, weigh_explanations
from bids_mcm.cohort.kernel import Kernel, are_nearby
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.conclusion import Explanation
from bids_mcm.stats.findings.elements import Anatomy
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class Signals:
    """The runs' signals along the cohort's fascicles.

    `shell` gives a run's mean signal by voxel and its orders 2 and 4 by fascicle, at one of its
    `b_values`.
    """

    anatomy: Anatomy
    kernel: Kernel
    b_values: Mapping[str, Sequence[int]]
    shell: Callable[[str, int], tuple[Array, Array]]

    def explain(self, design: Design, weights: Array, effect: float) -> Explanation | None:
        """Weigh the explanations of a change `effect` in the fraction of the bundle with these
        `weights` (fascicles,).

        The shells are those of the commonest protocol. People who have no shell near one of them
        take no part. An F-test has no one change to explain.
        """
        if design.tested > 1:
            return None
        people = design.people.values()
        protocols = Counter(tuple(self.b_values[run]) for each in people for run in each.runs)
        shells = protocols.most_common(1)[0][0]
        by_slot = np.zeros(self.anatomy.fractions.shape)
        by_slot[self.anatomy.present] = weights
        signature = Signature.of(by_slot, self.anatomy.directions, self.anatomy.fractions)

        def numbers(run: str) -> Array:
            return np.concatenate([self._numbers(signature, run, b) for b in shells])

        combined = np.array([person.combine(numbers) for person in people])
        changes, starts = combined.reshape(len(people), 2, len(shells), -1).swapaxes(0, 1)
        level = known_mean(starts[design.baseline_rows])
        found = weigh_explanations(changes, level, shells, design.matrix, signature.is_crossed)
        if found is None:
            found = np.full(len(EXPLANATIONS), 1 / len(EXPLANATIONS))
        # Across people, a slope says neither that fibres were lost nor that they were gained.
        has_direction = bool(design.groups) or not design.term
        return Explanation(
            verdict(found, effect if has_direction else None),
            dict(zip(EXPLANATIONS, found.tolist(), strict=True)),
        )

    @cached_property
    def _fascicle_in_slot(self) -> Array:
        """The number of the fascicle in each slot (voxels, L), or -1 if the slot is empty."""
        present = self.anatomy.present
        return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)

    def _numbers(self, signature: Signature, run: str, wanted: int) -> Array:
        """The signature's five numbers, from the run's shell that is nearest to the `wanted` b."""
        b = min(self.b_values[run], key=lambda own: abs(own - wanted))
        if not are_nearby(b, wanted):
            return np.full(5, np.nan)
        levels, by_fascicle = self.shell(run, b)
        fascicles = self._fascicle_in_slot[signature.voxels]
        orders = np.where(fascicles[..., None] >= 0, by_fascicle[fascicles], 0).astype(np.float32)
        numbers = signature(levels[signature.voxels], orders, self.kernel.at(b))
        numbers[-1] = np.abs(numbers[-1]) ** (wanted / b)  # as if the decay were exponential
        return numbers
