"""A family of mixtures with 0..L fascicles, and the fit of one member of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bids_mcm.core.mixture import Array, Mixture, Term


@dataclass(frozen=True)
class Scalar:
    """An estimated number. Diffusivities are in µm²/ms here and in mm²/s in results."""

    lower: float
    upper: float
    start: float
    is_diffusivity: bool = True

    @property
    def to_result(self) -> float:
        return 1e-3 if self.is_diffusivity else 1.0


@dataclass(frozen=True)
class Candidate:
    """One model's parameters for many voxels. Amplitudes are in units of each voxel's scale."""

    isotropic: Array  # (voxels, isotropic compartments)
    amplitudes: Array  # (voxels, fascicles)
    axes: Array  # (voxels, fascicles, 3)
    shared: Mapping[str, Array]  # (voxels,)
    own: Mapping[str, Array]  # (voxels, fascicles)

    @property
    def count(self) -> int:
        return int(self.amplitudes.shape[1])

    @property
    def s0(self) -> Array:
        return np.asarray(sum(self.isotropic.T) + sum(self.amplitudes.T))


@dataclass(frozen=True)
class Model:
    """Isotropic compartments and any number of like fascicles.

    `shared` scalars are one per voxel; `own` scalars are one per fascicle.
    """

    description: str
    isotropic: Mapping[str, Term]
    fascicle: Callable[..., None]
    fascicle_scalars: tuple[str | float, ...]
    shared: Mapping[str, Scalar] = field(default_factory=dict)
    own: Mapping[str, Scalar] = field(default_factory=dict)

    def mixture(self, count: int) -> Mixture:
        terms = list(self.isotropic.values())
        bounds = {name: (scalar.lower, scalar.upper) for name, scalar in self.shared.items()}
        for j in range(count):
            scalars = tuple(f"{name}{j}" if name in self.own else name for name in self.fascicle_scalars)
            terms.append(Term(self.fascicle, scalars, j))
        for name, scalar in self.own.items():
            bounds |= {f"{name}{j}": (scalar.lower, scalar.upper) for j in range(count)}
        return Mixture(tuple(terms), bounds)

    def freedom(self, count: int) -> int:
        """How many numbers a fit with `count` fascicles estimates, S0 included and σ not."""
        mixture = self.mixture(count)
        return mixture.freedom - sum(lower == upper for lower, upper in mixture.bounds.values())

    def bounded(self, name: str, lower: float, upper: float) -> "Model":
        """The same model with other bounds on a scalar. Equal bounds fix it."""

        def changed(scalars: Mapping[str, Scalar]) -> dict[str, Scalar]:
            return {n: replace(s, lower=lower, upper=upper) if n == name else s for n, s in scalars.items()}

        return replace(self, shared=changed(self.shared), own=changed(self.own))

    def value(self, candidate: Candidate, scalar: str | float) -> Array:
        """A term's scalar for each voxel and fascicle, whether it is their own, shared or constant."""
        if scalar in self.own:
            return candidate.own[str(scalar)]
        value = candidate.shared[str(scalar)][:, None] if scalar in self.shared else np.float32(scalar)
        return np.broadcast_to(value, candidate.amplitudes.shape)

    @property
    def map_names(self) -> tuple[str, ...]:
        """The maps that `to_maps` returns."""
        return (*self.shared, *self.own)

    def from_maps(self, maps: Mapping[str, Array]) -> Candidate:
        """The final answer that a fit's maps stand for, with fractions as amplitudes."""
        return Candidate(
            maps["isotropic"],
            maps["vf"],
            maps["directions"],
            {name: maps[name] / scalar.to_result for name, scalar in self.shared.items()},
            {name: np.maximum(maps[name] / scalar.to_result, scalar.lower) for name, scalar in self.own.items()},
        )

    def to_maps(self, answer: Candidate) -> dict[str, Array]:
        """What is estimated beside fractions and directions, in the units of results."""
        estimates = {**answer.shared, **answer.own}
        return {name: estimates[name] * np.float32(s.to_result) for name, s in {**self.shared, **self.own}.items()}

    def pack(self, candidate: Candidate) -> Array:
        columns = [candidate.isotropic, candidate.amplitudes]
        columns += [candidate.shared[name][:, None] for name in self.shared]
        columns += [candidate.own[name] for name in self.own]
        columns.append(candidate.axes.reshape(len(candidate.axes), 3 * candidate.count))
        return np.concatenate(columns, axis=1, dtype=np.float32)

    def unpack(self, solutions: Array, count: int) -> Candidate:
        sizes = [len(self.isotropic), count, len(self.shared)] + [count] * len(self.own)
        isotropic, amplitudes, shared, *own, axes = np.split(solutions, np.cumsum(sizes), axis=1)
        return Candidate(
            isotropic,
            amplitudes,
            axes.reshape(len(solutions), count, 3),
            dict(zip(self.shared, shared.T, strict=True)),
            dict(zip(self.own, own, strict=True)),
        )
