"""The page that lists every run of an output folder with its quality."""

from collections import Counter
from collections.abc import Sequence

from bids_mcm.io.tables import Row
from bids_mcm.report.pages import anchor, render

# In the order of the page: the runs that need attention come first.
_VERDICTS = {
    "failed": "✕ Failed",
    "do not use": "✕ Do not use",
    "check": "! Read the warnings",
    "usable": "✓ Usable",
}


def index_html(rows: Sequence[Row]) -> str:
    """Draw the table of quality as a page that needs no network.

    Parameters
    ----------
    rows : sequence of mappings
        The rows of runs.tsv, keyed by its columns.

    Returns
    -------
    str
        The whole of index.html.
    """
    order = list(_VERDICTS)
    counts = Counter(str(row["verdict"]) for row in rows)
    shown = [_shown(row) for row in sorted(rows, key=lambda row: order.index(str(row["verdict"])))]
    facts = {text: counts[name] for name, text in _VERDICTS.items() if counts[name]}
    return render("index", title="Quality of each run", rows=shown, facts=facts)


def _shown(row: Row) -> dict[str, object]:
    chosen = [
        str(row[key]) for key in ("model", "selection") if row[key] not in ("ballstick", "auto")
    ]
    name = f"{row['source']} ({', '.join(chosen)})" if chosen else str(row["source"])
    coverage = row.get("coverage")
    return {
        **row,
        "name": name,
        "link": row.get("report"),
        "anchor": anchor(name),
        "verdict": _VERDICTS[str(row["verdict"])],
        "is_flagged": row["verdict"] != "usable",
        "coverage": None if coverage is None else round(100 * float(coverage)),
    }
