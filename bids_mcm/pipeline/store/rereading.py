"""Check whether the current release reads a run as the release that made a stored result did.

A new reader changes few runs, so it raises no algorithm's number. Each older result is judged by
reading its run again.
"""

from bids_mcm.io.checks.catalogue import unsaid
from bids_mcm.io.digests import mask_digest
from bids_mcm.io.scan import load_scan
from bids_mcm.io.series import Series, open_series
from bids_mcm.pipeline.store.step import Job
from bids_mcm.utils.journal import already_said

# Raise it when the same files come to be read otherwise.
READER = 2
# The first reader had these checks too, and did the same about them.
OLD_CHECKS = {
    *(
        "b-value-units",
        "vector-lengths",
        "trace-volumes",
        "volume-order",
        "phase-encoding",
        "grids-differ",
    ),
    *("voxels-left-out", "no-orientation", "forms-mirrored", "mask-probabilities"),
}


def misreading(reader: int, mask: str | None, series: Series, job: Job) -> str | None:
    """Say why a result is invalid because an older release misread its input, or return None.

    `reader` is the version of the reading code that made the result. If it is old, the run is read
    again, and the checks are compared. `mask` is the checksum of the mask that was used, if that is
    known.
    """
    if reader == READER:
        return None
    with already_said(), unsaid() as found:
        raw = series.raw or series
        open_series(raw.run, raw.settings)
        scan = load_scan(series, job.runner, job.mem_mb)
    deviations = scan.reading.gradient_deviations
    if deviations and deviations.layout == "qsiprep":
        return "its gradient deviations were read transposed"
    if codes := sorted({each.code for each in found} - OLD_CHECKS):
        return f"it was made before the check {' and '.join(codes)}, which its input fails"
    return (
        None
        if mask in (None, mask_digest(scan.voxels.mask, series.grid.affine))
        else "its mask has changed"
    )
