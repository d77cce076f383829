"""A SIMD vector of sixteen float32 values, with which kernels read like scalar formulas.

Each position in the vector is called a lane, and holds a separate problem, such as one voxel. LLVM
maps the vector onto the CPU's registers: one of AVX-512, two of AVX2 or four of NEON. No operation
mixes lanes, so a voxel's result cannot depend on the other voxels in its vector.

``Lanes`` is the vector, and ``Mask`` the result of comparing two. ``Rows`` is a pointer to
consecutive vectors: ``rows[i]`` is a vector, ``rows[i, lane]`` is one number, and ``rows + i``
points i vectors further on. These types and the functions here work only in compiled code, and
`core.native` implements them.
"""

from typing import Any, TypeAlias

WIDTH = 16
BLOCK = 3

Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any


def splat(number: Any) -> Lanes:
    """Return a SIMD vector that holds the same number in every lane."""


def where(mask: Mask, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """In each SIMD lane, take `chosen` where the mask is true, and `otherwise` elsewhere."""


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller value in each SIMD lane, or ``b`` where either is NaN."""


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger value in each SIMD lane, or ``b`` where either is NaN."""


def sqrt(value: Lanes) -> Lanes:
    """Return the square root in each SIMD lane."""


def floor(value: Lanes) -> Lanes:
    """Round each SIMD lane down to a whole number."""


def nearest(value: Lanes) -> Lanes:
    """Round each SIMD lane to the nearest whole number."""


def power_of_two(exponent: Lanes) -> Lanes:
    """Return 2**exponent in each SIMD lane, for whole exponents within float32's range."""


def binary_exponent(value: Lanes) -> Lanes:
    """Return floor(log2(value)) in each SIMD lane, for positive values."""


def bits(mask: Mask) -> Any:
    """Pack a SIMD mask into an integer, with lane 0 in the lowest bit.

    It is 0 if no lane is true.
    """


def as_rows(array: Any) -> Rows:
    """View a contiguous float32 array as a sequence of SIMD vectors."""


def rows_from(array: Any, first: int) -> Rows:
    """View a flat float32 array as SIMD vectors from index `first` on.

    This is faster than `as_rows` of a slice.
    """


def gather(table: Rows, width: int, row: Lanes, column: Lanes) -> Lanes:
    """Read entry (row, column) of a float32 table with `width` columns, separately in each lane.

    The indices must be whole numbers under 2**24, and the table must have fewer than 2**31 entries.
    """


def stack_rows(count: int) -> Rows:
    """Allocate a constant number of uninitialised SIMD vectors on the calling function's stack.

    `count` must be a compile-time constant.
    """


def stack_array(shape: tuple[int, ...], dtype: type) -> Any:
    """Allocate a small array of zeros on the calling function's stack.

    Do not call it in a loop, because every call takes more of the stack.
    """


def full_block(first: Rows, second: Rows, count: int, targets: tuple[Rows, ...]) -> None:
    """Compute the 3 × 3 dot products between rows of `first` and of `second`, in each SIMD lane.

    Each row has `count` vectors, and targets[i][j] receives row i of `first` · row j of `second`.
    Both have BLOCK rows of `count` vectors.
    """


def diagonal_block(first: Rows, second: Rows, count: int, targets: tuple[Rows, ...]) -> None:
    """Compute the dot products among three rows, as `full_block` does, but only for j ≤ i."""


def call_at(address: int, arguments: tuple[Any, ...]) -> None:
    """Call the compiled function at this address, such as a compartment's signal, with
    `arguments`.
    """
