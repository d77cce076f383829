"""All that is known of a study's runs, and which of the runs a command selects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bids_mcm.stats.design.columns import Cells, Column, as_categories, as_column
from bids_mcm.stats.design.text import folded, listed
from bids_mcm.utils.errors import DataError, UsageError
from bids_mcm.utils.plain import Plain, changed

# What each run has of its own, as it is called in a sentence. A table's column of the same name
# comes first.
OWN_VARIABLES = {
    "noise": "noise level",
    "motion": "head motion",
    "error": "fit error",
    "protocol": "protocol",
    "scanner": "scanner",
    "distortion": "direction of uncorrected distortion",
}
# A visit's level of the tested measure over all white matter. It is known only once the runs are
# measured.
GLOBAL = "global"
# The only columns that are copied into the results although no test uses them.
ALWAYS_SHARED = frozenset({"age", "sex", "gender"})
_REMEDIES = {
    "motion": "Motion is known for runs that QSIPrep or --preprocess motion has corrected.",
    "scanner": (
        "It is taken from the sidecars' Manufacturer, ManufacturersModelName and "
        "DeviceSerialNumber."
    ),
}


class RunFacts(Plain, frozen=True):
    """A run's name, participant and session, and the covariates that come from the scan itself.

    Those are in `own`, and include its noise, motion and scanner.
    """

    name: str
    participant: str
    session: str = ""
    own: dict[str, float | str] = {}  # noqa: RUF012 (msgspec copies it)


@dataclass(frozen=True)
class Variables:
    """The runs of a study, and the table columns that describe them.

    `tables` is keyed by normalised column names. `unread` says why any table could not be read.
    """

    runs: Sequence[RunFacts]
    tables: Mapping[str, Cells] = field(default_factory=dict)
    unread: Sequence[str] = ()

    def has(self, name: str) -> bool:
        """Return whether a variable is known: a table's column, or a scan's property such as
        motion.
        """
        return folded(name) in self.tables or folded(name) in OWN_VARIABLES

    def column(self, name: str, categories: bool = False) -> Column:
        """Parse the named variable for these runs, as numbers if it holds them and else as
        categories.

        With `categories`, numbers are read as categories too.
        """
        key = folded(name)
        if key in self.tables:
            cells = self.tables[key]
            cells = changed(
                cells,
                texts={
                    run.name: cells.texts[run.name] for run in self.runs if run.name in cells.texts
                },
            )
            return as_categories(cells) if categories else as_column(cells)
        if key not in OWN_VARIABLES:
            if self.unread:
                raise DataError(f"The column {name!r} was not found. {' '.join(self.unread)}")
            raise UsageError(
                f"participants.tsv has no values in a column {name!r}, nor has sessions.tsv or a "
                "table in phenotype/. Known are: "
                f"{listed(sorted(cells.name for cells in self.tables.values()), 40) or 'none'}."
            )
        values = {run.name: run.own[key] for run in self.runs if key in run.own}
        if not values:
            raise DataError(
                f"No participant has a value for {key}. {_REMEDIES.get(key, '')}".strip()
            )
        if not categories and (
            numbers := {run: value for run, value in values.items() if not isinstance(value, str)}
        ):
            return Column(key, numbers=numbers)
        return replace(
            as_categories(Cells(key, "", {run: str(value) for run, value in values.items()})),
            notes=(),
        )

    def only(self, runs: Collection[str]) -> "Variables":
        """Keep only the runs with these names."""
        return replace(self, runs=[run for run in self.runs if run.name in runs])

    @property
    def private(self) -> dict[str, Cells]:
        """The columns from phenotype/, which can be vast and confidential."""
        return {
            key: cells for key, cells in self.tables.items() if cells.file.startswith("phenotype/")
        }

    def without_private(self, but: Collection[str] = ()) -> "Variables":
        """Drop the columns from phenotype/, except those whose normalised names are in `but`."""
        dropped = self.private.keys() - {*but}
        return replace(
            self, tables={key: cells for key, cells in self.tables.items() if key not in dropped}
        )

    def shared(self, used: Collection[str] = ()) -> dict[str, Cells]:
        """Return the table columns that may be copied into the results: age, sex and those `used`.

        Any other could hold a name or a diagnosis, and would be published with the results.
        """
        kept = (ALWAYS_SHARED - self.private.keys()) | {*used}
        return {key: cells for key, cells in self.tables.items() if key in kept}

    def joined(self, other: "Variables") -> "Variables":
        """Add the runs and columns of another study, whose run names must differ from ours."""
        tables = dict(other.tables)
        for key, cells in self.tables.items():
            tables[key] = (
                changed(cells, texts=cells.texts | tables[key].texts) if key in tables else cells
            )
        return Variables([*self.runs, *other.runs], tables, self.unread)


def matches(label: str, run: str) -> bool:
    """Return whether the name of a `run` has all the BIDS entities of a `label`.

    For example, "03", "ses-2" and "sub-03_ses-2" all match the run "sub-03_ses-2_run-1". A value
    without a key is taken as the subject.
    """

    def entities(name: str) -> set[tuple[str, str]]:
        pairs = (
            part.partition("-")[::2] if "-" in part else ("sub", part) for part in name.split("_")
        )
        return {(key, value.lstrip("0") if key == "run" else value) for key, value in pairs}

    return entities(label.strip().rstrip("/").replace("/", "_").removesuffix("_dwi")) <= entities(
        run
    )


def select(variables: Variables, exclude: Sequence[str], subset: Sequence[str]) -> Variables:
    """Return a study's variables with only the runs that --exclude and --subset leave.

    A run is dropped if it matches a label in `exclude`, such as "03" or "sub-03_ses-2". It must
    also meet every condition in `subset`, such as "sex=F" or "site=a,b". Raise UsageError if a
    condition names an unknown value, or if no run is left.
    """
    kept = variables.only(
        {run.name for run in variables.runs if not any(matches(each, run.name) for each in exclude)}
    )
    chosen = {run.name for run in kept.runs}
    for condition in subset:
        name, _, wanted = condition.partition("=")
        column = variables.column(name, categories=True)
        labels = {
            column.category(value)
            for value in ([wanted] if column.category(wanted) else wanted.split(","))
        }
        if None in labels:
            raise UsageError(
                f"--subset {condition} must name values of the {column.title}, as in sex=F or "
                f"site=a,b. They are: {listed(sorted(set(column.labels.values())), 40)}."
            )
        chosen &= {run for run, label in column.labels.items() if label in labels}
    if not chosen:
        raise UsageError("--exclude and --subset leave no run to test.")
    return kept.only(chosen)
