"""Store a kernel's machine code in a file, and load it into this process.

Loading needs only LLVM. Importing numba would take a quarter of the time of a whole head's fit.
"""

import ctypes
import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import msgspec

_DIGEST_SIZE = hashlib.sha256().digest_size
# An engine frees its code when it is collected.
_engines: list[Any] = []
# In numba's calling convention a function takes room for a result, room for an exception, and then
# its own arguments, and returns 0 unless it raised. `native.build` checks that this still holds.
_OutputSlot = ctypes.c_void_p * 1
_Entry = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)


@dataclass(frozen=True)
class MachineCode:
    """An object file, the name of its one public function, and the names that it needs."""

    content: bytes
    entry: str
    needs: list[str]

    def to_bytes(self) -> bytes:
        """Serialise the machine code for the cache, with a SHA-256 checksum in front."""
        packed = msgspec.msgpack.encode(self)
        return hashlib.sha256(packed).digest() + packed

    @classmethod
    def from_bytes(cls, stored: bytes) -> "MachineCode":
        """Read machine code from a cache file's bytes, or raise ValueError if its checksum is
        wrong.
        """
        digest, packed = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        if digest != hashlib.sha256(packed).digest():
            raise ValueError("its checksum is wrong")
        return msgspec.msgpack.decode(packed, type=cls)

    def load(self, provide_missing: Callable[[], None]) -> int:
        """Link the code into this process, and return the address of its entry.

        `provide_missing` is called first if the code needs a function that the process lacks.
        """
        machine = this_target().create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        _engines.append(engine)
        if not all(map(llvm.address_of_symbol, self.needs)):
            provide_missing()
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.content))
        engine.finalize_object()
        return int(engine.get_function_address(self.entry))


def call_entry(address: int, words: bytes) -> bool:
    """Call compiled code with its packed arguments, releasing the GIL, and return whether it
    succeeded.
    """
    return bool(_Entry(address)(_OutputSlot(), _OutputSlot(), words) == 0)


@functools.cache
def this_target() -> Any:
    """Initialise LLVM, and return its target for this machine."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())
