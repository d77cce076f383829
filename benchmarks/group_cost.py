"""python -m benchmarks.group_cost [contrast] [cohort]: a resampled contrast beside its peers, and whole studies.

It needs Linux, MRtrix and nilearn; the cohort also BIDS_MCM_TEST_DATA and the default template in TEMPLATEFLOW_HOME.
The exit code is 1 if a target is missed.
"""

import json
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from bids_mcm.inference.design import Design

from benchmarks.common import COMMAND, data_folder, measure
from benchmarks.error_rates import design_of, smooth_noise
from benchmarks.peer_statistics import mrtrix_command, mrtrix_study, nilearn_test
from bids_mcm.cli.command import THREAD_VARIABLES
from bids_mcm.compute.runner import Runner
from bids_mcm.demo.dataset import write_description
from bids_mcm.inference.graph import voxel_graph
from bids_mcm.inference.resampling import design_test
from bids_mcm.settings import DEFAULT_SPACE

FEW, MANY, HEADS = 8, 40, 4
MOST_RATIO, MOST_SECONDS, MOST_MB = 0.5, 600, 2e9 / 2**20
BLOCK, PEOPLE, RESAMPLES = (50, 50, 40), 100, 1000
QUIET = ("--skip-bids-validation", "--quiet", "--nprocs", 2)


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


def copy_study(heads: Path, fitted: Path, root: Path, people: int) -> None:
    """The cost does not depend on who is who, so each head and its results are copied under several labels."""
    for number in range(1, people + 1):
        own, label = f"sub-{(number - 1) % HEADS + 1:02}", f"sub-{number:02}"
        for source, target in ((heads, root / "bids"), (fitted, root / "out")):
            for file in (file for file in (source / own).rglob("*") if file.is_file()):
                twin = target / str(file.relative_to(source)).replace(own, label)
                twin.parent.mkdir(parents=True, exist_ok=True)
                if file.suffix in (".json", ".txt"):
                    twin.write_text(file.read_text().replace(own, label))
                else:
                    shutil.copyfile(file, twin)
    write_description(root / "bids")
    rows = [f"sub-{n + 1:02}\t{'ab'[n // HEADS % 2]}\t{20 + 7 * n % 47}\n" for n in range(people)]
    (root / "bids/participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))


def cohort_results(folder: Path) -> list[tuple[str, float, float]]:
    """A plain contrast with its report, on two cores, after the fits and registrations."""
    heads, costs = data_folder() / "heads", {}
    measure(*COMMAND, heads, folder / "fitted", "participant", "--output-spaces", DEFAULT_SPACE, *QUIET)
    for people in (FEW, MANY):
        copy_study(heads, folder / "fitted", root := folder / str(people), people)
        design = ("--contrast", "group:a-b", "--covariates", "age")
        cost = costs[people] = measure(*COMMAND, root / "bids", root / "out", "group", *design, *QUIET)
        notes = json.loads(next(root.glob("out/group/*vfAVsB_stat-z_statmap.json")).read_text())
        count = len(notes["Test"]["Participants"])
        print(f"{count} heads: {cost.wall_s:.0f} s, {cost.cpu_s:.0f} CPU s, {cost.peak_mb:.0f} MB", flush=True)
        shutil.rmtree(root)
    return [
        (f"{MANY} heads, s", costs[MANY].wall_s, MOST_SECONDS),
        (f"{MANY} heads, MB", costs[MANY].peak_mb, MOST_MB),
        (f"CPU time of {MANY} heads over that of {FEW}", costs[MANY].cpu_s / costs[FEW].cpu_s, MANY / FEW),
    ]


def main() -> int:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    parts = {"contrast": contrast_results, "cohort": cohort_results}
    with tempfile.TemporaryDirectory() as folder:
        results = [each for name in sys.argv[1:] or parts for each in parts[name](Path(folder))]
    for label, value, most in results:
        print(f"{label}: {value:.2f} (at most {most:.4g}): {'met' if value <= most else 'MISSED'}")
    return int(any(value > most for _, value, most in results))


if __name__ == "__main__":
    sys.exit(main())
