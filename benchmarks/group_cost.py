"""python -m benchmarks.group_cost [PART...]: a resampled contrast beside its peers, and whole
studies.

The parts are contrast, heads, growth and cohort. They need Linux, and `contrast` MRtrix and
nilearn. `heads` and `cohort` need BIDS_MCM_TEST_DATA, the default template in TEMPLATEFLOW_HOME and
the atlas in BIDS_MCM_ATLASES. The exit code is 1 if a target is missed.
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

from benchmarks.common import COMMAND, data_folder, measure
from bids_mcm.cli.command import THREAD_VARIABLES
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.inference.graph import voxel_graph
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import DEFAULT_SPACE
from tests.simulations.designs import design_of, design_test, smooth_noise
from tests.simulations.peer_statistics import mrtrix_command, mrtrix_study, nilearn_test

FEW, MANY, HEADS = 8, 40, 4
MOST_RATIO = 0.5
MOST_SECONDS = 600
MOST_MB = 2e9 / 2**20
BLOCK = (50, 50, 40)
PEOPLE = 100
RESAMPLES = 1000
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
    design = design_of(
        "group:a-b", ["age"], group=list("ab") * (PEOPLE // 2), age=rng.integers(20, 70, PEOPLE)
    )
    return smooth_noise(rng, BLOCK, PEOPLE).astype(np.float32), design


def our_contrast(folder: Path) -> tuple[float, float]:
    """Seconds and peak MB, for both sides and both kinds of resample."""
    (values, design) = contrast_study()
    graph = voxel_graph(np.ones(BLOCK, bool))
    design_test(values[:99], design, graph[:99, :99], Runner(), resamples=1)  # compiles the kernels
    seconds = cpu_seconds(lambda: design_test(values, design, graph, Runner(), resamples=RESAMPLES))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def peers_contrast(folder: Path) -> dict[str, float]:
    """Seconds, extended in a straight line from two short runs.

    MRtrix tests one side only, which halves its work.
    """
    values, design = contrast_study()
    mrtrix_study(folder, values, design, BLOCK)

    def extended(seconds: Callable[[int], float], few: int, many: int) -> float:
        short, long = seconds(few), seconds(many)
        return short + (long - short) * (RESAMPLES - few) / (many - few)

    nilearn_test(values[:8], design, (2, 2, 2), 2)  # imports it
    return {
        "MRtrix": extended(
            lambda count: measure(*mrtrix_command(folder, count, both_sides=False)).cpu_s, 10, 110
        ),
        "nilearn": extended(
            lambda count: cpu_seconds(lambda: nilearn_test(values, design, BLOCK, count)), 2, 22
        ),
    }


def contrast_results(folder: Path) -> list[tuple[str, float, float]]:
    (seconds, peak_mb), peers = apart(our_contrast, folder), apart(peers_contrast, folder)
    times = ", ".join(
        f"{name} {value:.0f} s" for name, value in ({"bids_mcm": seconds} | peers).items()
    )
    print(
        f"A contrast of {PEOPLE} people in {np.prod(BLOCK):,} voxels, {RESAMPLES} resamples: "
        f"{times}",
        flush=True,
    )
    return [
        ("A contrast over the faster peer's", seconds / min(peers.values()), MOST_RATIO),
        ("Peak memory of a contrast, MB", peak_mb, MOST_MB),
    ]


def copy_study(heads: Path, fitted: Path, root: Path, people: int) -> None:
    """The cost does not depend on who is who, so each head and its results are copied under several
    labels.
    """
    for number in range(1, people + 1):
        own = f"sub-{(number - 1) % HEADS + 1:02}"
        label = f"sub-{number:02}"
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
    heads = data_folder() / "heads"
    costs = {}
    measure(
        *COMMAND, heads, folder / "fitted", "participant", "--output-spaces", DEFAULT_SPACE, *QUIET
    )
    for people in (FEW, MANY):
        copy_study(heads, folder / "fitted", root := folder / str(people), people)
        design = ("--contrast", "group:a-b", "--covariates", "age")
        cost = costs[people] = measure(
            *COMMAND, root / "bids", root / "out", "group", *design, *QUIET
        )
        notes = json.loads(next(root.glob("out/group/*vfAVsB_stat-z_statmap.json")).read_text())
        count = len(notes["Test"]["Participants"])
        print(
            f"{count} heads: {cost.wall_s:.0f} s, {cost.cpu_s:.0f} CPU s, {cost.peak_mb:.0f} MB",
            flush=True,
        )
        shutil.rmtree(root)
    return [
        (f"{MANY} heads, s", costs[MANY].wall_s, MOST_SECONDS),
        (f"{MANY} heads, MB", costs[MANY].peak_mb, MOST_MB),
        (
            f"CPU time of {MANY} heads over that of {FEW}",
            costs[MANY].cpu_s / costs[FEW].cpu_s,
            MANY / FEW,
        ),
    ]


def write_people(bids: Path) -> None:
    rows = [f"{path.name}\t{'ab'[n % 2]}\n" for n, path in enumerate(sorted(bids.glob("sub-*")))]
    (bids / "participants.tsv").write_text("participant_id\tgroup\n" + "".join(rows))


def heads_results(folder: Path) -> list[tuple[str, float, float]]:
    """The real heads of `heads` and `vendors` on one core, with reports, registration and the
    default measures.
    """
    write_description(bids := folder / "bids")
    for person in (
        path for name in ("heads", "vendors") for path in (data_folder() / name).glob("sub-*")
    ):
        shutil.copytree(person, bids / person.name)
    write_people(bids)
    command = (*COMMAND, bids, folder / "out")
    quiet = (*QUIET[:-1], 1)
    group = (*command, "group", "--contrast", "group:a-b", *quiet)
    fits = measure(*command, "participant", *quiet).cpu_s
    first = measure(*group, "--tracts", "none").cpu_s
    tracts = measure(*group).cpu_s
    again = measure(*group, "--fdr", 0.1).cpu_s
    nothing = measure(*group, "--fdr", 0.1).cpu_s
    print(
        f"CPU s: fits {fits:.0f}, group {first:.0f}, tracts {tracts:.0f}, --fdr {again:.0f}, a "
        f"repeat {nothing:.0f}"
    )
    return [
        ("The group level without tracts, over the fits", first / fits, 5),
        ("Adding tracts, over the group level", (tracts - nothing) / first, 0.1),
        ("Another --fdr, over the first command", again / (first + tracts - nothing), 0.1),
    ]


def growth_results(folder: Path) -> list[tuple[str, float, float]]:
    """Scans of 54 voxels, so that the cost of each file shows."""
    rng = np.random.default_rng(0)
    results = []
    tissue = phantom((3, 3), rng)
    for schemes in ([protocol({1000: 20})], [protocol({1000: 20}), protocol({1000: 30})]):
        costs = []
        for people in (100, 1000):
            write_description(bids := folder / "growth/bids")
            for n in range(people):
                scheme = schemes[n // 2 % len(schemes)]
                data = with_noise(signal(tissue, scheme), 30, rng).astype(np.int16)
                write_run(bids, f"sub-{n:04}", data, np.diag([-2.0, 2, 2, 1]), scheme)
            write_people(bids)
            command, quiet = (
                (*COMMAND, bids, out := folder / "growth/out"),
                (*QUIET[:-1], 1, "--mem-mb", 1000),
            )
            measure(*command, "participant", "--no-report", *quiet)
            group = (
                *command,
                "group",
                "--aligned",
                "--contrast",
                "group:a-b",
                "--measures",
                "vf",
                *quiet,
            )
            first, repeat = measure(*group), measure(*group)
            costs.append((first.cpu_s, sum(path.stat().st_size for path in out.rglob("*")) / 2**20))
            print(
                f"{people} people: {costs[-1][0]:.0f} CPU s, {costs[-1][1]:.0f} MB on disk",
                flush=True,
            )
            shutil.rmtree(folder / "growth")
        label = f"{len(schemes)} protocol(s), 1,000 people"
        results += [
            (f"{label}: {name} over that of 100", b / a, 12)
            for name, a, b in zip(("time", "disk"), *costs, strict=True)
        ]
        results += [
            (f"{label}: a repeat, s", repeat.wall_s, 15),
            (f"{label}: peak MB", first.peak_mb, 1000),
        ]
    return results


def main() -> int:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    parts = {
        "contrast": contrast_results,
        "heads": heads_results,
        "growth": growth_results,
        "cohort": cohort_results,
    }
    with tempfile.TemporaryDirectory() as folder:
        results = [each for name in sys.argv[1:] or parts for each in parts[name](Path(folder))]
    for label, value, most in results:
        print(f"{label}: {value:.2f} (at most {most:.4g}): {'met' if value <= most else 'MISSED'}")
    return int(any(value > most for _, value, most in results))


if __name__ == "__main__":
    sys.exit(main())
