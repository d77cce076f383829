"""The page of a ranking across runs."""

from pathlib import Path

import numpy as np

from bids_mcm.pipeline.store.ranking import StoredGroupRanking
from bids_mcm.pipeline.store.step import Job
from bids_mcm.report.group import GroupContent, update_group_pages
from bids_mcm.report.pages import Page, Section, render
from bids_mcm.report.ranking import ranking_methods
from bids_mcm.utils.notices import warning


def write_group_ranking_page(ranking: StoredGroupRanking, job: Job) -> Path:
    """Write the page that ranks the models across runs, and return its path."""

    def draw() -> Page:
        return Page("Group", [_group_section(ranking)])

    GroupContent(ranking.names, ranking.identity, draw).update(job)
    update_group_pages(ranking.names, {}, True, job)
    return ranking.names.report


def _group_section(ranking: StoredGroupRanking) -> Section:
    table = ranking.ranks.table
    ranks = ranking.ranks.by_run
    runs = [
        {
            "source": run.name,
            "link": f"sub-{run.subject}.html",
            "best": ranking.ranks.models[row.argmin()],
        }
        for (run, _), row in zip(ranking.rankings, ranks, strict=True)
    ]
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
        tables=[
            ("Models", headings, table),
            ("Runs", {"source": "Run", "best": "Best model"}, runs),
        ],
    )
    methods = (
        ranking_methods(ranking.rankings[0][1])
        + " Ranks were averaged within and then across participants."
    )
    return Section("Ranking", html, [warning(text) for text in ranking.warnings], methods)
