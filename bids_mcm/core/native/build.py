"""Compile one kernel or callback with numba, into an object file that stands alone."""

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core.registry import cpu_target
from numba.extending import typeof_impl

from bids_mcm.core.compiler import Helper
from bids_mcm.core.machine_code import MachineCode, this_target
from bids_mcm.core.native import blocks, memory, vectors
from bids_mcm.core.native.signatures import argument_types, reader_of_words
from bids_mcm.utils.compute.cpu import target_cpu

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

vectors.define_all()
blocks.define_all()
memory.define_all()


@functools.cache
def _compiled(helper: Helper) -> Any:
    return numba.njit(forceinline=helper.is_inline, **_OPTIONS)(helper.function)


@typeof_impl.register(Helper)
def _type_of_helper(helper: Helper, context: Any) -> Any:
    return numba.typeof(_compiled(helper))


def build_kernel(function: Callable[..., None]) -> MachineCode:
    body = Helper(function, is_inline=False)
    read_arguments = reader_of_words(function)

    def entry(words: Any) -> None:
        body(*read_arguments(words))  # type: ignore[operator]

    return _build(entry, (types.CPointer(types.int64),))


def build_callback(function: Callable[..., None]) -> MachineCode:
    return _build(function, argument_types(function))


def provide_numbas_functions() -> None:
    """Tell LLVM's loader of the C functions that numba brings along."""
    cpu_target.target_context.refresh()


def _build(function: Callable[..., None], arguments: tuple[Any, ...]) -> MachineCode:
    compiled = numba.njit(types.void(*arguments), **_OPTIONS)(function)
    entry = compiled.overloads[arguments].fndesc.llvm_func_name
    return _machine_code(compiled.inspect_llvm(arguments), entry)


def _machine_code(assembly: str, entry: str) -> MachineCode:
    """From LLVM's optimised assembly, without the functions that the entry does not reach."""
    module = llvm.parse_assembly(assembly)
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name != entry:
            each.linkage = "internal"
    name, features = target_cpu()
    machine = this_target().create_target_machine(
        cpu=name, features=features, opt=3, reloc=_relocation(), codemodel="jitdefault", jit=True
    )
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    needs = [
        each.name
        for each in (*module.functions, *module.global_variables)
        if each.is_declaration and not each.name.startswith("llvm.")
    ]
    return MachineCode(machine.emit_object(module), entry, needs)


def _relocation() -> str:
    """As numba chooses it for the same loader."""
    return "static" if this_target().name.startswith("x86") else "default"
