"""Dot products of three rows against three, with all nine sums in registers.

Without AVX-512 nine whole vectors do not fit there, so the lanes are taken half at a time. That
needs a narrower vector than `Lanes`, and is why this loop is written in LLVM's terms.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bids_mcm.core import lanes
from bids_mcm.core.lanes import BLOCK, WIDTH
from bids_mcm.core.native.vectors import LanesType, RowsType, advance, define
from bids_mcm.utils.compute.cpu import target_cpu


def define_all() -> None:
    """Tell Numba how to compile `lanes.full_block` and `lanes.diagonal_block`."""
    kinds = RowsType, RowsType, types.Integer, types.BaseTuple
    define(lanes.full_block, kinds, types.none, _block(diagonal=False))
    define(lanes.diagonal_block, kinds, types.none, _block(diagonal=True))


def _parts() -> int:
    """Return in how many parts a 16-lane vector is processed: 1 with AVX-512, and otherwise 2."""
    name, features = target_cpu()
    return 1 if "+avx512f" in features or name == "x86-64-v4" else 2


def _block(diagonal: bool) -> Any:
    """Return the LLVM code generator for the dot products of three rows with three others.

    With `diagonal`, the rows are the same, and only the lower triangle is computed.
    """
    pairs = [(i, j) for i in range(BLOCK) for j in range(i + 1 if diagonal else BLOCK)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, count, targets = arguments
        parts = _parts()
        targets = cgutils.unpack_tuple(builder, targets)
        vector = ir.VectorType(ir.FloatType(), WIDTH // parts)

        def address(rows: Any, index: Any, part: int) -> Any:
            row = advance(builder, rows, index, LanesType.llvm)
            return advance(builder, row, count.type(part), vector)

        def column(rows: Any, index: Any, part: int) -> list[Any]:
            places = (builder.add(builder.mul(count, count.type(k)), index) for k in range(BLOCK))
            return [builder.load(address(rows, at, part), align=4, typ=vector) for at in places]

        for part in range(parts):
            sums = {
                pair: cgutils.alloca_once_value(builder, vector([0.0] * vector.count))
                for pair in pairs
            }
            with cgutils.for_range(builder, count) as loop:
                a = column(first, loop.index, part)
                b = a if diagonal else column(second, loop.index, part)
                for (i, j), total in sums.items():
                    product = builder.fmul(a[i], b[j], flags=("contract",))
                    so_far = builder.load(total, typ=vector)
                    builder.store(builder.fadd(so_far, product, flags=("contract",)), total)
            for (i, j), total in sums.items():
                target = address(targets[i], count.type(j), part)
                builder.store(builder.load(total, typ=vector), target, align=4)
        return context.get_dummy_value()

    return generate
