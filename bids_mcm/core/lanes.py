"""Sixteen float32 values that move as one, so kernels read like scalar formulas.

LLVM maps the vector onto whatever the CPU has: one AVX-512 register, two of AVX2, four of NEON.
No operation mixes lanes, which is why a voxel's result cannot depend on its companions.

``Lanes`` is the vector, ``Mask`` the result of comparing two, and ``Rows`` a pointer to vectors:
``rows[i]`` is a vector, ``rows[i, lane]`` one number, and ``rows + i`` points further on.
They and the functions here exist in compiled code only. `core.native` gives each its instructions.
"""

from typing import Any, TypeAlias

WIDTH = 16
BLOCK = 3

Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any


def splat(number: Any) -> Lanes:
    """The same number in every lane."""


def where(mask: Mask, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """In each lane, take `chosen` where the mask is true, and `otherwise` elsewhere."""


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The smaller value; ``b`` where either is NaN."""


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger value; ``b`` where either is NaN."""


def sqrt(value: Lanes) -> Lanes:
    """The square root."""


def floor(value: Lanes) -> Lanes:
    """The whole number at or below the value."""


def nearest(value: Lanes) -> Lanes:
    """The nearest whole number."""


def power_of_two(exponent: Lanes) -> Lanes:
    """2**exponent for whole exponents within float32's range."""


def binary_exponent(value: Lanes) -> Lanes:
    """floor(log2(value)) for positive values."""


def bits(mask: Mask) -> Any:
    """The mask as an integer, lane 0 in the lowest bit."""


def as_rows(array: Any) -> Rows:
    """Point at a contiguous float32 array."""


def rows_from(array: Any, first: int) -> Rows:
    """Point at number `first` of a flat float32 array. It is faster than `as_rows` of a slice."""


def gather(table: Rows, width: int, row: Lanes, column: Lanes) -> Lanes:
    """In each lane, entry (row, column) of a float32 table whose rows have `width` numbers.

    The indices are whole numbers under 2**24, and the table has fewer than 2**31 entries.
    """


def stack_rows(count: int) -> Rows:
    """A constant number of uninitialised vectors that live until the calling function returns."""


def stack_array(shape: tuple[int, ...], dtype: type) -> Any:
    """A small array of zeros that lives until the calling function returns. Not for loops."""


def full_block(first: Rows, second: Rows, count: int, targets: tuple[Rows, ...]) -> None:
    """targets[i][j] = row i of `first` · row j of `second`, for BLOCK rows of `count` vectors."""


def diagonal_block(first: Rows, second: Rows, count: int, targets: tuple[Rows, ...]) -> None:
    """As `full_block` of the same rows twice, but only for j ≤ i."""


def call_at(address: int, arguments: tuple[Any, ...]) -> None:
    """Call the callback whose machine code lies at this address."""
