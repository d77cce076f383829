"""--rank-models at group level: each model's ranks across participants and sessions."""

import logging
from collections import defaultdict
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.errors import DataError, MissingInputError
from bids_mcm.io.atomic import locked, write_text, writing
from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.records import Record, differences
from bids_mcm.io.runs import Run
from bids_mcm.io.tables import add_table
from bids_mcm.journal import journal
from bids_mcm.report.pages import page
from bids_mcm.report.ranking import group_ranking_section
from bids_mcm.settings import Options
from bids_mcm.store.names import StatNames
from bids_mcm.workflows.participant import open_datasets
from bids_mcm.workflows.ranking import ranking_names, ranking_record
from bids_mcm.workflows.reporting import harmless
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)

COLUMNS = {
    "model": "The compartments.",
    "mean_rank": "Mean BIC rank, over each participant's runs and then over participants.",
    "best_rank": "Its best rank in any run.",
    "worst_rank": "Its worst.",
    "first": "Runs in which it comes first.",
}
RUN_COLUMNS = {
    "participant_id": "The participant.",
    "source": "The run.",
    "model": COLUMNS["model"],
    "bic_rank": "Its rank there.",
}


def run_group_ranking(options: Options, runner: Runner) -> Summary:
    with journal() as notes:
        found = _finished(options)
        orders = [[row["model"] for row in content["Table"]] for _, content in found]
        models = sorted(set.intersection(*map(set, orders)))
        if any(len(order) > len(models) for order in orders):
            log.warning(
                "Some runs had no pulse timings, so only the %d models that all have are ranked. Give timings for all.",
                len(models),
            )
    ranks = np.array(
        [[[name for name in order if name in models].index(model) + 1 for model in models] for order in orders]
    )
    people = defaultdict(list)
    for (run, _), row in zip(found, ranks, strict=True):
        people[run.subject].append(row)
    mean = np.mean([np.mean(rows, axis=0) for rows in people.values()], axis=0)
    order = np.argsort(mean, kind="stable")
    models, mean, ranks = [models[m] for m in order], mean[order], ranks[:, order]
    table = [
        dict(zip(COLUMNS, (model, float(value), own.min(), own.max(), (own == 1).sum()), strict=True))
        for model, value, own in zip(models, mean, ranks.T, strict=True)
    ]
    each_run = [
        dict(zip(RUN_COLUMNS, (f"sub-{run.subject}", run.name, model, place), strict=True))
        for (run, _), row in zip(found, ranks, strict=True)
        for model, place in zip(models, row, strict=True)
    ]
    names = StatNames(options.output_dir, options.output_dir / "group", "desc-ranking", "auto")
    summary = Summary(
        [f"{len(found)} run(s) of {len(people)} participant(s): the best by mean rank are {', '.join(models[:3])}"]
    )
    with locked(names.lock):
        with Record(names.root, names.record("models")).replacing({}) as draft:
            add_table(draft, names.table("models"), COLUMNS, table, {"Warnings": notes.warnings} | STAMP)
            add_table(draft, names.table("ranks"), RUN_COLUMNS, each_run, STAMP)
        if options.report:
            with harmless("the group"), writing(names.report):
                runs = [
                    {"source": run.name, "link": f"sub-{run.subject}.html", "best": models[row.argmin()]}
                    for (run, _), row in zip(found, ranks, strict=True)
                ]
                section = group_ranking_section(table, ranks, runs, found[0][1], notes.warnings)
                write_text(names.report, page("Group", [section]), names.lock.parent)
                summary.add_report(names.report)
    return summary


def _finished(options: Options) -> list[tuple[Run, dict[str, Any]]]:
    datasets, found = open_datasets(options), []
    missing = list(datasets.faults)
    for run in datasets.runs:
        record = ranking_record(ranking_names(run, options))
        if record.damage():
            missing.append(run.name)
        else:
            found.append((run, record.read()))
    if not found:
        raise MissingInputError(
            f"{options.output_dir} has no ranking. Run the participant level with --rank-models first."
        )
    if missing:
        log.warning("Left out, for want of a ranking: %s. Run the participant level for them.", ", ".join(missing))
    for run, content in found:
        if changed := [
            name
            for name in differences(found[0][1]["MadeFrom"]["Settings"], content["MadeFrom"]["Settings"])
            if name in vars(options.rank)
        ]:
            raise DataError(
                f"{run.name} was ranked with another {', '.join(changed)} than {found[0][0].name}. Rank them alike."
            )
    if warned := [run.name for run, content in found if content["Sidecar"]["Warnings"]]:
        log.warning("The rankings of %s gave warnings. Read their reports.", ", ".join(warned))
    return found
