"""Where the real scans are, how a command is measured, and how tables are printed."""

import os
import runpy
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import bids_mcm
from tests.simulations.references import read_scan

COMMAND = [sys.executable, "-m", "bids_mcm"]


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    peak_mb: float


def data_folder() -> Path:
    folder = os.environ.get("BIDS_MCM_TEST_DATA")
    if not folder:
        sys.exit("Set BIDS_MCM_TEST_DATA to the folder of reference scans.")
    return Path(folder)


@cache
def tool(name: str) -> dict:
    """The names of a script in the tools folder that lies beside the reference data."""
    return runpy.run_path(str(data_folder().parent / "tools" / f"{name}.py"))


def measure(*command: object, **environment: str) -> Cost:
    started = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)), env=os.environ | environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    return Cost(
        usage.ru_utime + usage.ru_stime, time.perf_counter() - started, usage.ru_maxrss / 1024
    )


def load(dataset: Path) -> tuple[np.ndarray, bids_mcm.Scheme]:
    return read_scan(dataset / "sub-01/dwi/sub-01_dwi")


def row(label: str, values: list[float], digits: int = 3) -> None:
    print(
        f"| {label} | "
        + " | ".join("" if np.isnan(value) else f"{value:.{digits}f}" for value in values)
        + " |",
        flush=True,
    )


def header(*columns: str) -> None:
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def true_counts(phantom: str) -> np.ndarray:
    return (
        np.load(data_folder() / "reference" / phantom / "truth.npz")["directions"]
        .any(axis=-1)
        .sum(axis=-1)
    )
