"""Prepare a template for the registration, with the tract atlas's directions where it has them."""

import functools
import threading
from pathlib import Path

from bids_mcm.io.bundles import atlas_folder, fetch_atlas, fits_atlas, read_bundles, source_digest
from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.templates import Template
from bids_mcm.spatial.target import RegistrationTarget
from bids_mcm.tracts.bundles import Bundle
from bids_mcm.utils.errors import MissingInputError
from bids_mcm.utils.settings import HCP1065

_preparing = threading.RLock()  # Runs that are registered side by side share the work.
_targets: dict[tuple[str, bool], RegistrationTarget] = {}


def has_atlas(template: Template) -> bool:
    """Tell whether the HCP-1065 atlas fits a template, and is at hand or can be fetched."""
    with _preparing:
        return fits_atlas(template.name) and _is_atlas_in(atlas_folder())


def target_of(template: Template) -> RegistrationTarget:
    """Return the template prepared for registration, with the tract atlas's fibre directions if
    any.

    The result is cached in each process.
    """
    with _preparing:
        key = (template.digest, has_atlas(template))
        if key not in _targets:
            target = RegistrationTarget.of(template.t1, template.mask, template.grid.affine)
            if has_atlas(template):
                bundles = bundles_of(HCP1065, source_digest(HCP1065)).values()
                target = target.with_atlas((each.points, each.tangents) for each in bundles)
            _targets[key] = target
        return _targets[key]


@functools.lru_cache(maxsize=1)
def bundles_of(source: str, _digest: str) -> dict[str, Bundle]:
    """Read the bundles that --tracts names. The last ones are cached under their checksum."""
    return read_bundles(source)


@functools.cache
def _is_atlas_in(_folder: Path) -> bool:
    """Return whether the tract atlas is cached or can be fetched, and warn once if not.

    The cache folder is passed only as the key under which the answer is remembered.
    """
    try:
        fetch_atlas()
    except MissingInputError as error:
        warn("no-atlas", f"Scans are registered without their fibre directions. {error}")
        return False
    return True
