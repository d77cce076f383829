"""Fast gzip in which the same data always give the same bytes."""

from collections.abc import Iterable
from typing import BinaryIO

from isal import igzip

OPENING_BYTES = 4


def write_gzip(file: BinaryIO, head: bytes, blocks: Iterable[memoryview] = ()) -> None:
    """Write `head` and then `blocks` as one gzip stream, with no file name and no time in it."""
    with igzip.GzipFile("", "wb", 1, file, mtime=0) as stream:
        # When ISA-L's fast path opens a stream, its matches depend on the compressor's address in
        # memory, and about one file in 8,000 differs. A few flushed bytes open it by the slow path.
        stream.write(head[:OPENING_BYTES])
        stream.flush()
        stream.write(memoryview(head)[OPENING_BYTES:])
        for block in blocks:
            stream.write(block)
