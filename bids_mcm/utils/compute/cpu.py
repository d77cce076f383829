"""Choose the CPU for which the numerical kernels are compiled.

That is normally this machine's. A container ships kernels that were compiled for a few CPU
families.
"""

import os
import platform
from collections.abc import Mapping

import llvmlite.binding as llvm

# The environment variable that names the folder of precompiled kernels.
PREBUILT = "BIDS_MCM_KERNELS"
_V2 = ("cx16", "sahf", "popcnt", "sse3", "sse4.1", "sse4.2", "ssse3")
_V3 = (*_V2, "avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
_V4 = (*_V3, "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl")
# LLVM's names for the levels of the x86-64 ABI, fastest first, and all that each may use.
FAMILIES = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2}
# Every 64-bit ARM has NEON, which is all that the kernels use, so LLVM's baseline serves them all.
ARM_MACHINES = ("aarch64", "arm64")
ARM_FAMILY = "generic"


def families_to_build() -> list[str]:
    """List the CPU families for which a container of this architecture precompiles kernels."""
    machine = platform.machine()
    return (
        [ARM_FAMILY] if machine in ARM_MACHINES else list(FAMILIES) if machine == "x86_64" else []
    )


def family(features: Mapping[str, bool]) -> str | None:
    """Return the fastest x86-64 family that a CPU with these features supports, or None."""
    return next((name for name, needed in FAMILIES.items() if all(map(features.get, needed))), None)


def target_prebuilt_kernels() -> None:
    """Have numba compile for this CPU's family, not its exact model.

    Call it before numba is imported.
    """
    if os.environ.get(PREBUILT) and "NUMBA_CPU_NAME" not in os.environ:
        is_arm = platform.machine() in ARM_MACHINES
        name = ARM_FAMILY if is_arm else family(llvm.get_host_cpu_features())
        if name:
            os.environ.update(NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES="")


def target_cpu() -> tuple[str, str]:
    """Return LLVM's name and feature string of the CPU that kernels are compiled for.

    This is the host's CPU, unless NUMBA_CPU_NAME or NUMBA_CPU_FEATURES says otherwise.
    """
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    if "NUMBA_CPU_FEATURES" in os.environ:
        return name, os.environ["NUMBA_CPU_FEATURES"]
    if name == "generic":
        return name, ""
    try:
        return name, llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # on some systems LLVM cannot list them
        return name, ""
