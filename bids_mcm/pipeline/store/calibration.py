"""Read a calibration from a file that an earlier analysis wrote."""

from pathlib import Path

from bids_mcm.fitting.calibration import Calibration, calibration_in, check_method
from bids_mcm.io.derivatives import sidecar
from bids_mcm.io.text import read_json
from bids_mcm.utils.errors import UsageError
from bids_mcm.utils.settings import FitSettings


def read_calibration(path: Path, settings: FitSettings | None = None) -> Calibration:
    """Read the priors and response of --calibration from a map's sidecar or a group's file.

    The path of a map stands for its sidecar. With `settings`, a calibration that does not suit them
    is refused before any run is opened.
    """
    file = sidecar(path) if path.name.endswith((".nii", ".nii.gz")) else path
    try:
        calibration = calibration_in(read_json(file))
        if settings:
            check_method(calibration, settings)
    except UsageError as error:
        raise UsageError(f"{file}: {error}") from None
    return calibration
