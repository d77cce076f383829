"""Time and F1 of the fastest peers on real brains: python -m benchmarks.peers [SIMULATIONS]

The peers are MRtrix's deconvolution, and DIPY's generalised q-sampling (GQI) and FORCE. Each is
given the best of its settings on each scan. FORCE first simulates a library of signals for each
scheme. Its default of 500,000 takes many minutes, and 0 leaves it out.

All methods are scored on the same sample of the reference's voxels. Times leave out reading and
writing, except MRtrix's. Set OPENBLAS_NUM_THREADS=1.
"""

import logging
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.force import FORCEModel, force_peaks
from dipy.reconst.gqi import GeneralizedQSamplingModel

import bids_mcm
from benchmarks.common import data_folder, header, measure, row
from benchmarks.mrtrix import THRESHOLDS, deconvolved, write_scan
from tests.simulations.references import Reference, references

SCANS = ("prisma30", "rescans run 1")
SAMPLE = 5000  # voxels
SAMPLING_LENGTHS = (1.0, 1.25, 1.5, 1.75)
GQI_THRESHOLDS = (*THRESHOLDS, 0.7)

# The F1, the CPU seconds for each voxel, and those that a scheme needs once.
Result = tuple[float, float, float]


def sampled(scan: Reference) -> Reference:
    known = np.flatnonzero(scan.peaks.any(axis=-1) & scan.mask)
    is_chosen = np.zeros(scan.mask.shape, bool)
    is_chosen.flat[np.random.default_rng(0).permutation(known)[:SAMPLE]] = True
    return replace(scan, peaks=scan.peaks * is_chosen[..., None])


def thresholded(scan: Reference, peaks: np.ndarray, shares: tuple[float, ...]) -> Iterator[float]:
    """F1 of peaks (chosen voxels, slots, 3), without those under each share of their largest."""
    sizes = np.linalg.norm(peaks, axis=-1, keepdims=True)
    found = np.zeros((*scan.mask.shape, *peaks.shape[1:]), np.float32)
    for share in shares:
        found[scan.peaks.any(axis=-1)] = peaks * (sizes >= share * sizes.max(axis=1, keepdims=True))
        yield scan.f1(found)


def ours(scan: Reference) -> Result:
    """The default learns from the whole scan, so it fits and is timed on all of the mask."""
    times = []
    for _ in range(2):  # the first loads the kernels
        started = time.process_time()
        directions = bids_mcm.fit(scan.volumes, scan.scheme, scan.mask, nprocs=1).directions
        times.append(time.process_time() - started)
    return scan.f1(directions), min(times) / scan.mask.sum(), 0


def mrtrix(scan: Reference) -> Result:
    """The time is that of `dwi2fod` alone. The response and the peaks count as set-up."""
    chosen = scan.peaks.any(axis=-1)
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    f1 = max(map(scan.f1, deconvolved(scan.volumes, scan.scheme, scan.mask, chosen)))
    whole = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_scan(folder, scan.volumes[chosen][:, None, None], scan.scheme)
        files = folder / "dwi.nii", data_folder() / "reference/csd_response.txt", folder / "fod.nii"
        cost = measure("dwi2fod", "csd", *files, "-grad", folder / "grad.b", "-quiet")
    return f1, cost.cpu_s / chosen.sum(), whole - cost.cpu_s


def gqi(scan: Reference) -> Result:
    signal = scan.volumes[scan.peaks.any(axis=-1)]
    table = gradient_table(scan.scheme.bvals, bvecs=scan.scheme.bvecs)
    scores, times = [], []
    for length in SAMPLING_LENGTHS:
        started = time.process_time()
        model = GeneralizedQSamplingModel(table, method="standard", sampling_length=length)
        found = peaks_from_model(model, signal, default_sphere, 0.1, 25, return_sh=False, npeaks=3)
        times.append(time.process_time() - started)
        # The anisotropy of a peak is its height above the least value of the voxel's function.
        scores += thresholded(scan, found.peak_dirs * found.qa[..., None], GQI_THRESHOLDS)
    return max(scores), min(times) / len(signal), 0


def force(scan: Reference, simulations: int) -> Result:
    signal = scan.volumes[scan.peaks.any(axis=-1)]
    model = FORCEModel(gradient_table(scan.scheme.bvals, bvecs=scan.scheme.bvecs))
    started = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        model.generate(
            num_simulations=simulations, compute_dti=False, output_path=f"{folder}/library.npz"
        )
    ready = time.process_time()
    found = force_peaks(model.fit(signal))
    spent = time.process_time() - ready
    peaks = (found.peak_dirs * found.peak_values[..., None])[:, :3]
    return max(thresholded(scan, peaks, (0, *THRESHOLDS))), spent / len(signal), ready - started


def main() -> None:
    logging.disable(logging.WARNING)
    simulations = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
    methods = {"bids_mcm": ours, "`dwi2fod csd`": mrtrix, "DIPY's GQI, with peaks": gqi}
    if simulations:
        methods[f"DIPY's FORCE, {simulations:,} simulations"] = lambda scan: force(
            scan, simulations
        )
    for scan in (sampled(each) for each in references(data_folder()) if each.name in SCANS):
        header(scan.name, "F1", "CPU µs a voxel", "Times ours", "Set-up, CPU s")
        results = {name: method(scan) for name, method in methods.items()}
        for name, (f1, seconds, set_up) in results.items():
            row(name, [f1, 1e6 * seconds, seconds / results["bids_mcm"][1], set_up])


if __name__ == "__main__":
    main()
