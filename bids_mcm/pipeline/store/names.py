"""The one place that names outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bids_mcm.io.runs import join_entities


@dataclass(frozen=True)
class Names:
    """The paths of the outputs of one run, analysed with one model and one selection method.

    Those of a named `analysis` lie in its folder, in the same layout as in the output folder.
    """

    root: Path
    entities: Mapping[str, str]
    model: str
    selection: str
    analysis: str | None = None

    @cached_property
    def source(self) -> str:
        """The run's entities as text, such as sub-01_ses-1, with which its file names begin."""
        return join_entities(self.entities)

    @cached_property
    def participant_folder(self) -> Path:
        """The participant's folder in the output."""
        return (
            analysis_folder(self.root, self.analysis) if self.analysis else self.root
        ) / f"sub-{self.entities['sub']}"

    @cached_property
    def folder(self) -> Path:
        """The dwi folder that holds the run's maps."""
        session = f"ses-{self.entities['ses']}" if "ses" in self.entities else ""
        return self.participant_folder / session / "dwi"

    @property
    def _desc(self) -> str:
        """The `_desc-` part of the run's file names, which is empty for the default selection."""
        return _desc(self.selection)

    def map(self, parameter: str) -> Path:
        """Return the path of a parameter's map, such as that of "count"."""
        return (
            self.folder
            / f"{self.source}_model-{self.model}_param-{parameter}{self._desc}_dwimap.nii.gz"
        )

    @property
    def mask(self) -> Path:
        """The path of the mask of the fitted voxels."""
        return self.folder / f"{self.source}_desc-fit_mask.nii.gz"

    @property
    def tracts(self) -> Path:
        """The path of the run's image of its tracts."""
        return (
            self.folder
            / f"{self.source}_model-{self.model}{_desc(self.selection, 'tracts')}_dwimap.nii.gz"
        )

    def cavity(self, template: str) -> Path:
        """Return the path of the mask of the cavity that the registration to this
        template found.
        """
        desc = _desc(self.selection, f"cavityBy{template}")
        return self.folder / f"{self.source}_model-{self.model}{desc}_mask.nii.gz"

    def in_space(self, space: str) -> "Names":
        """Return the names of the run's maps after they are resampled to a template."""
        # A run that is already in that space must not lose its own maps to the resampled ones.
        apart = {"res": "group"} if self.entities.get("space") == space else {}
        return replace(self, entities={**self.in_cohort(space).entities, **apart})

    def in_cohort(self, space: str) -> "Names":
        """Return the file names of the run's maps that the group level makes in the template
        `space`.
        """
        kept = {key: value for key, value in self.entities.items() if key not in ("space", "res")}
        return replace(self, entities=kept | {"space": space})

    def transform(self, space: str) -> Path:
        """Return the path of the displacement field that brings the run's images to a template."""
        return (
            self.folder / f"{self.source}_model-{self.model}_from-dwi_to-{space}"
            f"_mode-image{self._desc}_xfm.nii.gz"
        )

    def inverse_transform(self, space: str) -> Path:
        """Return the path of the displacement field that brings a template's images to the run."""
        return (
            self.folder / f"{self.source}_model-{self.model}_from-{space}_to-dwi"
            f"_mode-image{self._desc}_xfm.nii.gz"
        )

    def preprocessed(self, kind: str) -> Path:
        """Return the path of one output of preprocessing, such as "dwi.nii.gz" or "confounds"."""
        special = {
            "missing": "desc-missing_mask.nii.gz",
            "removed": "model-denoising_param-removed_dwimap.nii.gz",
            "confounds": "desc-confounds_timeseries.tsv",
        }
        return self.folder / f"{self.source}_{special.get(kind, f'desc-preproc_{kind}')}"

    def shared_record(self, step: str) -> Path:
        """Return the path of the JSON record of a step that all models share, such as the
        registration.
        """
        return self.participant_folder / "log" / f"{self.source}_{step}.json"

    def ranking(self, ending: str) -> Path:
        """Return the path of the model ranking's file with this ending."""
        return self.folder / f"{self.source}_desc-ranking_{ending}"

    def export(self, kind: str) -> Path:
        """Return the path of an export: "bedpostx", "fixels", "anima" or "streamlines"."""
        ending = {
            "bedpostx": ".bedpostX",
            "fixels": "_fixels",
            "anima": "_anima.mcm",
            "streamlines": "_streamlines",
        }[kind]
        return self.folder / f"{self.source}_model-{self.model}{self._desc}{ending}"

    @property
    def report(self) -> Path:
        """The path of the participant's HTML report."""
        return self.participant_folder.parent / f"sub-{self.entities['sub']}.html"

    @property
    def statistics(self) -> "StatNames":
        """The names of the run's statistical maps and tables."""
        return StatNames(
            self.root, self.folder, f"{self.source}_model-{self.model}", self.selection
        )

    def record(self, step: str) -> Path:
        """Return the path of the JSON file that lists a processing step's inputs and outputs."""
        return (
            self.participant_folder
            / f"log/{self.source}_model-{self.model}{self._desc}_{step}.json"
        )

    def all_records(self, step: str) -> list[Path]:
        """List the paths of this run's JSON records of one step, for every model and selection."""
        return sorted((self.participant_folder / "log").glob(f"{self.source}_model-*_{step}.json"))

    @property
    def lock(self) -> Path:
        """The lock file that a job holds while it writes this run's outputs."""
        return self.participant_folder / "log" / f".{self.source}.lock"


@dataclass(frozen=True)
class StatNames:
    """The paths of the statistical maps and tables of one participant or of the cohort."""

    root: Path
    folder: Path
    stem: str
    selection: str
    analysis: str | None = None

    def of_analysis(self, name: str | None) -> "StatNames":
        """Return these file names within the folder of --analysis `name`, or the group's own for
        None.
        """
        return replace(self, folder=analysis_folder(self.root, name), analysis=name)

    def statmap(self, contrast: str, statistic: str, masked: bool = False) -> Path:
        """Return the path of one statistic's map for a contrast.

        A `masked` map is thresholded by FDR.
        """
        desc = _desc(self.selection, ("fdr" if masked else ""))
        return (
            self.folder / f"{self.stem}_contrast-{contrast}_stat-{statistic}{desc}_statmap.nii.gz"
        )

    def significant(self, contrast: str, rule: str) -> Path:
        """Return the path of a contrast's mask of significance, by the `rule` "fdr" or "fwe"."""
        return (
            self.folder
            / f"{self.stem}_contrast-{contrast}{_desc(self.selection, rule)}_mask.nii.gz"
        )

    def table(self, kind: str, contrast: str | None = None, desc: str = "") -> Path:
        """Return the path of a TSV table of one `kind`, such as "tracts" or "clusters"."""
        entity = f"_contrast-{contrast}" if contrast else ""
        return self.folder / f"{self.stem}{entity}{_desc(self.selection, desc)}_{kind}.tsv"

    def map(self, parameter: str) -> Path:
        """Return the path of a parameter's map."""
        return self.folder / f"{self.stem}_param-{parameter}{_desc(self.selection)}_dwimap.nii.gz"

    def other(self, ending: str) -> Path:
        """Return the path of any other file or folder, given the ending of its name."""
        return self.folder / f"{self.stem}{_desc(self.selection)}_{ending}"

    def record(self, step: str) -> Path:
        """Return the path of the JSON file that lists a processing step's inputs and outputs."""
        return self.folder / "log" / f"{self.stem}{_desc(self.selection)}_{step}.json"

    @property
    def lock(self) -> Path:
        """The lock file that a job holds while it writes in this folder."""
        return self.folder / "log" / ".lock"

    @property
    def report(self) -> Path:
        """The path of the analysis's HTML report."""
        return self.root / (
            f"group_analysis-{self.analysis}.html" if self.analysis else "group.html"
        )


def quality_table(root: Path) -> Path:
    """Return the path of the table that gives each run's quality."""
    return root / "runs.tsv"


def quality_page(root: Path) -> Path:
    """Return the path of the page that gives each run's quality."""
    return root / "index.html"


def analysis_folder(root: Path, name: str | None) -> Path:
    """Return the folder of a named analysis, or the folder `group` itself for None."""
    return root / "group" / (f"analysis-{name}" if name else "")


def analyses_in(root: Path) -> list[str | None]:
    """List the names of an output folder's analyses, beginning with None for the unnamed one."""
    folders = sorted(root.glob("group/analysis-*/"))
    return [None, *(folder.name.removeprefix("analysis-") for folder in folders)]


def group_names(participant: Names, space: str | None) -> StatNames:
    """Return the group level's file names in a template `space`, for a participant's model."""
    stem = (f"space-{space}_" if space else "") + f"model-{participant.model}"
    return StatNames(participant.root, participant.root / "group", stem, participant.selection)


def _desc(selection: str, label: str = "") -> str:
    """Build the BIDS `_desc-` entity from a label and the selection method, unless that
    is "auto".
    """
    if selection != "auto":
        label = label + selection.capitalize() if label else selection
    return f"_desc-{label}" if label else ""
