"""A family of mixtures with 0..L fascicles, and the fit of one member of it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bids_mcm.core.mixture import Mixture, Term
from bids_mcm.utils.arrays import Array, take_rows


@dataclass(frozen=True)
class Scalar:
    """The bounds and starting value of one model parameter.

    Diffusivities are in µm²/ms here, and in mm²/s in results.

    The default selection holds each fascicle's own scalar within about `prior_spread` of the scan's
    typical one.
    """

    lower: float
    upper: float
    start: float
    is_diffusivity: bool = True
    prior_spread: float = 0.0

    @property
    def is_fixed(self) -> bool:
        """Whether the bounds are equal, so that the parameter is not estimated."""
        return self.lower == self.upper

    @property
    def to_result(self) -> float:
        """The factor from the solver's unit to the unit of the maps."""
        return 1e-3 if self.is_diffusivity else 1.0


@dataclass(frozen=True)
class Candidate:
    """The parameters of a model with a fixed number of fascicles, in many voxels.

    Amplitudes are relative to each voxel's approximate S0. `shared` parameters have one value in a
    voxel, and `own` parameters one for each fascicle.

    The arrays are usually in Fortran order: with the voxels innermost, NumPy's loops are long, and
    twice as fast.
    """

    isotropic: Array  # (voxels, isotropic compartments)
    amplitudes: Array  # (voxels, fascicles)
    axes: Array  # (voxels, fascicles, 3)
    shared: Mapping[str, Array]  # (voxels,)
    own: Mapping[str, Array]  # (voxels, fascicles)

    @property
    def count(self) -> int:
        """The number of fascicles in this candidate."""
        return int(self.amplitudes.shape[1])

    @property
    def s0(self) -> Array:
        """The signal at b = 0, which is the sum of all amplitudes, with shape (voxels,)."""
        return np.asarray(sum(self.isotropic.T) + sum(self.amplitudes.T))

    def take(self, rows: Array) -> "Candidate":
        """Return the parameters of the voxels with these indices."""
        shared, own = (
            {name: values[rows] for name, values in each.items()}
            for each in (self.shared, self.own)
        )
        isotropic, amplitudes, axes = (
            take_rows(each, rows) for each in (self.isotropic, self.amplitudes, self.axes)
        )
        return Candidate(isotropic, amplitudes, axes, shared, own)


@dataclass(frozen=True)
class Model:
    """A multi-compartment model: isotropic compartments and any number of fascicles of one kind.

    `shared` scalars are one per voxel, `own` scalars one per fascicle, and `constants` are fixed
    diffusivities.
    """

    family: str
    fascicle: Callable[..., None]
    fascicle_scalars: tuple[str, ...]
    isotropic: Mapping[str, Term] = field(default_factory=dict)
    shared: Mapping[str, Scalar] = field(default_factory=dict)
    own: Mapping[str, Scalar] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)
    magnitude: bool = False
    projected: bool = False
    least_tolerance: float = 0.002  # for misfit
    fewest: int = 0  # fascicles in a candidate
    averaging_criterion: str = "aicc"
    # Scalars that are fixed because the scheme does not identify them.
    assumed: tuple[str, ...] = ()

    @property
    def description(self) -> str:
        """The model in words, such as "ball-and-stick with free and slow water"."""
        water = [name for name in self.isotropic if name != "ball"]
        return self.family + (
            f" with {' and '.join(filter(None, (', '.join(water[:-1]), *water[-1:])))} water"
            if water
            else ""
        )

    @property
    def scalars(self) -> dict[str, Scalar]:
        """The shared and the per-fascicle parameters, by name."""
        return {**self.shared, **self.own}

    def mixture(self, count: int) -> Mixture:
        """Describe this model with `count` fascicles to the solver, as a sum of bounded terms."""

        def resolved(names: tuple[str | float, ...], j: int) -> tuple[str | float, ...]:
            """Name a term's parameters for fascicle `j`, and replace constants by their values."""
            return tuple(
                f"{name}:{j}" if name in self.own else self.constants.get(str(name), name)
                for name in names
            )

        terms = [Term(term.kernel, resolved(term.scalars, 0)) for term in self.isotropic.values()]
        terms += [Term(self.fascicle, resolved(self.fascicle_scalars, j), j) for j in range(count)]
        bounds = {name: (scalar.lower, scalar.upper) for name, scalar in self.shared.items()}
        for name, scalar in self.own.items():
            bounds |= {f"{name}:{j}": (scalar.lower, scalar.upper) for j in range(count)}
        return Mixture(tuple(terms), bounds, self.magnitude, self.projected)

    def freedom(self, count: int, held: Collection[str] = ()) -> int:
        """Count the free parameters of a fit with `count` fascicles.

        S0 is counted, but the noise level and the parameters named in `held` are not.
        """
        mixture = self.mixture(count)
        bounds = mixture.bounds.items()
        return mixture.freedom - sum(
            lower == upper or name.partition(":")[0] in held for name, (lower, upper) in bounds
        )

    def bounded(self, name: str, lower: float, upper: float) -> "Model":
        """Return a copy of the model with new bounds on the parameter `name`.

        Equal bounds fix the parameter. Unequal bounds turn a constant into an estimated parameter.
        """
        if name in self.constants and lower == upper:
            return replace(self, constants={**self.constants, name: lower})
        old = self.scalars.get(name) or Scalar(
            lower, upper, (lower + upper) / 2, prior_spread=(upper - lower) / 8
        )
        start = old.start if lower <= old.start <= upper else (lower + upper) / 2
        scalar = {name: replace(old, lower=lower, upper=upper, start=start)}
        is_own = name in self.fascicle_scalars and name not in self.shared
        return replace(
            self,
            shared=self.shared if is_own else {**self.shared, **scalar},
            own={**self.own, **scalar} if is_own else self.own,
            constants={other: value for other, value in self.constants.items() if other != name},
            assumed=tuple(other for other in self.assumed if other != name),
        )

    def unidentified(self, name: str) -> "Model":
        """Fix a parameter at its starting value, and record that it was assumed."""
        start = self.scalars[name].start
        return replace(self.bounded(name, start, start), assumed=(*self.assumed, name))

    def value(self, candidate: Candidate, name: str) -> Array:
        """Return a parameter's values as (voxels, fascicles), even if it is shared or constant."""
        if name in self.own:
            return candidate.own[name]
        value = (
            candidate.shared[name][:, None]
            if name in self.shared
            else np.float32(self.constants[name])
        )
        return np.broadcast_to(value, candidate.amplitudes.shape)

    def for_averaging(self, candidate: Candidate) -> Candidate:
        """Transform per-fascicle parameters so that they can be averaged over models.

        Most models need no change. The multi-tensor model takes matrix logarithms.
        """
        return candidate

    def from_averaging(self, candidate: Candidate) -> Candidate:
        """Transform averaged parameters back, which undoes `for_averaging`."""
        return candidate

    @property
    def map_names(self) -> tuple[str, ...]:
        """The names of the maps of this model's own parameters, which `to_maps` returns."""
        return (*self.shared, *self.own)

    def from_maps(self, maps: Mapping[str, Array]) -> Candidate:
        """Rebuild the model's parameters from a finished fit's maps, with fractions as
        amplitudes.
        """
        return Candidate(
            maps["isotropic"],
            maps["vf"],
            maps["directions"],
            {name: maps[name] / scalar.to_result for name, scalar in self.shared.items()},
            {
                name: np.maximum(maps[name] / scalar.to_result, scalar.lower)
                for name, scalar in self.own.items()
            },
        )

    def to_maps(self, answer: Candidate) -> dict[str, Array]:
        """Return the fitted parameters other than fractions and directions, in the maps' units."""
        estimates = {**answer.shared, **answer.own}
        return {name: estimates[name] * np.float32(s.to_result) for name, s in self.scalars.items()}

    def pack(self, candidate: Candidate) -> Array:
        """Flatten the parameters of many voxels into the solver's float32 array
        (voxels, parameters).

        The columns are the isotropic and fascicle amplitudes, the shared and own scalars, and the
        axes.
        """
        columns = [candidate.isotropic, candidate.amplitudes]
        columns += [candidate.shared[name][:, None] for name in self.shared]
        columns += [candidate.own[name] for name in self.own]
        columns.append(candidate.axes.reshape(len(candidate.axes), 3 * candidate.count))
        return np.concatenate(columns, axis=1, dtype=np.float32)

    def unpack(self, solutions: Array, count: int) -> Candidate:
        """Split the solver's array (voxels, parameters) into named parameters.

        This undoes `pack`. `count` is the number of fascicles.
        """
        sizes = [len(self.isotropic), count, len(self.shared)] + [count] * len(self.own)
        isotropic, amplitudes, shared, *own, axes = np.split(
            np.asfortranarray(solutions), np.cumsum(sizes), axis=1
        )
        return Candidate(
            isotropic,
            amplitudes,
            axes.reshape(len(solutions), count, 3),
            dict(zip(self.shared, shared.T, strict=True)),
            dict(zip(self.own, own, strict=True)),
        )
