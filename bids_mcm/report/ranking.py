"""The sections of a ranking: its table, and Figures 3 and 4 of Ferizi et al. 2013."""

from bids_mcm.pipeline.store.ranking import RankingNotes
from bids_mcm.pipeline.store.records import Record
from bids_mcm.report.colours import CATEGORIES
from bids_mcm.report.pages import Section, render
from bids_mcm.utils.notices import warning
from bids_mcm.utils.plain import from_json
from bids_mcm.utils.settings import RankSettings

SCORES = {
    "model": "Model",
    "k": "K",
    "bic": "BIC",
    "bic_rank": "BIC rank",
    "aic_rank": "AIC rank",
    "lse_rank": "LSE rank",
}
SCORES |= {"lse": "LSE", "bic_weight": "BIC weight", "aic_weight": "AIC weight"}
PARAMETERS = {
    "model": "Model",
    "f1": "f1",
    "f2": "f2",
    "f3": "f3",
    "axial": "Axial, mm²/s",
    "radial": "Radial, mm²/s",
}
PARAMETERS |= {
    "least_radial": "Least radial",
    "second_radial": "Second radial",
    "radius": "Radius, µm",
    "third_radius": "Third radius, µm",
}


def ranking_section(source: str, record: Record[RankingNotes]) -> Section:
    """Draw one run's ranking of models: scores, parameters, stability and fitted curves."""
    notes = record.notes()
    about = notes.sidecar.ranking
    table = notes.table
    rounded = [
        row | {name: round(float(row[name] or 0), 3) for name in ("aic_weight", "bic_weight")}
        for row in table
    ]
    html = render(
        "ranking",
        facts={
            "Best by BIC": table[0]["model"],
            "Voxels averaged": about.voxels_averaged,
            "Measurements": about.measurements,
            "σ, as a share of S0": about.sigma,
        },
        matrix_title="BIC rank in 100 random halves of the measurements",
        models=[row["model"] for row in table],
        matrix=notes.stability,
        curves=notes.curves,
        colours=CATEGORIES,
        tables=[("Scores", SCORES, rounded), ("Fitted parameters", PARAMETERS, table)],
    )
    return Section(
        f"{source} (ranking)",
        html,
        [warning(text) for text in notes.sidecar.warnings],
        ranking_methods(record),
    )


def ranking_methods(record: Record[RankingNotes]) -> str:
    """Write the methods sentences of a ranking from its stored settings."""
    notes, entry = record.notes(), record.entry()
    used = from_json(notes.sidecar.settings, RankSettings)
    return (
        f"{len(notes.table)} compartment models were ranked with bids_mcm "
        f"{entry and entry.version} (Ferizi et al. 2013). The region's voxels with FA above "
        f"{used.rank_fa:g} and within {used.rank_angle:g}° of their mean direction were divided "
        f"by the b0 of the same echo time and averaged, and signals under {used.noise_floor:g} "
        f"were dropped. Each model was fitted under offset-Gaussian noise from {used.rank_starts} "
        "perturbed starts and from the models nested in it, and scored by the Bayesian "
        "information criterion. Stability was assessed in 100 random halves of the measurements."
    )
