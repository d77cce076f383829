"""Test one participant's weights against the spread of their bootstrap."""

import numpy as np

from bids_mcm.errors import DataError
from bids_mcm.inference.testing import participant_test
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.images import open_image
from bids_mcm.io.records import Record
from bids_mcm.settings import Options
from bids_mcm.workflows.bootstrapping import bootstrap_record
from bids_mcm.workflows.quantities import has_fractions, null_values, quantities
from bids_mcm.workflows.repeats import Unit
from bids_mcm.workflows.results import Result
from bids_mcm.workflows.statmaps import write_test


def test_participant(unit: Unit, options: Options, user_mask: str | None) -> Record:
    pooled = len(unit.members) > 1
    first = unit.members[0]
    prefix, kinds = "repeat" if pooled else "boot", ["", "vf"] if has_fractions(first) else [""]
    mean, variance = (
        np.concatenate([open_image(unit.names.map(prefix + kind + name)).read() for kind in kinds], axis=-1)
        for name in ("mean", "variance")
    )
    mask, tested = first.test_mask(user_mask) & mean.any(axis=-1), quantities(first, options)
    if not mask.any():
        raise DataError("there is no voxel to test. Give a --mask that overlaps the fitted voxels.")
    source = bootstrap_record(unit).read()
    about = {
        **null_values(tested),
        "FDR": options.fdr,
        "Alternative": "greater",
        "Voxels": "--mask" if user_mask else "white matter",
    }
    common = source["Sidecar"] | {"Test": about, "SpatialReference": source["Sidecar"]["Sources"][0]}
    record = Result(unit.names).record("tests")
    with locked(unit.names.lock), record.replacing(source["MadeFrom"]) as draft:
        writer = MapWriter(draft, first.grid, mask, common)
        tests = {
            each.name: participant_test(mean[mask, n], variance[mask, n], each.null, each.least_spread)
            for n, each in enumerate(tested)
        }
        summaries = {
            name: write_test(writer, unit.names.statistics, name, test, options.fdr) for name, test in tests.items()
        }
        draft.notes |= {"Sidecar": common, "Contrasts": summaries}
    return record
