"""Find the diffusion runs of a BIDS dataset that the command line selects."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_mcm.io.gradients import is_unweighted
from bids_mcm.io.images import open_image
from bids_mcm.io.layout import list_images, open_dataset, other_formats
from bids_mcm.io.lookalikes import advice_on_other_layout, name_lookalikes
from bids_mcm.io.runs import (
    Dataset,
    Folders,
    Part,
    Run,
    describe_part,
    join_entities,
    source_entities,
    split_name,
)
from bids_mcm.io.short_runs import worth_fitting
from bids_mcm.stats.design.text import listed
from bids_mcm.utils.errors import DataError, MissingInputError, NothingSelectedError, UserError
from bids_mcm.utils.settings import Query, ReadSettings

log = logging.getLogger(__name__)

_Session = tuple[str, str | None]


@dataclass
class Found:
    """The datasets that were opened, and their runs.

    `faults` holds, by name, the runs that cannot be read. They do not stop the others.
    """

    datasets: list[Dataset]
    runs: list[Run] = field(default_factory=list)
    faults: dict[str, UserError] = field(default_factory=dict)


def find_runs(query: Query, settings: ReadSettings) -> Found:
    """Find the diffusion runs that a query selects, with the files that belong to each.

    Preprocessed images from --derivatives replace the raw images of their session. Images that
    share a MultipartID and a grid become one run.

    Parameters
    ----------
    query : Query
        The BIDS dataset, and the participants, sessions and filters to select from it.
    settings : ReadSettings
        The options for reading scans, such as the b0 threshold.

    Returns
    -------
    Found
        The `datasets` that were opened, their `runs`, and the error of each run that cannot be read
        (`faults`).

    Raises
    ------
    NothingSelectedError
        If a requested participant has no image, or no participant has one.
    """
    source = open_dataset(query.bids_dir, "source", query.validate)
    extra = (
        replace(
            open_dataset(query.derivatives, "preprocessed", query.validate), raw_root=source.root
        )
        if query.derivatives
        else None
    )
    found = Found([source, extra] if extra else [source])
    images = dict.fromkeys(_select(source, query, query.database_dir), source)
    if extra:
        preprocessed = _select(extra, query, None)
        replaced = {_session(path) for path in preprocessed}
        images = {
            path: source for path in images if _session(path) not in replaced
        } | dict.fromkeys(preprocessed, extra)
    for file in _unreadable(source, query, list(images)):
        found.faults[join_entities(source_entities(file))] = DataError(
            f"{file} is not a NIfTI image. Convert it to .nii.gz with a .bval and a .bvec file, "
            "as mrconvert -export_grad_fsl does."
        )
    _check_labels(query, list(images), {name.partition("_")[0][4:] for name in found.faults})

    parts = []
    unweighted = []
    folders = Folders()
    # By session and MultipartID, which is None if the sidecar is what cannot be read.
    broken: dict[tuple[_Session, str | None], UserError] = {}
    for name, versions in _by_source(list(images)).items():
        label = None
        try:
            image = _choose_version(versions)
            part = describe_part(images[image], image, folders, masks=extra)
            label = part.multipart_id
            if is_unweighted(part, settings):
                unweighted.append(part)
            elif extra and part.dataset is source and not part.mask:
                raise MissingInputError(
                    f"{extra.root} has neither a preprocessed image nor a mask for {image.name}."
                )
            else:
                parts.append(part)
        except UserError as error:
            found.faults[name] = broken[_session(versions[0]), label] = error
    whole = []
    for part in worth_fitting(parts, unweighted, settings, query.separate_runs):
        session = _session(part.image)
        label = "" if query.separate_runs else part.multipart_id
        if label and (cause := broken.get((session, label)) or broken.get((session, None))):
            found.faults[join_entities(part.entities)] = type(cause)(
                f"Another part of its acquisition (MultipartID {label}) may be the run that "
                "cannot be read. Correct that run, or give --separate-runs."
            )
        else:
            whole.append(part)
    name_lookalikes(whole, extra, folders, bool(settings.mask))
    found.runs = _join_parts(whole, query.separate_runs)
    return found


def _session(image: Path) -> _Session:
    """Return the subject and session labels in an image's BIDS name. The session may be None."""
    entities = split_name(image)[0]
    return entities["sub"], entities.get("ses")


def _select(dataset: Dataset, query: Query, database: Path | None) -> list[Path]:
    """List a dataset's diffusion images that pass the user's selection, and log those skipped.

    Phase images, reference images and maps made by the scanner are skipped.
    """
    images = list_images(dataset, query.participants, query.filter_file, database)
    images = [
        image for image in images if not query.sessions or _session(image)[1] in query.sessions
    ]
    chosen = _magnitudes(images)
    others = {
        file
        for folder in {image.parent for image in images}
        for file in folder.glob("sub-*.nii*")
        if split_name(file)[1].partition(".")[0]
        in ("sbref", "ADC", "TRACE", "FA", "colFA", "expADC", "S0map")
    }
    for file in sorted(others | set(images) - set(chosen)):
        log.info("Skipping %s: only magnitude diffusion series are fitted.", file.name)
    return chosen


def _magnitudes(images: list[Path]) -> list[Path]:
    """Keep each run's magnitude image, or its real part if it has no magnitude image."""
    chosen = []
    for versions in _by_source(images).values():
        parts = {image: split_name(image)[0].get("part", "mag") for image in versions}
        wanted = "mag" if "mag" in parts.values() else "real"
        chosen += [image for image in versions if parts[image] == wanted]
    return sorted(chosen)


def _unreadable(source: Dataset, query: Query, images: list[Path]) -> list[Path]:
    """List the diffusion images in formats other than NIfTI, so that they can be reported.

    In sessions that also have a NIfTI image, they are taken to be working files and are ignored.
    """
    sessions = set(map(_session, images))
    return [
        file
        for file in other_formats(source.root, query.participants)
        if _session(file) not in sessions
        and (not query.sessions or _session(file)[1] in query.sessions)
    ]


def _check_labels(query: Query, images: list[Path], unreadable: set[str]) -> None:
    """Raise NothingSelectedError if a requested participant has no diffusion image, or nobody has.

    A requested session without images only causes a warning. `unreadable` names the participants
    whose images are in another format.
    """
    where = f"in {query.bids_dir}" + (
        f" that pass {query.filter_file}" if query.filter_file else ""
    )
    subjects, sessions = ({_session(image)[k] for image in images} for k in (0, 1))
    missing = [f"sub-{label}" for label in query.participants if label not in subjects | unreadable]
    absent_sessions = [f"ses-{label}" for label in query.sessions if label not in sessions]
    if missing or not (images or unreadable):
        whose = " for " + ", ".join(missing + absent_sessions) if missing or absent_sessions else ""
        raise NothingSelectedError(
            f"There are no diffusion images (sub-*/[ses-*/]dwi/*_dwi.nii[.gz]) {where}{whose}."
            + (_participants_there(query.bids_dir) if missing else "")
            + advice_on_other_layout(query.bids_dir)
        )
    if absent_sessions:
        log.warning("There are no diffusion images %s for %s.", where, ", ".join(absent_sessions))


def _participants_there(root: Path) -> str:
    """Return a sentence that lists a dataset's participants, for an error message."""
    names = sorted(folder.name for folder in root.glob("sub-*") if folder.is_dir())
    return f" It has {listed(names, 5)}." if names else ""


def _by_source(images: list[Path]) -> dict[str, list[Path]]:
    """Group the images whose names differ only in `desc` or `part`, keyed by the run's name."""
    groups = defaultdict(list)
    for image in images:
        groups[join_entities(source_entities(image))].append(image)
    return dict(sorted(groups.items()))


def _choose_version(versions: list[Path]) -> Path:
    """Choose one image among those whose names differ only in `desc` or `part`.

    They would share their output names. desc-preproc is preferred, and any other tie raises
    DataError.
    """
    chosen = [path for path in versions if split_name(path)[0].get("desc") == "preproc"] or versions
    if len(chosen) > 1:
        raise DataError(
            f"{chosen[0].name} and {chosen[1].name} are the same run. Choose one with "
            "--bids-filter-file."
        )
    return chosen[0]


def _join_parts(parts: list[Part], separate: bool) -> list[Run]:
    """Group image files into runs, joining those of a session that share a MultipartID and a grid.

    With `separate`, each file is a run of its own. A joined run is named by the BIDS entities that
    its files share.
    """
    groups = defaultdict(list)
    for part in parts:
        label = "" if separate else part.multipart_id
        groups[
            (_session(part.image), part.entities.get("space"), label) if label else part.image
        ].append(part)
    joined: list[tuple[Part, ...]] = []
    apart_from: dict[Path, tuple[str, ...]] = {}
    for group in groups.values():
        if _share_grid(group):
            joined.append(tuple(group))
        else:
            joined += zip(group)
            apart_from |= {
                part.image: tuple(each.image.name for each in group if each is not part)
                for part in group
            }
    common = [
        {k: v for k, v in run[0].entities.items() if all(p.entities.get(k) == v for p in run)}
        for run in joined
    ]
    # Two acquisitions can shrink to one name; each then keeps that of its first part.
    uses = Counter(map(join_entities, common))
    return [
        Run(
            run,
            entities if uses[join_entities(entities)] == 1 else run[0].entities,
            apart_from.get(run[0].image, ()),
        )
        for run, entities in zip(joined, common, strict=True)
    ]


def _share_grid(parts: list[Part]) -> bool:
    """Return whether the image files of a multipart acquisition all have the same voxel grid."""
    if len(parts) == 1:
        return True
    try:
        first, *others = (open_image(part.image).grid for part in parts)
    except UserError:
        return True  # the whole acquisition then fails, with that error
    return all(map(first.matches, others))
