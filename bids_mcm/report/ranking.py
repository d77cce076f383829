"""The sections of a ranking: its table, and Figures 3 and 4 of Ferizi et al. 2013."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.report.colours import CATEGORIES
from bids_mcm.report.pages import Section, render
from bids_mcm.report.verdict import CHECK, Finding

SCORES = {
    "model": "Model",
    "k": "K",
    "bic": "BIC",
    "bic_rank": "BIC rank",
    "aic_rank": "AIC rank",
    "lse_rank": "LSE rank",
}
SCORES |= {"lse": "LSE", "bic_weight": "BIC weight", "aic_weight": "AIC weight"}
PARAMETERS = {"model": "Model", "f1": "f1", "f2": "f2", "f3": "f3", "axial": "Axial, mm²/s", "radial": "Radial, mm²/s"}
PARAMETERS |= {
    "least_radial": "Least radial",
    "second_radial": "Second radial",
    "radius": "Radius, µm",
    "third_radius": "Third radius, µm",
}


def ranking_section(source: str, record: Mapping[str, Any]) -> Section:
    about, table = record["Sidecar"]["Ranking"], record["Table"]
    rounded = [row | {name: round(row[name], 3) for name in ("aic_weight", "bic_weight")} for row in table]
    html = render(
        "ranking",
        facts={
            "Best by BIC": table[0]["model"],
            "Voxels averaged": about["VoxelsAveraged"],
            "Measurements": about["Measurements"],
            "σ, as a share of S0": about["Sigma"],
        },
        matrix_title="BIC rank in 100 random halves of the measurements",
        models=[row["model"] for row in table],
        matrix=record["Stability"],
        curves=record["Curves"],
        colours=CATEGORIES,
        tables=[("Scores", SCORES, rounded), ("Fitted parameters", PARAMETERS, table)],
    )
    return Section(
        f"{source} (ranking)", html, [Finding(CHECK, text) for text in record["Sidecar"]["Warnings"]], _methods(record)
    )


def group_ranking_section(
    table: Sequence[Mapping[str, Any]],
    ranks: Array,
    runs: Sequence[Mapping[str, Any]],
    example: Mapping[str, Any],
    warnings: Sequence[str],
) -> Section:
    headings = {
        "model": "Model",
        "mean_rank": "Mean rank",
        "best_rank": "Best",
        "worst_rank": "Worst",
        "first": "Times first",
    }
    html = render(
        "ranking",
        facts={"Best by mean rank": table[0]["model"], "Runs": len(runs)},
        matrix_title="BIC rank across runs",
        models=[row["model"] for row in table],
        matrix=(ranks[..., None] == 1 + np.arange(len(table))).mean(axis=0).tolist(),
        curves=[],
        tables=[("Models", headings, table), ("Runs", {"source": "Run", "best": "Best model"}, runs)],
    )
    methods = _methods(example) + " Ranks were averaged within and then across participants."
    return Section("Ranking", html, [Finding(CHECK, text) for text in warnings], methods)


def _methods(record: Mapping[str, Any]) -> str:
    used = record["MadeFrom"]["Settings"]
    return (
        f"{len(record['Table'])} compartment models were ranked with bids_mcm {record['Version']} (Ferizi et al. "
        "2013). "
        f"The region's voxels with FA above {used['rank_fa']:g} and within {used['rank_angle']:g}° of their mean "
        "direction "
        f"were divided by the b0 of the same echo time and averaged, and signals under {used['noise_floor']:g} were "
        "dropped. "
        f"Each model was fitted under offset-Gaussian noise from {used['rank_starts']} perturbed starts and from "
        "the models "
        "nested in it, and scored by the Bayesian information criterion. Stability was assessed in 100 random "
        "halves of the measurements."
    )
