"""Each run's quality figures, with those that stand out from the cohort flagged."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bids_mcm.inference.summaries import outliers
from bids_mcm.workflows.stored import Stored

# A figure is no outlier for differing by a few of these, however alike the other runs are.
LEAST_SPREAD = {"count": 0.02, "error": 0.003, "noise": 0.003}


def run_columns(candidates: int) -> dict[str, str]:
    return {
        "participant_id": "The participant.",
        "source": "The run.",
        "voxels": "Voxels of white matter.",
        **{f"count{n}": f"Share of white matter with {n} fascicles." for n in range(candidates)},
        "error": "Median of rmse / s0 in white matter.",
        "noise": "Median of sigma / s0 in white matter, where the noise was estimated.",
        "dice": "Overlap of the brain with the template's, where it was registered.",
        "warnings": "How many warnings the fit gave.",
        "outlier": "The figures that lie over 3.5 robust standard deviations from the cohort's median, and failed "
        "checks.",
    }


def quality_rows(results: Sequence[Stored], registrations: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]]:
    rows = [_figures(stored, registrations.get(stored.run.name, {})) for stored in results]
    for name in run_columns(results[0].settings.max_fascicles + 1):
        if spread := LEAST_SPREAD.get(name.rstrip("01234")):
            known = [row for row in rows if row.get(name) is not None]
            for row, odd in zip(known, outliers(np.array([row[name] for row in known]), spread), strict=True):
                row["outlier"] += [name] * bool(odd)
    return [row | {"outlier": ",".join(row["outlier"])} for row in rows]


def _figures(stored: Stored, registration: Mapping[str, Any]) -> dict[str, Any]:
    white, sidecar = stored.test_mask(None), stored.content["Sidecar"]
    failed = {
        "registration": registration.get("Failed"),
        "gradients": sidecar["Input"]["GradientCheck"]["BetterWith"],
        "voxels": not white.any(),
    }
    row = {
        "participant_id": f"sub-{stored.run.subject}",
        "source": stored.run.name,
        "voxels": int(white.sum()),
        "dice": registration.get("Dice"),
        "warnings": len(sidecar["Warnings"]),
        "outlier": [name for name in failed if failed[name]],
    }
    if white.any():
        counts = np.bincount(stored.map("count")[white].astype(int), minlength=stored.settings.max_fascicles + 1)
        row |= {f"count{n}": float(size / white.sum()) for n, size in enumerate(counts)}
        s0 = np.maximum(stored.map("s0")[white], 1e-30)
        for column, name in (("error", "rmse"), ("noise", "sigma")):
            row[column] = float(np.median(stored.map(name)[white] / s0)) if name in stored.content["Maps"] else None
    return row
