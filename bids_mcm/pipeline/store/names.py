"""The one place that names outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bids_mcm.io.runs import join_entities


@dataclass(frozen=True)
class Names:
    """The files of one source, analysed with one model and one selection method.

    Those of a named `analysis` lie in its folder, in the same layout as in the output folder.
    """

    root: Path
    entities: Mapping[str, str]
    model: str
    selection: str
    analysis: str | None = None

    @cached_property
    def source(self) -> str:
        return join_entities(self.entities)

    @cached_property
    def participant_folder(self) -> Path:
        return (
            analysis_folder(self.root, self.analysis) if self.analysis else self.root
        ) / f"sub-{self.entities['sub']}"

    @cached_property
    def folder(self) -> Path:
        session = f"ses-{self.entities['ses']}" if "ses" in self.entities else ""
        return self.participant_folder / session / "dwi"

    @property
    def _desc(self) -> str:
        return _desc(self.selection)

    def map(self, parameter: str) -> Path:
        return (
            self.folder
            / f"{self.source}_model-{self.model}_param-{parameter}{self._desc}_dwimap.nii.gz"
        )

    @property
    def mask(self) -> Path:
        return self.folder / f"{self.source}_desc-fit_mask.nii.gz"

    @property
    def tracts(self) -> Path:
        return (
            self.folder
            / f"{self.source}_model-{self.model}{_desc(self.selection, 'tracts')}_dwimap.nii.gz"
        )

    def cavity(self, template: str) -> Path:
        """On the run's grid, as the registration to that template found it."""
        desc = _desc(self.selection, f"cavityBy{template}")
        return self.folder / f"{self.source}_model-{self.model}{desc}_mask.nii.gz"

    def in_space(self, space: str) -> "Names":
        # A run that is already in that space must not lose its own maps to the resampled ones.
        apart = {"res": "group"} if self.entities.get("space") == space else {}
        return replace(self, entities={**self.in_cohort(space).entities, **apart})

    def in_cohort(self, space: str) -> "Names":
        """For maps that only the group level makes, which cannot collide with the run's own."""
        kept = {key: value for key, value in self.entities.items() if key not in ("space", "res")}
        return replace(self, entities=kept | {"space": space})

    def transform(self, space: str) -> Path:
        return (
            self.folder / f"{self.source}_model-{self.model}_from-dwi_to-{space}"
            f"_mode-image{self._desc}_xfm.nii.gz"
        )

    def inverse_transform(self, space: str) -> Path:
        return (
            self.folder / f"{self.source}_model-{self.model}_from-{space}_to-dwi"
            f"_mode-image{self._desc}_xfm.nii.gz"
        )

    def preprocessed(self, kind: str) -> Path:
        """Preprocessing serves every model and selection method."""
        special = {
            "missing": "desc-missing_mask.nii.gz",
            "removed": "model-denoising_param-removed_dwimap.nii.gz",
            "confounds": "desc-confounds_timeseries.tsv",
        }
        return self.folder / f"{self.source}_{special.get(kind, f'desc-preproc_{kind}')}"

    def shared_record(self, step: str) -> Path:
        """The record of a step that serves every model and selection method."""
        return self.participant_folder / "log" / f"{self.source}_{step}.json"

    def ranking(self, ending: str) -> Path:
        return self.folder / f"{self.source}_desc-ranking_{ending}"

    def export(self, kind: str) -> Path:
        ending = {
            "bedpostx": ".bedpostX",
            "fixels": "_fixels",
            "anima": "_anima.mcm",
            "streamlines": "_streamlines",
        }[kind]
        return self.folder / f"{self.source}_model-{self.model}{self._desc}{ending}"

    @property
    def report(self) -> Path:
        return self.participant_folder.parent / f"sub-{self.entities['sub']}.html"

    @property
    def statistics(self) -> "StatNames":
        return StatNames(
            self.root, self.folder, f"{self.source}_model-{self.model}", self.selection
        )

    def record(self, step: str) -> Path:
        return (
            self.participant_folder
            / f"log/{self.source}_model-{self.model}{self._desc}_{step}.json"
        )

    def all_records(self, step: str) -> list[Path]:
        """This source's records of a step, for every model and selection method."""
        return sorted((self.participant_folder / "log").glob(f"{self.source}_model-*_{step}.json"))

    @property
    def lock(self) -> Path:
        return self.participant_folder / "log" / f".{self.source}.lock"


@dataclass(frozen=True)
class StatNames:
    """The statistical maps and tables of one participant or of the cohort."""

    root: Path
    folder: Path
    stem: str
    selection: str
    analysis: str | None = None

    def of_analysis(self, name: str | None) -> "StatNames":
        return replace(self, folder=analysis_folder(self.root, name), analysis=name)

    def statmap(self, contrast: str, statistic: str, masked: bool = False) -> Path:
        desc = _desc(self.selection, ("fdr" if masked else ""))
        return (
            self.folder / f"{self.stem}_contrast-{contrast}_stat-{statistic}{desc}_statmap.nii.gz"
        )

    def significant(self, contrast: str, rule: str) -> Path:
        """`rule` is "fdr" or "fwe"."""
        return (
            self.folder
            / f"{self.stem}_contrast-{contrast}{_desc(self.selection, rule)}_mask.nii.gz"
        )

    def table(self, kind: str, contrast: str | None = None, desc: str = "") -> Path:
        entity = f"_contrast-{contrast}" if contrast else ""
        return self.folder / f"{self.stem}{entity}{_desc(self.selection, desc)}_{kind}.tsv"

    def map(self, parameter: str) -> Path:
        return self.folder / f"{self.stem}_param-{parameter}{_desc(self.selection)}_dwimap.nii.gz"

    def other(self, ending: str) -> Path:
        return self.folder / f"{self.stem}{_desc(self.selection)}_{ending}"

    def record(self, step: str) -> Path:
        return self.folder / "log" / f"{self.stem}{_desc(self.selection)}_{step}.json"

    @property
    def lock(self) -> Path:
        return self.folder / "log" / ".lock"

    @property
    def report(self) -> Path:
        return self.root / (
            f"group_analysis-{self.analysis}.html" if self.analysis else "group.html"
        )


def quality_table(root: Path) -> Path:
    return root / "runs.tsv"


def quality_page(root: Path) -> Path:
    return root / "index.html"


def analysis_folder(root: Path, name: str | None) -> Path:
    return root / "group" / (f"analysis-{name}" if name else "")


def analyses_in(root: Path) -> list[str | None]:
    """None stands for the one without a name."""
    folders = sorted(root.glob("group/analysis-*/"))
    return [None, *(folder.name.removeprefix("analysis-") for folder in folders)]


def group_names(participant: Names, space: str | None) -> StatNames:
    stem = (f"space-{space}_" if space else "") + f"model-{participant.model}"
    return StatNames(participant.root, participant.root / "group", stem, participant.selection)


def _desc(selection: str, label: str = "") -> str:
    if selection != "auto":
        label = label + selection.capitalize() if label else selection
    return f"_desc-{label}" if label else ""
