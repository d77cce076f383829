"""Our ranking of real callosum voxels beside Table 1 of Ferizi et al. 2013: python -m
benchmarks.ranking
"""

import csv
import tempfile
from pathlib import Path

from scipy.stats import spearmanr

from benchmarks.common import COMMAND, data_folder, header, measure

# By BIC, in the paper's 2×4 hour dataset.
PAPER = """
Zeppelin-Stick-Dot Zeppelin-Cylinder-Dot Zeppelin-Stick-Sphere Tensor-Stick-Dot
Zeppelin-Cylinder-Sphere Tensor-Cylinder-Dot Tensor-Stick-Sphere Tensor-Cylinder-Sphere
Zeppelin-Stick-Astrosticks Zeppelin-Stick-Astrocylinders Zeppelin-Cylinder-Astrosticks
Zeppelin-Cylinder-Astrocylinders Tensor-Stick-Astrosticks Tensor-Stick-Astrocylinders
Tensor-Cylinder-Astrosticks Tensor-Cylinder-Astrocylinders Bizeppelin Zeppelin-Stick
Zeppelin-Cylinder Tensor-Stick Tensor-Cylinder Ball-Cylinder-Astrosticks
Ball-Cylinder-Astrocylinders Ball-Cylinder-Dot Ball-Cylinder-Sphere Ball-Cylinder
Ball-Stick-Astrocylinders Ball-Stick-Astrosticks Ball-Stick-Sphere Ball-Stick Ball-Stick-Dot Tensor
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [
            *COMMAND,
            data_folder() / "callosum",
            out,
            "participant",
            "--rank-models",
            "--skip-bids-validation",
        ]
        measure(*command, "--rank-starts", 1, "--quiet")  # compiles the kernels
        cost = measure(*command)
        rows = list(
            csv.DictReader(
                next(Path(out).rglob("*_models.tsv")).read_text().splitlines(), delimiter="\t"
            )
        )
    theirs = [PAPER.split().index(row["model"]) + 1 for row in rows]
    header("Model", "BIC over the best", "Rank", "In the paper", "Stability")
    for row, place in zip(rows, theirs, strict=True):
        print(
            f"| {row['model']} | {float(row['bic']) - float(rows[0]['bic']):.0f} | "
            f"{row['bic_rank']} | {place} | {row['stability']} |"
        )
    print(f"\nSpearman's correlation: {spearmanr(range(len(rows)), theirs).statistic:.2f}")
    print(f"{cost.wall_s:.0f} s, {cost.cpu_s:.0f} CPU s, {cost.peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
