"""Compile every kernel into NUMBA_CACHE_DIR for each common CPU family.

None is run, so any CPU can build them.

With --this-cpu, they are compiled for this machine alone.
"""

import importlib
import os
import pkgutil
import subprocess
import sys

import bids_mcm
from bids_mcm.utils.compute.cpu import families_to_build

if "NUMBA_CPU_NAME" in os.environ or sys.argv[1:] == ["--this-cpu"]:
    for module in pkgutil.walk_packages(bids_mcm.__path__, "bids_mcm."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    importlib.import_module("bids_mcm.core.compiler").compile_all()
else:
    for family in families_to_build():
        target = {"NUMBA_CPU_NAME": family, "NUMBA_CPU_FEATURES": ""}
        subprocess.run([sys.executable, "-I", __file__], env=os.environ | target, check=True)
