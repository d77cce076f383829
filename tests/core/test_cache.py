"""The cache of kernels never holds or hands out code that was built in another way."""

import ast
import re
from importlib import metadata
from pathlib import Path

import pytest

import bids_mcm
from bids_mcm.core import cache
from bids_mcm.core.native import build, probe
from bids_mcm.utils.errors import UserError
from tests.test_shipping import messages, start

PACKAGE = Path(bids_mcm.__file__).parent
SUMS = """
import logging, numpy as np
logging.basicConfig(level="INFO")
from bids_mcm.core.linear import row_sums
assert row_sums(np.arange(6).reshape(2, 3)).tolist() == [3, 12]
"""
folder_name = cache.folder_name.__wrapped__


@pytest.mark.parametrize(
    ("name", "value", "matters"),
    [
        ("NUMBA_OPT", "0", True),
        ("NUMBA_LOOP_VECTORIZE", "0", True),
        ("NUMBA_BOUNDSCHECK", "1", True),
        ("NUMBA_CPU_NAME", "nocona", True),
        ("LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS", "0", True),
        ("NUMBA_NUM_THREADS", "3", False),
        ("NUMBA_CACHE_DIR", "elsewhere", False),
    ],
)
def test_a_setting_that_changes_the_code_changes_the_folder(monkeypatch, name, value, matters):
    before = folder_name()
    monkeypatch.setenv(name, value)
    assert (folder_name() != before) is matters


def test_versions_and_numbas_configuration_file_change_the_folder(monkeypatch, tmp_path):
    names = {folder_name()}
    monkeypatch.setattr(metadata, "version", lambda package: "0.1")
    names.add(folder_name())
    monkeypatch.setattr("llvmlite.__version__", "0.1")
    names.add(folder_name())
    monkeypatch.chdir(tmp_path)
    Path(".numba_config.yaml").write_text("opt: 0")
    names.add(folder_name())
    assert len(names) == 4


def test_the_key_covers_every_file_from_which_compiled_code_takes_a_name():
    covered = cache.kernel_sources()
    used = set()
    for source in covered.values():
        statements = ast.parse(source).body
        origins = {
            alias.asname or alias.name: each.module
            for each in statements
            if isinstance(each, ast.ImportFrom) and each.module.startswith("bids_mcm")
            for alias in each.names
        }
        for each in statements:
            decorators = set(map(ast.unparse, getattr(each, "decorator_list", [])))
            if decorators & {"kernel", "helper", "inline", "callback"}:
                nodes = (node for line in each.body for node in ast.walk(line))
                names = {node.id for node in nodes if isinstance(node, ast.Name)}
                used |= {origins[name] for name in names & set(origins)}
    files = {PACKAGE.parent / f"{module.replace('.', '/')}.py" for module in used}
    assert PACKAGE / "fitting/models/restriction.py" in files
    assert files <= set(covered)


@pytest.mark.slow
def test_a_kernel_that_was_built_without_optimisation_is_not_used_later(tmp_path):
    assert "Compiling" in messages(start(tmp_path, SUMS, NUMBA_OPT="0"))
    assert "Compiling" in messages(start(tmp_path, SUMS))
    assert messages(start(tmp_path, SUMS)) == ""


@pytest.mark.slow
def test_kernels_compile_although_numbas_compiler_is_switched_off(tmp_path):
    code = SUMS + "import numba; assert numba.config.DISABLE_JIT"
    assert "Compiling" in messages(start(tmp_path, code, NUMBA_DISABLE_JIT="1"))


def test_arguments_that_arrive_changed_are_found_before_a_kernel_is_built(monkeypatch):
    pack = probe.as_words
    monkeypatch.setattr(
        probe,
        "as_words",
        lambda function, given: pack(function, (given[0], probe.Line(0.5, 7), given[2])),
    )
    build.check_calling_convention.cache_clear()
    with pytest.raises(UserError, match=r"cannot use numba .* gave the wrong answer"):
        build.build_kernel(probe.kernel)


def test_a_kernel_of_another_type_is_never_called(monkeypatch):
    monkeypatch.setattr(build, "_ENTRY_TYPE", "void (ptr)")
    with pytest.raises(UserError, match=re.escape("the type i32 (ptr, ptr, ptr)")):
        build.build_kernel(probe.kernel)


def test_no_typed_pointer_is_asked_of_llvmlite():
    for path in (PACKAGE / "core/native").glob("*.py"):
        assert not re.search(r"\.pointee|\.as_pointer\(|PointerType\([^)]", path.read_text()), path
