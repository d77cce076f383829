"""Open what the command wrote."""

import os
from pathlib import Path

from bids_mcm.api.fitting import Fit
from bids_mcm.api.participant import Participant
from bids_mcm.api.participants import Participants
from bids_mcm.api.profiles import ProfileStudy
from bids_mcm.api.study import Study
from bids_mcm.io.profiles import NODES_FILE
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.reference import DESCRIPTION
from bids_mcm.pipeline.store.standalone import read_fit
from bids_mcm.stats.design.text import listed
from bids_mcm.utils.errors import DataError, UserError


def load(path: str | os.PathLike[str]) -> Fit | Study | Participant | Participants:
    """Open what the command wrote.

    Parameters
    ----------
    path : path
        Any map of a run's fit, or its sidecar; a participant's folder; or an output folder. If that
        holds the studies of several spaces or models, give the one's `group/*_reference` folder.
        A folder with AFQ's nodes.csv and subjects.csv opens as a study of its tract profiles.

    Returns
    -------
    Fit, Participant, Participants or Study
        An output folder gives `Participants` if only the participant level has run in it.
        A fit has the voxel order and the `affine` of its files, and its directions are in world
        (RAS+) axes.

    Raises
    ------
    ValueError
        If there is no such result, or it is damaged.
    """
    place = Path(os.path.normpath(Path(path).expanduser().absolute()))
    try:
        if not place.is_dir():
            return Fit(*read_fit(place))
        if place.name.startswith("sub-") and (place / "log").is_dir():
            return Participant(place)
        if (place / NODES_FILE).exists():
            return ProfileStudy(place)
        if not any(place.glob("group/space-*_reference/")) and any(
            place.glob("sub-*/log/*_fit.json")
        ):
            return Participants(place)
        return Study(_study_names(place))
    except UserError as error:
        raise DataError(str(error)) from None


def _study_names(folder: Path) -> StatNames:
    """Find the one group analysis in an output folder, and return the object that names
    its files.
    """
    if folder.name.startswith("analysis-") and folder.parent.name == "group":
        raise DataError(
            f"{folder} holds the tests of one analysis, as tables and maps. The values belong to "
            f"the whole study: load {folder.parents[1]}."
        )
    found = [*folder.glob("space-*_reference/"), *folder.glob("group/space-*_reference/")]
    if (folder / DESCRIPTION).exists() or folder.name.endswith("_reference"):
        found = [folder]
    if not found:
        raise DataError(
            f"{folder} holds no study. Give an output folder in which the group level has run, or "
            "a participant's folder."
        )
    if len(found) > 1:
        raise DataError(
            f"{folder} holds {len(found)} studies. Give one of: {listed(map(str, sorted(found)))}."
        )
    reference = found[0]
    if not (reference.parent / "log").is_dir():
        raise DataError(
            f"{reference} is a copied reference, which holds nobody's values. Give it to "
            "--reference to measure new scans, or load the output folder that it came from."
        )
    stem, _, selection = reference.name.removesuffix("_reference").partition("_desc-")
    return StatNames(reference.parents[1], reference.parent, stem, selection or "auto")
