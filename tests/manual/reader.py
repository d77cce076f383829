"""Follow a page of the manual as a reader would, in the current folder."""

import importlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import statsmodels.formula.api as smf

from bids_mcm.cli import main

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
}
# These pages use the output folder of the worked study, in this order.
AFTER_THE_STUDY = ("docs/findings.md", "docs/python.md", "docs/patient.md")
# Bash expands each command and writes it down. Ours then run in this process, where there is no
# network. Programs that need a container engine, a cluster, FSL or ANTs are stood in for, so that
# what they pass on to us is still tried.
RECORDING = r"""
set -e
record() { printf '%s\0' "$@" >> "$CALLS"; echo >> "$CALLS"; }
for name in bids_mcm python make pip docker apptainer probtrackx2 antsApplyTransforms; do
    eval "$name() { record $name \"\$@\"; }"
done
sbatch() {
    if [[ $* == *--wrap* ]]; then eval "${@: -1}"
    else SLURM_ARRAY_TASK_ID=0 source "${@: -1}"; echo 1; fi
}
"""


def blocks(text):
    """List the language and code of each example. Listings and formulas are marked `text`."""
    fenced = re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M)
    return [(language, code) for language, code in fenced if language != "text"]


def follow(text, *options):
    """Run each example. `options` are added to our commands."""
    for language, code in blocks(text):
        if language == "python":
            exec(code, {})
        elif language == "json":
            Path("filter.json").write_text(code)
            assert (
                main(["BIDS", "OUT", "participant", "--bids-filter-file", "filter.json", *options])
                == 0
            )
        elif language == "r":
            _linear_model_of_r(code)
        else:
            assert language == "sh"
            for program, *arguments in expanded(code):
                PROGRAMS[program](arguments, options)


def expanded(script):
    if re.search("tckgen|mrconvert", script) and not shutil.which("tckgen"):
        return []
    script = re.sub(r"-select \d+", "-select 1000", script)  # streamlines
    with tempfile.NamedTemporaryFile("r") as calls:
        done = subprocess.run(
            ["bash", "-c", f"CALLS={calls.name}{RECORDING}{script}"], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return [line.split("\0") for line in calls.read().split("\0\n")[:-1]]


def _linear_model_of_r(code):
    """Read the table and fit the formula with statsmodels, which shares R's notation."""
    path, missing, formula = re.fullmatch(
        r'wide <- read.delim\("(.+)", na.strings = "(.+)"\)\nsummary\(lm\((.+), data = wide\)\)\n',
        code,
    ).groups()
    table = pd.read_csv(path, sep="\t", na_values=missing, keep_default_na=False)
    assert smf.ols(formula, table).fit().nobs == len(table)


def _bids_mcm(arguments, options):
    assert main([*arguments, *options]) == 0, arguments


def _python(arguments, options):
    _, module, *rest = arguments
    module += ".__main__" * (module == "bids_mcm.demo")
    assert importlib.import_module(module).main(rest) == 0, arguments


def _make(arguments, options):
    subprocess.run(
        ["make", "--dry-run", *arguments], cwd=ROOT, check=True, stdout=subprocess.DEVNULL
    )


def _pip(arguments, options):
    assert arguments[0] == "install" and (ROOT / arguments[1] / "pyproject.toml").is_file()


def _container(arguments, options):
    if arguments[0] == "build":
        assert (ROOT / arguments[-1]).is_file()
        return
    image = next(n for n, word in enumerate(arguments) if word in ("bids_mcm", "bids_mcm.sif"))
    mounts = [
        each.split(":") for word in arguments[:image] if ":/" in word for each in word.split(",")
    ]
    outside = {inside: folder for folder, inside, *_ in mounts}
    _bids_mcm([outside.get(word, word) for word in arguments[image + 1 :]], options)


def _probtrackx2(arguments, options):
    samples, mask = (arguments[arguments.index(flag) + 1] for flag in ("-s", "-m"))
    assert Path(f"{samples}_th1samples.nii.gz").is_file() and Path(f"{mask}.nii.gz").is_file()


def _ants(arguments, options):
    for flag in ("-i", "-r", "-t"):
        assert Path(arguments[arguments.index(flag) + 1]).is_file(), flag


PROGRAMS = {
    "bids_mcm": _bids_mcm,
    "python": _python,
    "make": _make,
    "pip": _pip,
    "probtrackx2": _probtrackx2,
    "antsApplyTransforms": _ants,
}
PROGRAMS |= {"docker": _container, "apptainer": _container}
