"""Skip the images that cannot be fitted alone: b0 volumes only, or a few weighted ones."""

import logging
from collections import defaultdict
from contextlib import suppress

from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.gradients import count_b0_and_weighted, count_bvals, tissue_rows
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import Part
from bids_mcm.utils.errors import UserError
from bids_mcm.utils.settings import ReadSettings

log = logging.getLogger(__name__)

# Fewer weighted volumes hardly identify three fascicles. The larger candidates would enter a cohort
# with weight 0.
FULL_RUN = 12
# Among b0 volumes none is this much dimmer than the brightest.
DIMMEST_B0 = 0.75


def worth_fitting(
    weighted: list[Part], unweighted: list[Part], settings: ReadSettings, separate: bool
) -> list[Part]:
    """Choose the images to fit, sorted by name, and log why each short or unweighted one is
    skipped.
    """
    sessions: dict[tuple[str, str | None], tuple[list[Part], list[Part]]] = defaultdict(
        lambda: ([], [])
    )
    for kind, parts in enumerate((weighted, unweighted)):
        for part in parts:
            sessions[part.entities["sub"], part.entities.get("ses")][kind].append(part)
    kept = []
    for own, b0_runs in sessions.values():
        full = _without_short_runs(own, settings, separate) if len(own) > 1 else own
        kept += full
        for part in b0_runs:
            if not separate and _completes(part, full, settings):
                kept.append(part)
            else:
                _skip_unweighted(part, alone=not full)
    return sorted(kept, key=lambda part: part.image)


def _without_short_runs(parts: list[Part], settings: ReadSettings, separate: bool) -> list[Part]:
    """Drop a session's images with very few weighted volumes, if it also has a full diffusion scan.

    The files of one multipart acquisition count together, unless `separate`.
    """
    keys = [(not separate and part.multipart_id) or part.image for part in parts]
    counts: dict[object, int] = defaultdict(int)
    for key, part in zip(keys, parts, strict=True):
        # A table that cannot be used is reported when the run is opened.
        counts[key] += count_b0_and_weighted(part, settings)[1] or FULL_RUN
    longest = max(counts.values())
    kept = []
    for key, part in zip(keys, parts, strict=True):
        if counts[key] < FULL_RUN and longest >= max(FULL_RUN, 2 * counts[key]):
            log.info(
                "Skipping %s: it has only %d weighted volume(s), and its session has a full run.",
                part.image.name,
                counts[key],
            )
        else:
            kept.append(part)
    return kept


def _completes(b0_run: Part, weighted: list[Part], settings: ReadSettings) -> bool:
    """Return whether an image of b0 volumes belongs to a multipart acquisition, and is fitted with
    it.

    Those of another phase encoding are used only if some part has no b0 of its own.
    """
    others = [
        part for part in weighted if part.multipart_id and part.multipart_id == b0_run.multipart_id
    ]
    image = open_image(b0_run.image)
    if not others or count_bvals(b0_run) != image.count:
        return False
    if not all(open_image(part.image).grid.matches(image.grid) for part in others):
        return False
    encodings = {str(part.metadata.get("PhaseEncodingDirection")) for part in (b0_run, *others)}
    return len(encodings) == 1 or not all(
        count_b0_and_weighted(part, settings)[0] for part in others
    )


def _skip_unweighted(part: Part, alone: bool) -> None:
    """Report that an image without diffusion weighting is skipped.

    It is a warning if its brightness suggests wrong b-values, or if the session has nothing else to
    fit (`alone`).
    """
    name = part.image.name
    image = open_image(part.image)
    uneven = False
    if image.count > 2:
        with suppress(UserError):  # it is not fitted, so its damage does no harm
            levels = tissue_rows(image).mean(axis=0)
            uneven = levels.min() < DIMMEST_B0 * levels.max()
    if uneven:
        warn(
            "no-weighting",
            f"{name} was skipped: by its b-values no volume is weighted, yet some are much dimmer.",
        )
    elif alone:
        warn(
            "no-weighting",
            f"{name} was skipped: no volume is weighted, and its session has no other run to fit.",
        )
    else:
        log.info("Skipping %s: it has no diffusion-weighted volume.", name)
