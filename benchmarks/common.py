"""Where the real scans are, and how a command is measured."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

COMMAND = [sys.executable, "-m", "bids_mcm"]


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    peak_mb: float


def data_folder() -> Path:
    if not (folder := os.environ.get("BIDS_MCM_TEST_DATA")):
        sys.exit("Set BIDS_MCM_TEST_DATA to the folder of reference scans.")
    return Path(folder)


def measure(*command: object, **environment: str) -> Cost:
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - started, usage.ru_maxrss / 1024)
