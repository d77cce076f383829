"""python -m benchmarks.group_cost [contrast]: a resampled contrast beside its peers, then (unless `contrast` is
given) a replicate, a registration, and the memory of a cohort of 200.

Times are CPU seconds. It needs Linux, MRtrix, nilearn and 2 GB of memory; for the later parts also BIDS_MCM_TEST_DATA
and the default template in TEMPLATEFLOW_HOME. The exit code is 1 if a target is missed.
"""

import json
import logging
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks.common import COMMAND, data_folder, measure
from benchmarks.error_rates import design_of, smooth_noise
from benchmarks.peer_statistics import mrtrix_command, mrtrix_study, nilearn_test
from bids_mcm.cli.command import THREAD_VARIABLES
from bids_mcm.compute.runner import Runner
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.head import head
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.estimate.bootstrap import bootstrap_scan
from bids_mcm.estimate.fitting import calibrate, fit_voxels
from bids_mcm.inference.design import Design
from bids_mcm.inference.graph import voxel_graph
from bids_mcm.inference.resampling import design_test
from bids_mcm.io.discovery import find_runs
from bids_mcm.io.scan import load_scan
from bids_mcm.io.series import open_series
from bids_mcm.io.templates import load_template
from bids_mcm.settings import DEFAULT_SPACE, FitSettings, Query, ReadSettings

PARTICIPANTS, FEW, MANY = 200, 5, 25
MOST_RATIO, MOST_SECONDS, MOST_MB = 0.5, 60, 2e9 / 2**20
BLOCK, PEOPLE, RESAMPLES = (50, 50, 40), 100, 1000
QUIET = ("--skip-bids-validation", "--quiet", "--nprocs", 1)


def apart(work: Callable[[Path], Any], root: Path) -> Any:
    """In another process, as a child's peak memory counts from its parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, root).result()


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def contrast_study() -> tuple[np.ndarray, Design]:
    rng = np.random.default_rng(0)
    design = design_of("group:a-b", ["age"], group=list("ab") * (PEOPLE // 2), age=rng.integers(20, 70, PEOPLE))
    return smooth_noise(rng, BLOCK, PEOPLE).astype(np.float32), design


def our_contrast(folder: Path) -> tuple[float, float]:
    """Seconds and peak MB, for both sides and both kinds of resample."""
    (values, design), graph = contrast_study(), voxel_graph(np.ones(BLOCK, bool))
    design_test(values[:99], design, graph[:99, :99], Runner(), resamples=1)  # compiles the kernels
    seconds = cpu_seconds(lambda: design_test(values, design, graph, Runner(), resamples=RESAMPLES))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def peers_contrast(folder: Path) -> dict[str, float]:
    """Seconds, extended in a straight line from two short runs. MRtrix tests one side only, which halves its work."""
    values, design = contrast_study()
    mrtrix_study(folder, values, design, BLOCK)

    def extended(seconds: Callable[[int], float], few: int, many: int) -> float:
        short, long = seconds(few), seconds(many)
        return short + (long - short) * (RESAMPLES - few) / (many - few)

    nilearn_test(values[:8], design, (2, 2, 2), 2)  # imports it
    return {
        "MRtrix": extended(lambda count: measure(*mrtrix_command(folder, count, both_sides=False)).cpu_s, 10, 110),
        "nilearn": extended(lambda count: cpu_seconds(lambda: nilearn_test(values, design, BLOCK, count)), 2, 22),
    }


def contrast_results(folder: Path) -> list[tuple[str, float, float]]:
    (seconds, peak_mb), peers = apart(our_contrast, folder), apart(peers_contrast, folder)
    times = ", ".join(f"{name} {value:.0f} s" for name, value in ({"bids_mcm": seconds} | peers).items())
    print(f"A contrast of {PEOPLE} people in {np.prod(BLOCK):,} voxels, {RESAMPLES} resamples: {times}", flush=True)
    return [
        ("A contrast over the faster peer's", seconds / min(peers.values()), MOST_RATIO),
        ("Peak memory of a contrast, MB", peak_mb, MOST_MB),
    ]


def replicate_ratio(heads: Path) -> float:
    """The difference between two bootstraps leaves out what they do only once."""
    logging.disable(logging.WARNING)
    runner, (run,) = Runner(), find_runs(Query(heads, participants=["01"]), ReadSettings()).runs
    voxels = load_scan(open_series(run, ReadSettings()), runner, None).voxels
    prepared = calibrate(voxels, FitSettings(), runner)
    bootstrap_scan(prepared, 0, 1, runner)  # compiles the kernels
    learning = cpu_seconds(lambda: calibrate(voxels, FitSettings(), runner))
    fitting = cpu_seconds(lambda: fit_voxels(prepared, runner))
    few = cpu_seconds(lambda: bootstrap_scan(prepared, 0, FEW, runner))
    replicate = (cpu_seconds(lambda: bootstrap_scan(prepared, 0, MANY, runner)) - few) / (MANY - FEW)
    print(
        f"{len(voxels):,} voxels: a first fit takes {learning:.2f} s to learn from the scan and {fitting:.2f} s to "
        f"fit; a replicate takes {replicate:.2f} s, or {replicate / fitting:.2f} of the latter alone.",
        flush=True,
    )
    return replicate / (learning + fitting)


def registration_seconds(heads: Path, out: Path) -> float:
    """The whole command on a finished fit, so resampling and writing count too."""
    command = [*COMMAND, heads, out, "participant", "--participant-label", "01", *QUIET]
    measure(*command)
    cost = measure(*command, "--output-spaces", DEFAULT_SPACE)
    (record,) = out.glob(f"sub-01/log/*_to{DEFAULT_SPACE}.json")
    print(f"Registration: {json.loads(record.read_text())['Registration']}, {cost.peak_mb:.0f} MB", flush=True)
    return cost.cpu_s


def simulate(root: Path) -> float:
    """One brain that fills the template's mask on the group's grid. Returns its voxels."""
    template, scheme = load_template(DEFAULT_SPACE), protocol({1000: 30})
    shrunk = np.diag([0.7, 0.7, 0.55, 1]) @ template.grid.affine
    shrunk[:3, 3] += 0, 13, -4
    clean = signal(head(template.grid.shape, shrunk), scheme, radial=0.3) * template.mask[..., None]
    data = with_noise(clean, 33 * template.mask, np.random.default_rng(0)).astype(np.int16)
    write_description(root / "bids")
    write_run(root / "bids", "sub-000", data, template.grid.affine, scheme)
    nib.save(nib.Nifti1Image(template.mask.astype(np.uint8), template.grid.affine), root / "mask.nii.gz")
    return float(data.any(axis=-1).sum())


def cohort_mb(root: Path) -> float:
    """Memory does not depend on the values, so one fit is linked under every label. The whole brain is tested."""
    voxels, labels = apart(simulate, root), [f"sub-{n:03}" for n in range(PARTICIPANTS)]
    command = [*COMMAND, root / "bids", root / "out", "--mask", root / "mask.nii.gz", *QUIET]
    measure(*command, "participant")
    for file in [file for file in root.glob("*/sub-000/*/*") if file.is_file()]:
        for label in labels[1:]:
            twin = root / str(file.relative_to(root)).replace(labels[0], label)
            twin.parent.mkdir(parents=True, exist_ok=True)
            if file.suffix == ".json":
                twin.write_text(file.read_text().replace(labels[0], label))
            else:
                twin.hardlink_to(file)
    rows = [f"{label}\t{'ab'[n % 2]}\t{20 + n % 47}\n" for n, label in enumerate(labels)]
    (root / "bids/participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))
    cost = measure(*command, "group", "--aligned", "--contrast", "group:a-b", "--covariates", "age")
    (sidecar,) = root.glob("out/group/*w3AVsB_stat-z_statmap.json")
    count = len(json.loads(sidecar.read_text())["Test"]["Participants"])
    print(f"A mean and a contrast of {count} participants in {voxels:,.0f} voxels: {cost.cpu_s:.0f} s", flush=True)
    return cost.peak_mb


def main() -> int:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with tempfile.TemporaryDirectory() as name:
        results = contrast_results(Path(name))
        if sys.argv[1:] != ["contrast"]:
            heads = data_folder() / "heads"
            results += [
                ("A replicate over a first fit", apart(replicate_ratio, heads), MOST_RATIO),
                ("A registration, s", registration_seconds(heads, Path(name) / "head"), MOST_SECONDS),
                (f"Peak memory for {PARTICIPANTS} participants, MB", cohort_mb(Path(name)), MOST_MB),
            ]
    for label, value, most in results:
        print(f"{label}: {value:.2f} (at most {most:.4g}): {'met' if value <= most else 'MISSED'}")
    return int(any(value > most for _, value, most in results))


if __name__ == "__main__":
    sys.exit(main())
