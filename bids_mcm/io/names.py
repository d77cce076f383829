"""The one place that names outputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bids_mcm.io.runs import join_entities

# What the BIDS validator does not know yet.
BIDS_IGNORE = ("*_dwimap.*", "*_statmap.*", "*.html", "log", "group")


@dataclass(frozen=True)
class Names:
    """The files of one source, analysed with one model and one selection method."""

    root: Path
    entities: Mapping[str, str]
    model: str
    selection: str

    @property
    def source(self) -> str:
        return join_entities(self.entities)

    @property
    def participant_folder(self) -> Path:
        return self.root / f"sub-{self.entities['sub']}"

    @property
    def folder(self) -> Path:
        session = f"ses-{self.entities['ses']}" if "ses" in self.entities else ""
        return self.participant_folder / session / "dwi"

    @property
    def _desc(self) -> str:
        return "" if self.selection == "auto" else f"_desc-{self.selection}"

    def map(self, parameter: str) -> Path:
        return self.folder / f"{self.source}_model-{self.model}_param-{parameter}{self._desc}_dwimap.nii.gz"

    @property
    def mask(self) -> Path:
        return self.folder / f"{self.source}_desc-fit_mask.nii.gz"

    def record(self, step: str) -> Path:
        return self.participant_folder / "log" / f"{self.source}_model-{self.model}{self._desc}_{step}.json"

    def all_records(self, step: str) -> list[Path]:
        """This source's records of a step, for every model and selection method."""
        return sorted((self.participant_folder / "log").glob(f"{self.source}_model-*_{step}.json"))

    @property
    def lock(self) -> Path:
        return self.participant_folder / "log" / f".{self.source}.lock"


def sidecar(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz").rpartition(".")[0] + ".json")
