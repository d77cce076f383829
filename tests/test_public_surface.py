"""What scripts rely on. Entries may be added here, but never changed or removed."""

import inspect
import os
import re
import subprocess
import sys

import pytest

import bids_mcm
from bids_mcm.cli.parser import build_parser
from bids_mcm.demo.tissue import signal
from tests.datasets import SCHEME, TRUTH, add_run, noisy
from tests.spatial.test_spaces import write_template
from tests.support import run

OPTIONS = """
-h --help --version --participant-label --participant_label --session-label --session-id
--derivatives --mask --preprocess --export --no-report --force --bootstrap --output-spaces --aligned
--contrast --covariates --atlas --null-weight --fdr --model --max-fascicles --selection
--noise-model --diffusivity --roi --no-neighbours --diffusivity-prior --misfit-tolerance
--ftest-level --ard-burn-in --ard-jumps --ard-sample-every --rank-models --big-delta --small-delta
--scheme-file --rank-fa --rank-angle --noise-floor --rank-starts --bids-filter-file
--bids-database-dir --skip-bids-validation --skip_bids_validation --skip_bids_validator
--b0-threshold --bvec-convention --bval-scaling --grad-dev --denoiser --separate-runs --nprocs
--n_cpus --nthreads --mem-mb --mem_mb --scheduler --random-seed -v --verbose --quiet
--bids-exec-spec --change --measures --permutations --single-case --analysis --exclude --subset
--reference --tracts --lesions --tail --blocks --select-tracts
"""
CHOICES = {
    "--preprocess": "motion denoise susceptibility",
    "--export": "bedpostx fixels anima averaged",
    "--measures": "weights vf vfiso fa md logfc",
    "--model": "auto ball-stick ball-cylinders multi-tensor watson ddi",
    "--selection": "auto average aicc aic bic ftest generalization ard",
    "--noise-model": "auto gaussian offset-gaussian rician",
    "--bvec-convention": "auto fsl voxel",
    "--bval-scaling": "auto yes no",
    "--denoiser": "mppca nlm",
}
ARGUMENTS = {
    "Scheme": "bvals bvecs b0_threshold",
    "fit": (
        "data scheme mask model selection noise_model max_fascicles neighbours diffusivity_prior "
        "misfit_tolerance diffusivities roi ftest_level ard_burn_in ard_jumps ard_sample_every "
        "random_seed nprocs"
    ),
    "rank_models": (
        "data scheme roi big_delta small_delta echo_times rank_fa rank_angle noise_floor "
        "rank_starts random_seed nprocs"
    ),
    "Ranking": "table stability settings",
    "load": "path",
    "test": "values design contrast graph blocks tail permutations random_seed nprocs",
}
POSITIONAL = {"Scheme": 2, "fit": 3, "rank_models": 3, "Ranking": 3, "load": 1, "test": 3}
FIT = (
    "confidence count criterion directions evidence fractions isotropic_fraction parameters "
    "predict rmse s0 weights"
)
MAPS = """
count peaks vf vfiso weights criterion confidence evidence s0 rmse sigma diffusivity fa md
candidates averaged bootmean bootvariance cone vfspread
"""
CONTRAST = [
    f"stat-{name}_statmap.nii.gz"
    for name in ("effect", "variance", "z", "p", "q", "effect_desc-fdr")
]
CONTRAST += ["desc-fdr_mask.nii.gz", "clusters.tsv"]


def test_python():
    assert {"Fit", "Ranking", "Scheme", "__version__", "fit", "rank_models"} <= set(
        bids_mcm.__all__
    )
    assert {"Study", "load", "test"} <= set(bids_mcm.__all__)
    assert {"graph", "plot", "profiles", "reference", "test", "tracts", "values", "visits"} <= set(
        dir(bids_mcm.Study)
    )
    assert set(FIT.split()) <= set(dir(bids_mcm.Fit))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_released_calls_still_bind(name):
    """A new argument is optional, and does not take the place of an old one."""
    parameters, released = (
        inspect.signature(getattr(bids_mcm, name)).parameters,
        ARGUMENTS[name].split(),
    )
    assert [each for each in parameters if each in released] == released
    assert all(
        parameters[each].default is not inspect.Parameter.empty
        for each in parameters
        if each not in released
    )
    positional = [
        each for each in parameters if parameters[each].kind != inspect.Parameter.KEYWORD_ONLY
    ]
    assert positional[: POSITIONAL[name]] == released[: POSITIONAL[name]]


def test_options():
    actions = {flag: action for action in build_parser()._actions for flag in action.option_strings}
    assert set(OPTIONS.split()) <= actions.keys()
    for flag, choices in CHOICES.items():
        assert set(choices.split()) <= set(actions[flag].choices)
    assert {"afq", "streamlines"} <= set(actions["--export"].choices)


def test_one_contrast_may_stand_before_the_positional_arguments():
    parsed = build_parser().parse_args(["--contrast", "group:a-b", "bids", "out", "group"])
    assert (parsed.contrasts, parsed.level) == (["group:a-b"], "group")


@pytest.mark.parametrize("module", ["bids_mcm", "bids_mcm.compare", "bids_mcm.demo"])
def test_modules_that_are_commands(module):
    done = subprocess.run([sys.executable, "-m", module, "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stdout[:6]) == (0, "usage:")


def test_the_command_that_fetches_the_atlas(tmp_path):
    """With no atlas at hand and no network, it says where the atlas belongs."""
    code = """
import runpy, urllib.request
def refuse(*arguments, **options):
    raise OSError("no network")
urllib.request.OpenerDirector.open = refuse
runpy.run_module("bids_mcm.io.bundles", run_name="__main__")
"""
    variables = os.environ | {"BIDS_MCM_ATLASES": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert done.stderr.startswith(f"The tract atlas needs {tmp_path}")


def test_the_command_that_fetches_a_template(tmp_path):
    write_template(tmp_path)
    command, home = (
        [sys.executable, "-m", "bids_mcm.io.templates", "Toy"],
        {"TEMPLATEFLOW_HOME": str(tmp_path)},
    )
    assert (
        subprocess.check_output(command, env=os.environ | home, text=True)
        == f"Toy is in {tmp_path}\n"
    )


def test_output_names(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for number in (1, 2, 3):
        add_run(bids, f"sub-0{number}_ses-a", noisy(signal(TRUTH, SCHEME), 5 + number))
    assert run(bids, out, "--bootstrap", 5, "--export", *CHOICES["--export"].split()) == 0
    assert run(bids, out, "--aligned", level="group", report=True) == 0

    def listed(folder):
        return {path.name for path in folder.iterdir() if not re.search(r"^\.|\.json$", path.name)}

    tests = [
        f"model-ballstick_contrast-w{count}_{ending}" for count in range(4) for ending in CONTRAST
    ]
    own = [f"model-ballstick_param-{name}_dwimap.nii.gz" for name in MAPS.split()] + [
        "desc-fit_mask.nii.gz"
    ]
    own += [
        f"model-ballstick{ending}" for ending in (".bedpostX", "_fixels", "_anima", "_anima.mcm")
    ]
    assert listed(out / "sub-01/ses-a/dwi") >= {f"sub-01_ses-a_{name}" for name in own + tests}
    assert listed(out / "group") >= {f"space-aligned_{name}" for name in tests} | {
        "model-ballstick_runs.tsv",
        "log",
    }
    assert listed(out) >= {
        name + ending
        for name in ("sub-01", "sub-02", "sub-03", "group")
        for ending in ("", ".html")
    }
