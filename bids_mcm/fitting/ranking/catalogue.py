"""The 32 models that --rank-models compares. Their compartments share an axis and a diffusivity."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from bids_mcm.core.mixture import Mixture, Term
from bids_mcm.fitting.models.astro import astrocylinders, astrosticks
from bids_mcm.fitting.models.ball import ball
from bids_mcm.fitting.models.cylinder import cylinder
from bids_mcm.fitting.models.sphere import sphere
from bids_mcm.fitting.models.stick import stick
from bids_mcm.fitting.models.tensor import tensor
from bids_mcm.fitting.models.zeppelin import zeppelin
from bids_mcm.utils.arrays import Array

# The choices for a model's first, second and third compartment. Each comes with the name of the
# simpler compartment that it generalises.
PLACES: tuple[Mapping[str, tuple[Term, str]], ...] = (
    {
        "Ball": (Term(ball, ("axial",)), ""),
        "Zeppelin": (Term(zeppelin, ("axial", "radial"), 0), "Ball"),
        "Tensor": (Term(tensor, ("axial", "radial", "c", "s"), 0), "Zeppelin"),
    },
    {
        "Stick": (Term(stick, ("axial",), 0), ""),
        "Cylinder": (Term(cylinder, ("axial", "radius"), 0), "Stick"),
        "Zeppelin": (Term(zeppelin, ("axial", "second_radial"), 0), "Stick"),
    },
    {
        "Dot": (Term(ball, (0.0,)), ""),
        "Sphere": (Term(sphere, ("axial", "third_radius")), "Dot"),
        "Astrosticks": (Term(astrosticks, ("axial",)), ""),
        "Astrocylinders": (Term(astrocylinders, ("axial", "third_radius")), "Astrosticks"),
    },
)
# In µm²/ms and µm: the bounds, and then the span that starts are drawn from.
SCALARS = {
    "axial": (0.05, 3.5, 0.5, 3.0),
    "radial": (0.0, 3.5, 0.05, 1.5),
    "second_radial": (0.0, 3.5, 0.0, 0.3),
    "c": (-0.7, 0.7, -0.3, 0.3),
    "s": (-0.7, 0.7, -0.3, 0.3),
    "radius": (1e-3, 20.0, 0.5, 10.0),
    "third_radius": (1e-3, 20.0, 0.5, 12.0),
}


@dataclass(frozen=True)
class Composite:
    """One of the ranked models: up to three compartments that share an axis."""

    compartments: tuple[str, ...]

    @property
    def name(self) -> str:
        """The model's name in Ferizi et al. 2013, such as "Zeppelin-Stick-Dot"."""
        return (
            "Bizeppelin"
            if self.compartments == ("Zeppelin", "Zeppelin")
            else "-".join(self.compartments)
        )

    @cached_property
    def mixture(self) -> Mixture:
        """The model's compartments with the bounds of their parameters, as the fit takes them."""
        terms = tuple(
            place[name][0] for place, name in zip(PLACES, self.compartments, strict=False)
        )
        used = {scalar for term in terms for scalar in term.scalars}
        return Mixture(
            terms, {name: limits[:2] for name, limits in SCALARS.items() if name in used}
        )

    @property
    def needs_timings(self) -> bool:
        """Whether the model has a radius, whose signal depends on the pulse timings δ and Δ."""
        return any(name.endswith("radius") for name in self.mixture.bounds)

    def nested(self) -> Iterator["Composite"]:
        """Yield the models that result from simplifying one compartment or dropping the last."""
        own = self.compartments
        simpler = [
            Composite((*own[:k], PLACES[k][name][1], *own[k + 1 :])) for k, name in enumerate(own)
        ]
        return (each for each in (*simpler, Composite(own[:-1])) if each in MODELS)

    def embed(self, simpler: "Composite", solutions: Array) -> Array:
        """Express the solutions of a nested, simpler model in this model's parameters.

        The signal stays the same, so they can start this model's fit.
        """
        ours = self.mixture
        theirs = simpler.mixture
        rows = np.zeros((len(solutions), ours.width), np.float32)
        rows[:, : len(theirs.terms)] = theirs.amplitudes(solutions)
        rows[:, -3:] = solutions[:, -3:]
        for name, (lower, _) in ours.bounds.items():
            source = "axial" if name == "radial" and name not in theirs.bounds else name
            rows[:, ours.column(name)] = (
                solutions[:, theirs.column(source)] if source in theirs.bounds else max(lower, 0)
            )
        return rows

    def random_starts(self, axis: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` random starts, as rows of fractions, parameters and a direction
        near `axis`.
        """
        axes = axis + rng.normal(0, 0.1, (count, 3))
        axes *= np.copysign(1, axes[:, 2:]) / np.linalg.norm(axes, axis=1, keepdims=True)
        scalars = [rng.uniform(*SCALARS[name][2:], count) for name in self.mixture.bounds]
        return np.column_stack(
            [rng.dirichlet(np.full(len(self.compartments), 2), count), *scalars, axes]
        )

    def parameters(self, solution: Array) -> dict[str, float]:
        """Convert a packed solution to named parameters, in the units that `PARAMETERS` gives."""
        amplitudes = self.mixture.amplitudes(solution)
        value = {n: solution[self.mixture.column(n)] for n in self.mixture.bounds}
        found = {"s0": amplitudes.sum()} | {
            f"f{k}": each / amplitudes.sum() for k, each in enumerate(amplitudes, 1)
        }
        flatness = np.hypot(value.pop("c", 0), value.pop("s", 0))
        if self.compartments[0] == "Tensor":
            value["radial"], value["least_radial"] = (
                value["radial"] * (1 + flatness),
                value["radial"] * (1 - flatness),
            )
        found |= {
            name: each if name.endswith("radius") else each / 1000 for name, each in value.items()
        }
        return {
            name: float(each)
            for name, each in (found | dict(zip("xyz", solution[-3:], strict=True))).items()
        }


_PAIRS = list(product(PLACES[0], ("Stick", "Cylinder")))
# Each comes after those nested in it.
MODELS = tuple(
    map(
        Composite,
        [
            ("Tensor",),
            *_PAIRS,
            ("Zeppelin", "Zeppelin"),
            *((*pair, third) for pair in _PAIRS for third in PLACES[2]),
        ],
    )
)
PARAMETERS = {
    "s0": "Signal without weighting, over the mean b0.",
    **{f"f{k}": f"Fraction of compartment {k}." for k in (1, 2, 3)},
    "axial": "Diffusivity along the axis, which all compartments share, in mm^2/s.",
    "radial": "Diffusivity across the first compartment, in mm^2/s; the larger one of a tensor.",
    "least_radial": "A tensor's smaller diffusivity across the axis, in mm^2/s.",
    "second_radial": "Diffusivity across the second zeppelin, in mm^2/s.",
    "radius": "Radius of the cylinder, in um.",
    "third_radius": "Radius of the sphere or the astrocylinders, in um.",
    **{axis: f"The axis's {axis} component, in world (RAS+) axes." for axis in "xyz"},
}
