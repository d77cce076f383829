"""The descriptor, the choice of CPU family, and the cache of kernels."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import boutiques
import pytest
from packaging.requirements import Requirement

import bids_mcm
from bids_mcm.cli import main
from bids_mcm.cli.parser import build_parser
from bids_mcm.utils.compute.cpu import FAMILIES, families_to_build, family, target_prebuilt_kernels

# Compiles one small kernel, which calls a function of another file.
BALL = """
import logging, numpy as np
logging.basicConfig(level="INFO")
from bids_mcm.core.compiler import address_of
from bids_mcm.fitting.models.stick import stick
address_of(stick)
"""


def start(tmp_path, code=BALL, package=Path(bids_mcm.__file__).parents[1], **variables):
    environment = (
        os.environ
        | {"PYTHONPATH": str(package), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        | variables
    )
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env=environment,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    )


def messages(process):
    text = process.communicate(timeout=300)[1]
    assert process.returncode == 0, text
    return text


def test_the_descriptor_is_valid_and_its_commands_parse(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--bids-exec-spec"])
    descriptor = capsys.readouterr().out
    boutiques.validate(descriptor)
    flags = {each.get("command-line-flag") for each in json.loads(descriptor)["inputs"]}
    wanted = {
        action.option_strings[0] for action in build_parser()._actions if action.option_strings
    }
    assert wanted - flags == {"--bids-exec-spec"}
    invocation = {
        "InputDataset": ["/in"],
        "OutputLocation": "/out",
        "AnalysisLevel": "group",
        "SubjectLabel": ["1", "2"],
    }
    invocation |= {"Fdr": 0.1, "MaxFascicles": 2, "NoReport": True, "Export": ["fixels"]}
    command = boutiques.execute("simulate", descriptor, "-i", json.dumps(invocation)).shell_command
    parsed = build_parser().parse_args(command.split()[1:])
    assert (parsed.participants, parsed.fdr, parsed.max_fascicles, parsed.report) == (
        ["1", "2"],
        0.1,
        2,
        False,
    )


def test_a_family_is_chosen_only_if_the_cpu_has_all_that_it_uses():
    for name, needed in FAMILIES.items():
        assert family(dict.fromkeys(needed, True)) == name
        for lacking in needed:
            chosen = family(dict.fromkeys(needed, True) | {lacking: False})
            assert chosen is None or lacking not in FAMILIES[chosen]
    assert family({"neon": True}) is None


@pytest.mark.slow
def test_jobs_share_a_cold_cache_and_survive_a_damaged_one(tmp_path):
    assert "Compiling" in "".join(map(messages, [start(tmp_path) for _ in range(3)]))
    assert messages(start(tmp_path)) == ""
    for file in (tmp_path / "cache").rglob("*.kernel"):
        file.write_bytes(file.read_bytes()[:100])
    assert "damaged" in messages(start(tmp_path))
    assert messages(start(tmp_path)) == ""


def test_a_cached_kernel_runs_without_numba(tmp_path):
    code = """
import sys, numpy as np
from bids_mcm.core.linear import row_sums
assert row_sums(np.arange(6).reshape(2, 3)).tolist() == [3, 12]
print("numba" in sys.modules, file=sys.stderr)
"""
    assert messages(start(tmp_path, code)).endswith("True\n")
    assert messages(start(tmp_path, code)) == "False\n"


@pytest.mark.slow
def test_a_kernel_that_needs_one_of_numbas_own_functions_gets_it(tmp_path):
    build = """
import math, pathlib
from bids_mcm.core.arguments import Floats1
from bids_mcm.core.native.build import build_kernel
def gamma(x: Floats1) -> None:
    x[0] = math.gamma(x[0])
code = build_kernel(gamma)
assert any(name.startswith("numba") for name in code.needs)
pathlib.Path("gamma").write_bytes(code.to_bytes())
"""
    run = """
import pathlib, numpy as np
from bids_mcm.core import cache, compiler
from bids_mcm.core.arguments import Floats1
from bids_mcm.core.machine_code import MachineCode
cache.read = lambda function: MachineCode.from_bytes(pathlib.Path("gamma").read_bytes())
@compiler.kernel
def gamma(x: Floats1) -> None: ...
gamma(x := np.array([5], np.float32))
assert x[0] == 24
"""
    messages(start(tmp_path, build))
    messages(start(tmp_path, run))


@pytest.mark.slow
def test_prebuilt_kernels_are_used_until_any_source_changes(tmp_path):
    package = tmp_path / "site"
    shutil.copytree(Path(bids_mcm.__file__).parent, package / "bids_mcm")
    prebuilt = {"BIDS_MCM_KERNELS": str(tmp_path / "cache")}
    assert "Compiling" in messages(start(tmp_path, package=package, **prebuilt))
    os.utime(package / "bids_mcm/fitting/models/stick.py", (0, 0))  # as packing an image does
    elsewhere = prebuilt | {"NUMBA_CACHE_DIR": str(tmp_path / "own")}
    assert messages(start(tmp_path, package=package, **elsewhere)) == ""
    assert not list(tmp_path.glob("own/**/*.kernel"))
    maths = package / "bids_mcm/core/vecmath.py"
    maths.write_text(
        maths.read_text().replace("SMALLEST_EXPONENT = -43.0", "SMALLEST_EXPONENT = -44.0")
    )
    assert "Compiling" in messages(start(tmp_path, package=package, **elsewhere))
    assert list(tmp_path.glob("own/**/*.kernel"))


@pytest.mark.parametrize("machine", ["aarch64", "arm64", "x86_64"])
def test_an_image_runs_one_of_the_families_that_it_builds(monkeypatch, machine):
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(
        "llvmlite.binding.get_host_cpu_features", lambda: dict.fromkeys(FAMILIES["x86-64-v3"], True)
    )
    monkeypatch.setattr(os, "environ", {"BIDS_MCM_KERNELS": "kernels"})
    target_prebuilt_kernels()
    assert os.environ["NUMBA_CPU_NAME"] == ("x86-64-v3" if machine == "x86_64" else "generic")
    assert os.environ["NUMBA_CPU_NAME"] in families_to_build()


@pytest.mark.parametrize(
    ("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64")]
)
def test_only_intel_macs_keep_to_the_last_numba_with_wheels_for_them(system, machine):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    place = {"sys_platform": system, "platform_machine": machine}
    wanted = [each for each in map(Requirement, project["dependencies"]) if each.name == "numba"]
    wanted = [each.specifier for each in wanted if not each.marker or each.marker.evaluate(place)]
    assert all("0.62.1" in each for each in wanted)
    assert all("0.63.0" in each for each in wanted) is ((system, machine) != ("darwin", "x86_64"))


def test_the_image_pins_every_dependency_at_a_version_that_the_project_allows():
    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    pins = dict(
        line.lower().split("==")
        for line in (root / "container/requirements.txt").read_text().split()
    )
    extras = [
        each for name in ("dask", "validator") for each in project["optional-dependencies"][name]
    ]
    for wanted in map(Requirement, project["dependencies"] + extras):
        assert wanted.marker or pins[wanted.name.lower()] in wanted.specifier
