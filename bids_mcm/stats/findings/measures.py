"""What can be measured in a run and compared between people. A new measure is one more entry here.

This module imports nothing heavy, because `--help` lists the measures.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from bids_mcm.utils.settings import ARD_LEAST_FRACTION, MOST_FASCICLES, WEIGHT_SPREAD

if TYPE_CHECKING:
    from bids_mcm.utils.arrays import Array

# Fractions do not saturate as weights do, but those that faded in ARD's chain are all alike.
ARD_FRACTION_SPREAD = 0.01
WEIGHTS = "weights"
VF_SCALES = (
    "The fibre fraction has two scales, so do not mix them. For a single scan it is the share of "
    "the unweighted signal in that scan's own fit. In a study it is the share in parallel sticks "
    "that would give the same anisotropy along the cohort's fascicles."
)
WHAT_WEIGHTS_ARE = (
    "In each voxel the fit compares models with 0, 1, 2 or more fascicles (fibre populations), and "
    "gives each model a weight between 0 and 1 for how well the data support it. The weights sum "
    "to 1, and are the evidence for each number of fascicles."
)


class RunMaps(Protocol):
    """What a measure can ask of one run. Each answer is None if the run has no such values."""

    def map(self, name: str) -> Any:
        """A map of the run's fit, such as fa, s0 or rmse, or its lesion or cavity: a row for each
        voxel.
        """

    def fractions(self) -> Any:
        """A value for each fascicle."""

    def log_cross_sections(self) -> Any:
        """A value for each fascicle, from the warp to the template."""


@dataclass(frozen=True)
class Measure:
    """One number for each voxel of a run, or for each fascicle.

    Attributes
    ----------
    name : str
        In file names and tables: lower-case letters and digits.
    words : str
        In a sentence, after "the".
    of_run : callable
        Gives one run's values, or None if the run has none.
    unit : str
        As BIDS spells it. "1" stands for none.
    hint : str
        A sentence or two that define it for the reader of a report.
    per_fascicle : bool
        Whether it has a value for each fascicle, and not for each voxel.
    family : str
        The name in `--measures` that stands for several, as `weights` does for w0, w1 and so on.
    can_be_tested : bool
        If not, it is only written to the tables.
    is_fibre_amount : bool
        Tracts that share a fascicle add up in it. So they can be unmixed, and the signal can be
        asked what changed in them.
    is_logarithm : bool
        A difference d then is a change by the factor exp(d).
    needs_warp : bool
        It cannot be had with `--aligned`.
    from_tensor : bool
        It comes from the low shells alone. All others come from every shell.
    by_calibration : bool
        It depends on the calibration, so the study's own is used for every run.
    least_spread : float
        In maps, the standard deviation between people is never taken to be smaller.
    null_fraction : float, optional
        What its plain mean is compared with, if not with the weight before any data.
    is_users_map : bool
        It comes from `--maps`, and not from the run's fit.
    """

    name: str
    words: str
    of_run: Callable[[RunMaps], "Array | None"] = field(compare=False)
    unit: str = "1"
    hint: str = ""
    per_fascicle: bool = False
    family: str = ""
    can_be_tested: bool = True
    is_fibre_amount: bool = False
    is_logarithm: bool = False
    needs_warp: bool = False
    from_tensor: bool = False
    by_calibration: bool = False
    least_spread: float = 0.0
    null_fraction: float | None = None
    is_users_map: bool = False

    @property
    def option(self) -> str:
        """Its name in `--measures`."""
        return self.family or self.name

    @property
    def title(self) -> str:
        """The measure in words for a heading, with a capital letter unless a user named it."""
        return self.words if self.is_users_map else self.words[0].upper() + self.words[1:]

    @property
    def printed_unit(self) -> str:
        """The unit as a reader sees it, such as mm²/s. It is empty for fractions and arbitrary
        units.
        """
        return "" if self.unit in ("1", "arbitrary") else self.unit.replace("^2", "²")

    def null_of_mean(self, most_fascicles: int, given: float | None) -> float:
        """Return the value that a mean is tested against: `given` (--null-weight), or else the
        measure's default.

        For model weights, the default is the equal share 1 / (most_fascicles + 1).
        """
        if given is not None:
            return given
        return 1 / (most_fascicles + 1) if self.null_fraction is None else self.null_fraction


def _volume(name: str, index: int) -> Callable[[RunMaps], "Array | None"]:
    """Takes one volume of a map that may have several."""

    def of_run(run: RunMaps) -> "Array | None":
        rows = run.map(name)
        if rows is None:
            return None
        volumes = rows.reshape(len(rows), -1)
        return volumes[:, index] if index < volumes.shape[1] else None

    return of_run


def _weight(count: int) -> Measure:
    return Measure(
        f"w{count}",
        "weight of 1 fascicle" if count == 1 else f"weight of {count} fascicles",
        _volume("weights", count),
        hint=WHAT_WEIGHTS_ARE,
        family=WEIGHTS,
        by_calibration=True,
        least_spread=WEIGHT_SPREAD,
    )


def _ard_fraction(number: int) -> Measure:
    return Measure(
        f"f{number}",
        f"fraction of fascicle {number}",
        _volume("vfmean", number - 1),
        family=WEIGHTS,
        by_calibration=True,
        least_spread=ARD_FRACTION_SPREAD,
        null_fraction=ARD_LEAST_FRACTION,
    )


# In the order of the tables.
_ALL = [
    Measure(
        "vf",
        "fibre fraction",
        lambda run: run.fractions(),
        hint=(
            "The fibre fraction is the share of a voxel's signal that comes from the fibres of one "
            "direction. It is not a count of axons."
        ),
        per_fascicle=True,
        is_fibre_amount=True,
    ),
    Measure(
        "logfc",
        "logarithm of the fibre cross-section",
        lambda run: run.log_cross_sections(),
        hint=(
            "The fibre cross-section is a bundle's width relative to the template's, so it also "
            "follows the size of the head."
        ),
        per_fascicle=True,
        is_logarithm=True,
        needs_warp=True,
    ),
    Measure(
        "vfiso",
        "isotropic fraction",
        lambda run: run.map("vfiso"),
        hint=(
            "The isotropic fraction is the share of the signal that has no direction. It rises "
            "where fibres are lost, and where there is more water."
        ),
        by_calibration=True,
    ),
    Measure(
        "fa",
        "fractional anisotropy",
        lambda run: run.map("fa"),
        hint="Where bundles cross, the fractional anisotropy can rise when one of them is lost.",
        from_tensor=True,
    ),
    Measure("md", "mean diffusivity", lambda run: run.map("md"), unit="mm^2/s", from_tensor=True),
    *(_weight(count) for count in range(MOST_FASCICLES + 1)),
    *(_ard_fraction(number) for number in range(1, MOST_FASCICLES + 1)),
    Measure(
        "lesion", "share inside the lesion", lambda run: run.map("lesion"), can_be_tested=False
    ),
    Measure(
        "cavity",
        "share inside a cavity that no mask gave",
        lambda run: run.map("cavity"),
        can_be_tested=False,
    ),
]


class _Measures(dict[str, Measure]):
    """The built-in measures by name. Any other name is that of a map from `--maps`."""

    def __missing__(self, name: str) -> Measure:
        return Measure(
            name,
            f"{name} value",
            lambda run: None,
            unit="arbitrary",
            hint=f"The {name} value is that of a map given with --maps, in the map's own unit.",
            is_users_map=True,
        )


MEASURES = _Measures({measure.name: measure for measure in _ALL})
# Names that the tables, the tests or the stored values use for something else.
_RESERVED = re.compile(
    r"weights|mean|global|white|cut|volume|length|distance|(lesion|cavity)volume"
    r"|region|name|voxels|participants"
)


def map_name_fault(name: str) -> str | None:
    """Return the reason why `name` is not allowed for a map in `--maps`, or None if it is."""
    if not re.fullmatch("[A-Za-z][A-Za-z0-9]{0,29}", name):
        return (
            f"the name {name!r} becomes part of file names, so it must be up to 30 letters and "
            "digits, beginning with a letter"
        )
    # Some file systems do not tell FA from fa.
    if name.lower() in MEASURES or _RESERVED.fullmatch(name.lower()):
        return f"the name {name!r} is in use already. Choose another, such as my{name}"
    return None


def measure_options() -> list[str]:
    """List the names of the built-in measures that `--measures` accepts."""
    return list(dict.fromkeys(each.option for each in MEASURES.values() if each.can_be_tested))


def measures_of(option: str, known: Collection[str] = MEASURES) -> list[Measure]:
    """List the built-in measures that one name in `--measures` selects.

    Most options select one measure, but "weights" selects the model weights w0, w1 and so on. Only
    the measures whose names are in `known` are considered.
    """
    return [MEASURES[name] for name in known if MEASURES[name].option == option]


def measure_run(run: RunMaps) -> "dict[Measure, Array]":
    """Compute every built-in measure, such as FA, that the maps of one run provide.

    The result maps each measure to its values, which have the shape (fascicles,) if
    `measure.per_fascicle` is true and (voxels,) otherwise. They are in the unit `measure.unit`.
    """
    found = {measure: measure.of_run(run) for measure in MEASURES.values()}
    return {measure: values for measure, values in found.items() if values is not None}


def null_values(nulls: Mapping[Measure, float]) -> dict[str, float]:
    """Convert the measures' values under the null hypothesis to keyword arguments of `Hypothesis`.

    The key is "null_fraction" for a measure that defines a `null_fraction`, and "null_value" for
    any other, such as a model weight. Of several measures with one key, the last is kept.
    """
    return {
        "null_value" if measure.null_fraction is None else "null_fraction": null
        for measure, null in nulls.items()
    }
