"""One kernel's machine code: as a file's content, and in this process's memory.

Running it takes LLVM's loader alone. Importing numba would cost a quarter of a head's whole fit.
"""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import msgspec

_DIGEST_SIZE = hashlib.sha256().digest_size
# An engine frees its code when it is collected.
_engines: list[Any] = []


@dataclass(frozen=True)
class MachineCode:
    """An object file, the name of its one public function, and the names that it needs."""

    content: bytes
    entry: str
    needs: list[str]

    def to_bytes(self) -> bytes:
        packed = msgspec.msgpack.encode(self)
        return hashlib.sha256(packed).digest() + packed

    @classmethod
    def from_bytes(cls, stored: bytes) -> "MachineCode":
        digest, packed = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        if digest != hashlib.sha256(packed).digest():
            raise ValueError("its checksum is wrong")
        return msgspec.msgpack.decode(packed, type=cls)

    def load(self) -> int:
        """The address of the entry."""
        machine = this_target().create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        _engines.append(engine)
        if not all(map(llvm.address_of_symbol, self.needs)):
            # Where the C library lacks a function, numba has its own.
            from bids_mcm.core.native.build import provide_numbas_functions

            provide_numbas_functions()
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.content))
        engine.finalize_object()
        return int(engine.get_function_address(self.entry))


@functools.cache
def this_target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())
