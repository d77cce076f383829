"""The Python interface to a study: its stored values, and the command's own test on
plain arrays.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from bids_mcm.api.fitting import Fit, runner_for
from bids_mcm.base.errors import DataError, UsageError, UserError
from bids_mcm.base.settings import DEFAULT_RESAMPLES, FEWEST_RESAMPLES, MOST_RESAMPLES, TAILS
from bids_mcm.cohort.tracts import NODES, node_graph
from bids_mcm.design.columns import as_column
from bids_mcm.design.people import known_mean
from bids_mcm.design.text import folded, listed
from bids_mcm.inference.elements import Elements
from bids_mcm.inference.resampling import Effort, Question, run_test
from bids_mcm.inference.testing import FAMILY_WISE_LEVEL, GroupTest
from bids_mcm.io.bundles import spelled_out
from bids_mcm.report import figures
from bids_mcm.report.pictures import axis_title
from bids_mcm.report.tracts import profile_figure
from bids_mcm.store.names import StatNames
from bids_mcm.store.reference import Reference, read_reference, read_tracts
from bids_mcm.store.standalone import read_fit
from bids_mcm.store.tract_results import ShownTract, mean_profiles
from bids_mcm.store.values import BY_FASCICLE, Values, study_records

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

MOST_NAMED_ROWS = 120
_ELEMENTS = ("voxels", "fascicles", "tracts", "nodes")


@dataclass(frozen=True)
class Result(GroupTest):
    """What `test` returns: a `GroupTest` that can be drawn."""

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Each element's effect with its 95% interval, in a Matplotlib figure.

        Many elements are drawn as a line.
        """
        one = self.as_one_effect()
        found = self.pfwe <= FAMILY_WISE_LEVEL
        effect, *interval = (
            np.where(self.tested, each, np.nan) for each in (one.effect, *one.interval())
        )
        title = "Effects, significant at a family-wise p ≤ 0.05"
        axis = "Effect, with its 95% interval"
        if names is None and len(effect) > MOST_NAMED_ROWS:
            return figures.profile(title, axis, {"effect": (effect, *interval)}, found, "Element")
        return figures.effects(
            title,
            axis,
            list(map(str, range(len(effect)) if names is None else names)),
            effect,
            interval,
            found,
        )


def test(
    values: ArrayLike,
    design: ArrayLike,
    contrast: ArrayLike,
    *,
    graph: Any = None,
    blocks: ArrayLike | None = None,
    tail: str = "both",
    permutations: int = DEFAULT_RESAMPLES,
    random_seed: int = 0,
    nprocs: int | None = None,
) -> Result:
    """Test a contrast of a linear model in each element, as the command does.

    Parameters
    ----------
    values : array_like, shape (elements, rows)
        A row is usually a person. NaN marks a missing value, and each element is tested among the
        rows that have one.
    design : array_like, shape (rows, columns)
        The design matrix. No intercept is added.
    contrast : array_like, shape (columns,) or (k, columns)
        One row gives a t-test, and several an F-test.
    graph : sparse or dense matrix, shape (elements, elements), optional
        Which elements are neighbours, for TFCE. Without it, the family-wise p comes from the
        largest statistic.
    blocks : array_like, shape (rows,), optional
        A label for each row. Rows with one label, such as twins or one person's visits, are not
        independent.
    tail : {"both", "less", "greater"}
        The side of a t-test.
    permutations : int
        The number of resamples.
    random_seed : int
        Their seed.
    nprocs : int, optional
        The number of threads, by default one for each allowed core. It changes no result.

    Returns
    -------
    Result
        With one value for each element in `effect`, `variance`, `statistic` (t or F), `freedom`,
        `z`, `p`, `q`, `pfwe` and `tested`. `interval()` gives the 95% confidence limits, and
        `plot()` a figure.

    Raises
    ------
    ValueError
        If the shapes do not agree, or the design cannot estimate the contrast.

    Examples
    --------
    >>> import numpy as np
    >>> import bids_mcm
    >>> is_patient = np.arange(20) % 2
    >>> values = np.random.default_rng(0).normal(size=(3, 20))
    >>> values[1] -= 3 * is_patient
    >>> result = bids_mcm.test(values, np.column_stack([is_patient, np.ones(20)]), [1, 0])
    >>> (result.pfwe <= 0.05).tolist()
    [False, True, False]
    """
    table = np.atleast_2d(np.asarray(values))
    matrix = np.asarray(design, float)
    rows = np.atleast_2d(np.asarray(contrast, float))
    table = table if table.dtype.kind == "f" else table.astype(float)
    matrix = matrix.reshape(len(matrix), -1)
    labels = None if blocks is None else np.unique(np.asarray(blocks), return_inverse=True)[1]
    links = None if graph is None else sparse.csr_array(graph)
    (elements, *_) = table.shape
    (people, columns) = matrix.shape
    faults = [
        (
            table.shape[1:] != (people,),
            f"values must be (elements, {people} rows), not of the shape {table.shape}",
        ),
        (
            rows.shape[1:] != (columns,),
            f"contrast must have one number for each of the design's {columns} columns",
        ),
        (
            not (np.isfinite(matrix).all() and np.isfinite(rows).all()),
            "The design and the contrast must be finite",
        ),
        (
            labels is not None and labels.shape != (people,),
            f"blocks must have a label for each of the {people} rows",
        ),
        (
            links is not None and links.shape != (elements, elements),
            f"graph must be {elements} by {elements}",
        ),
        (
            tail not in TAILS[: 3 if len(rows) == 1 else 1],
            f"tail must be one of {listed(TAILS)}; for an F-test, both",
        ),
        (
            not FEWEST_RESAMPLES <= permutations <= MOST_RESAMPLES,
            f"permutations must be {FEWEST_RESAMPLES} to {MOST_RESAMPLES:,}",
        ),
    ]
    if fault := next((text for is_wrong, text in faults if is_wrong), None):
        raise UsageError(f"{fault}.")
    found = run_test(
        [Question(table, matrix, rows, links, labels, tail)],
        Effort(permutations, random_seed, runner_for(nprocs)),
    )
    return Result(**vars(found))


test.__test__ = False  # type: ignore[attr-defined]  # so that pytest passes over it where a user imports it


class Study:
    """What the group level measured in an output folder. `load` makes one.

    A visit is one run. No value is masked by the group level's `--mask`, smoothed or adjusted.

    Attributes
    ----------
    tract_names : list of str
        AllWhiteMatter, then the tracts.
    measures : list of str
        The names that `values` takes.
    """

    def __init__(self, names: StatNames) -> None:
        stored, variables = study_records(names)
        if not (stored.is_current() and variables.is_current()):
            raise DataError(f"{stored.path} is missing or outdated. Run the group level again.")
        folder = names.other("reference")
        notes = stored.notes()
        self._values = Values(names.root, read_reference(folder), notes.runs, read_tracts(folder))
        self._variables = variables.notes()
        self.tract_names = self._values.tract_names
        self.measures = notes.quantities

    def __repr__(self) -> str:
        visits = len(self._variables.runs)
        tracts = len(self.tract_names) - 1
        return f"<Study: {visits} visits and {tracts} tracts in {self.reference.space.name}>"

    @property
    def reference(self) -> Reference:
        """Its `affine`, the mask `voxels`, and by voxel the `fractions` and `directions` of the
        cohort's fascicles.
        """
        return self._values.reference

    @cached_property
    def visits(self) -> "DataFrame":
        """A row for each run, in the order of the columns of `values`, with the dataset's
        variables.
        """
        import pandas as pd

        runs = self._variables.runs
        table: dict[str, Any] = {
            "participant_id": [f"sub-{run.participant}" for run in runs],
            "session_id": [f"ses-{run.session}" if run.session else None for run in runs],
            "source": [run.name for run in runs],
        }
        for cells in self._variables.tables.values():
            try:
                known: Any = as_column(cells).values
            except UserError:
                known = cells.texts
            table.setdefault(cells.name, [known.get(run.name) for run in runs])
        for name in dict.fromkeys(name for run in runs for name in run.own):
            table.setdefault(name, [run.own.get(name) for run in runs])
        return pd.DataFrame(table)

    def values(self, measure: str = "vf", elements: str | None = None) -> NDArray[np.float32]:
        """One measure, as (elements, visits). It is NaN where a visit has no value.

        Parameters
        ----------
        measure : str
            One of `measures`.
        elements : {"voxels", "fascicles", "tracts", "nodes"}, optional
            By default the measure's own: fascicles for vf and logfc, else voxels. Voxels are in C
            order of the reference's mask, and fascicles in that of its fractions above 0. Tracts
            follow `tract_names`. Nodes are 20 for each tract, without AllWhiteMatter.
        """
        own = "fascicles" if measure in BY_FASCICLE else "voxels"
        count = len(self.tract_names)
        if measure not in self.measures:
            raise UsageError(f"measure must be one of {listed(self.measures)}, not {measure!r}.")
        elements = elements or own
        if elements not in (own, "tracts", "nodes"):
            raise UsageError(
                f"For {measure}, elements must be {own}, tracts or nodes, not {elements!r}."
            )
        runs = [run.name for run in self._variables.runs]
        part = slice(count) if elements == "tracts" else slice(count, None)
        columns = (
            self._values.read(run, measure)
            if elements == own
            else self._values.regional(run, measure)[0][part]
            for run in runs
        )
        return np.column_stack(list(columns)).astype(np.float32)

    def graph(self, elements: str) -> Any:
        """Which "voxels", "fascicles" or "nodes" are neighbours, as `test` takes it."""
        if elements not in _ELEMENTS:
            raise UsageError(f"elements must be one of {listed(_ELEMENTS)}, not {elements!r}.")
        if elements in ("tracts", "nodes"):
            return node_graph(len(self.tract_names) - 1) if elements == "nodes" else None
        return Elements(
            self.reference.voxels, self.reference.directions if elements == "fascicles" else None
        ).graph

    @cached_property
    def tracts(self) -> "DataFrame":
        """Every measure of each visit and tract, in long form."""
        return self._long("tracts", {"tract": self.tract_names})

    @cached_property
    def profiles(self) -> "DataFrame":
        """The same for each node."""
        names = self.tract_names[1:]
        return self._long(
            "nodes",
            {"tract": np.repeat(names, NODES), "node": np.tile(np.arange(NODES), len(names))},
        )

    def _long(self, elements: str, places: dict[str, Any]) -> "DataFrame":
        import pandas as pd

        rows = self.visits[["participant_id", "session_id", "source"]].merge(
            pd.DataFrame(places), how="cross"
        )
        parts = [
            rows.assign(measure=name, value=self.values(name, elements).T.ravel())
            for name in self.measures
        ]
        return pd.concat(parts, ignore_index=True)

    def plot(
        self, tract: str | None = None, measure: str = "vf", by: str | None = None
    ) -> "Figure":
        """A tract's profile, as a Matplotlib figure: the mean over people, with its 95% band.

        Parameters
        ----------
        tract : str, optional
            One of `tract_names`, or that name as the report spells it. Without it, each visit's
            mean over all white matter is drawn.
        measure : str
            One of `measures`.
        by : str, optional
            A column of `visits`, whose categories get a line each.
        """
        columns = {folded(name): name for name in self.visits}
        if by and folded(by) not in columns:
            raise UsageError(f"by must be one of {listed(columns.values(), 40)}, not {by!r}.")
        tract = {spelled_out(name): name for name in self.tract_names}.get(tract or "", tract)
        if tract and tract not in self.tract_names:
            raise UsageError(
                f"{tract!r} is not one of tract_names, which begins {listed(self.tract_names, 4)}."
            )
        groups = np.array(
            list(map(str, self.visits[columns[folded(by)]]))
            if by
            else ["everyone"] * len(self.visits)
        )
        number = self.tract_names.index(tract) if tract else 0
        if not number:
            title = f"Each visit's mean over {spelled_out(self.tract_names[0])}"
            values = self.values(measure, "tracts")[0]
            return figures.people(title, axis_title(measure), by or "", groups.tolist(), values)
        nodes = self.values(measure, "nodes")[(number - 1) * NODES : number * NODES]
        labels, person = np.unique(
            list(zip(groups, self.visits["participant_id"], strict=True)),
            axis=0,
            return_inverse=True,
        )
        means = np.column_stack([known_mean(nodes[:, person == n].T) for n in range(len(labels))])
        lines = mean_profiles(
            means, {str(name): labels[:, 0] == name for name in np.unique(groups)}
        )
        return profile_figure(
            ShownTract(str(tract), [], lines, [False] * NODES), axis_title(measure)
        )


def load(path: str | os.PathLike[str]) -> Fit | Study:
    """Open what the command wrote.

    Parameters
    ----------
    path : path
        Any map of a run's fit, or its sidecar. Or an output folder; if that holds the studies of
        several spaces or models, give the one's `group/*_reference` folder.

    Returns
    -------
    Fit or Study
        A fit has the voxel order and the `affine` of its files, and its directions are in world
        (RAS+) axes.

    Raises
    ------
    ValueError
        If there is no such result, or it is damaged.
    """
    place = Path(path).expanduser().absolute()
    try:
        return Study(_study_names(place)) if place.is_dir() else Fit(*read_fit(place))
    except UserError as error:
        raise DataError(str(error)) from None


def _study_names(folder: Path) -> StatNames:
    patterns = ("space-*_reference/", "group/space-*_reference/")
    found = (
        [folder]
        if folder.name.endswith("_reference")
        else sorted(each for pattern in patterns for each in folder.glob(pattern))
    )
    if len(found) != 1:
        advice = (
            f"Give one of: {listed(map(str, found))}"
            if found
            else "Run the group level with this release first"
        )
        raise DataError(f"{folder} holds {len(found)} studies. {advice}.")
    stem, _, selection = found[0].name.removesuffix("_reference").partition("_desc-")
    return StatNames(found[0].parents[1], found[0].parent, stem, selection or "auto")
