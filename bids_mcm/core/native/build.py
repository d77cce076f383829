"""Compile one kernel or callback with numba, into an object file that stands alone."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba import types
from numba.core.registry import cpu_target
from numba.extending import typeof_impl

from bids_mcm.core.helpers import Helper
from bids_mcm.core.machine_code import MachineCode, this_target
from bids_mcm.core.native import blocks, memory, probe, vectors
from bids_mcm.core.native.signatures import argument_types, reader_of_words
from bids_mcm.utils.compute.cpu import target_cpu
from bids_mcm.utils.errors import UserError

# What `machine_code.call_entry` calls, in LLVM's notation.
_ENTRY_TYPE = "i32 (ptr, ptr, ptr)"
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
    """Wrap a helper function with numba's compiler, once for each helper."""
    return numba.njit(forceinline=helper.is_inline, **_OPTIONS)(helper.function)


@typeof_impl.register(Helper)
def _type_of_helper(helper: Helper, context: Any) -> Any:
    """Give numba the type of a `Helper`, so that compiled code can call it."""
    return numba.typeof(_compiled(helper))


def build_kernel(function: Callable[..., None]) -> MachineCode:
    """Compile a function to machine code that Python can call with its packed arguments."""
    check_calling_convention()
    return _kernel_code(function, target_cpu())


def build_callback(function: Callable[..., None]) -> MachineCode:
    """Compile a function to machine code that other compiled code calls through a pointer."""
    check_calling_convention()
    return _machine_code(*_compile(function, argument_types(function)), target_cpu())


def provide_numbas_functions() -> None:
    """Tell LLVM's loader of the C functions that numba brings along."""
    with _jit_enabled():
        cpu_target.target_context.refresh()


@functools.cache
def check_calling_convention() -> None:
    """Build and run a kernel with a known answer, before any other is built and stored.

    Kernels are called by a convention that numba does not promise to keep. The probe is built for
    the plainest CPU, because a container's kernels may be built for a CPU that is not at hand.
    """
    code = _kernel_code(probe.kernel, ("generic", ""))
    if not probe.gives_known_answer(code.load(provide_numbas_functions)):
        raise _unsupported("a test kernel gave the wrong answer")


def _unsupported(symptom: str) -> UserError:
    """Build the error that tells the user that the installed numba and llvmlite cannot be used."""
    return UserError(
        f"bids_mcm cannot use numba {numba.__version__} with llvmlite {llvmlite.__version__}, "
        f"because {symptom}. Install the versions that bids_mcm requires (`pip check` lists any "
        "conflict), and unset the NUMBA_* and LLVMLITE_* environment variables."
    )


def _kernel_code(function: Callable[..., None], cpu: tuple[str, str]) -> MachineCode:
    """Compile a function for a `cpu`, behind an entry point that unpacks its packed arguments.

    Raise an error if numba gives that entry point an unexpected type.
    """
    body = Helper(function, is_inline=False)
    read_arguments = reader_of_words(function)

    def entry(words: Any) -> None:
        body(*read_arguments(words))  # type: ignore[operator]

    module, name = _compile(entry, (types.CPointer(types.int64),))
    # Calling a function of another type could crash the process before any answer is checked.
    found = str(module.get_function(name).global_value_type)
    if found != _ENTRY_TYPE:
        raise _unsupported(f"it gives kernels the type {found} in place of {_ENTRY_TYPE}")
    return _machine_code(module, name, cpu)


def _compile(function: Callable[..., None], arguments: tuple[Any, ...]) -> tuple[Any, str]:
    """Return LLVM's optimised module for a function, and the function's name in it."""
    with _jit_enabled():
        compiled = numba.njit(types.void(*arguments), **_OPTIONS)(function)
    name = compiled.overloads[arguments].fndesc.llvm_func_name
    return llvm.parse_assembly(compiled.inspect_llvm(arguments)), name


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT for a while, because kernels exist only as compiled code."""
    numba.config.reload_config()
    was_disabled = numba.config.DISABLE_JIT
    numba.config.DISABLE_JIT = False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = was_disabled


def _machine_code(module: Any, entry: str, cpu: tuple[str, str]) -> MachineCode:
    """Make an object file of a module, without the functions that its entry does not reach."""
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name != entry:
            each.linkage = "internal"
    name, features = cpu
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
    """Return the LLVM relocation model that numba uses on this architecture, so that ours
    matches.
    """
    return "static" if this_target().name.startswith("x86") else "default"
