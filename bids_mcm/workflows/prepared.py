"""A run's prepared image: made unless it is there, and read as the run to fit."""

import json
import logging
import math
from dataclasses import replace
from typing import Any

from bids_mcm.compute.memory import within_memory
from bids_mcm.compute.runner import Runner
from bids_mcm.errors import CannotCreateError
from bids_mcm.io.records import Record, differences
from bids_mcm.io.runs import Dataset, Part, Run
from bids_mcm.io.series import SAME_ECHO_TIME, Series, open_series
from bids_mcm.journal import already_said, journal
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.settings import Options
from bids_mcm.store.names import Names
from bids_mcm.workflows.preprocessing import preprocess
from bids_mcm.workflows.results import fits_of_source

log = logging.getLogger(__name__)


def preparation_record(names: Names) -> Record:
    return Record(names.root, names.preparation)


def preparation_inputs(raw: Series) -> dict[str, Any]:
    inputs = {name: value for name, value in raw.digests.items() if name not in ("the mask", "the region")}
    return {"Inputs": inputs, "Settings": raw.settings.choices}


def ensure_prepared(raw: Series, names: Names, options: Options, runner: Runner) -> Series:
    """Hold the source's lock."""
    record, made_from = preparation_record(names), preparation_inputs(raw)
    if options.force or record.staleness(made_from):
        outdated = _users(record, made_from, names, options.force)
        with record.replacing(made_from, outdated) as draft, journal() as notes:
            _warn_if_prepared(raw)
            size = math.prod(raw.grid.shape)  # two copies of the whole image are held
            within_memory(runner, options.mem_mb, raw.images[0].path.name, 3 * size, size // 2, 4 * len(raw.scheme))
            preprocess(raw, names, draft, runner)
            draft.notes["Warnings"] = notes.warnings
    else:
        for text in record.read()["Warnings"]:
            log.warning("%s", text)
    return prepared_series(raw, names)


def _users(record: Record, made_from: dict[str, Any], names: Names, force: bool) -> tuple[Record, ...]:
    """The analyses that a different prepared image would belie. Those of other settings go only with `force`."""
    old = record.read().get("MadeFrom")
    found: list[Record] = []
    changed = differences(old, json.loads(json.dumps(made_from))) if old else []
    for other, content in fits_of_source(names) if changed else ():
        if content["MadeFrom"]["Settings"]["preprocess"]:
            if other.names != names and not force and made_from["Settings"].keys() & changed:
                raise CannotCreateError(
                    f"{names.prepared('dwi.nii.gz')} belongs to an analysis (model {content['Model']}, selection "
                    f"{content['Selection']}) with other preprocessing. Use another output folder, or --force to "
                    "replace that analysis."
                )
            found += [*other.dependants(), other.record()]
    return tuple(found)


def prepared_series(raw: Series, names: Names) -> Series:
    """The prepared image under the raw run's name. It keeps that run's mask and gradient deviations."""
    first, image = raw.run.parts[0], names.prepared("dwi.nii.gz")
    part = Part(
        Dataset(names.root, "", is_derivative=True, is_qsiprep=False),
        image,
        {"EchoTime": (raw.echo_times * SAME_ECHO_TIME).tolist()},
        names.prepared("dwi.bval"),
        names.prepared("dwi.bvec"),
        None,
        first.mask,
        first.grad_dev,
        missing=path if (path := names.prepared("missing")).exists() else None,
        removed=names.prepared("removed") if "denoise" in raw.settings.preprocess else None,
    )
    with already_said():
        series = open_series(
            Run((part,), raw.run.entities),
            replace(raw.settings, bvec_convention="fsl", bval_scaling="no", scheme_file=None),
        )
    return replace(series, raw=raw)


def advise(raw: Series) -> None:
    if not _is_preprocessed(raw) and min(raw.grid.shape) >= THINNEST_HEAD:
        log.info("This is a raw scan: --preprocess motion denoise would correct it first.", extra={"journal": False})


def _is_preprocessed(raw: Series) -> bool:
    return any(part.dataset.is_derivative or "_desc-preproc_" in part.image.name for part in raw.run.parts)


def _warn_if_prepared(raw: Series) -> None:
    if _is_preprocessed(raw):
        log.warning(
            "%s is already preprocessed. Doing it again blurs it, and denoising misjudges noise that was interpolated. "
            "Leave out --preprocess.",
            raw.images[0].path.name,
        )
