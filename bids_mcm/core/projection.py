"""Variable projection (Golub and Pereyra 1973), which solves for the amplitudes directly.

Both functions take the normal equations of the whole problem, in which the amplitudes come first.
"""

from bids_mcm.core.arguments import Ints1
from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import Rows, bits, maximum, minimum, splat, stack_rows, where
from bids_mcm.core.normal_equations import (
    FROZEN,
    RIDGE,
    TRIANGLE,
    back_substitute,
    cholesky,
    row_start,
)
from bids_mcm.core.terms import MAX_TERMS

_SMALL_TRIANGLE = (MAX_TERMS + 1) * (MAX_TERMS + 2) // 2


@inline
def _free_block(normal: Rows, terms: int, free: Rows, out: Rows) -> None:
    """Copy the amplitudes' block of the normal equations to `out`, freezing those not `free`.

    A frozen amplitude gets a huge diagonal entry, so that it cannot move.
    """
    for k in range(row_start(terms)):
        out[k] = normal[k]
    for k in range(terms):
        out[row_start(k) + k] = where(
            free[k] > 0.0, normal[row_start(k) + k] * (1.0 + RIDGE) + 1e-12, FROZEN
        )


@helper
def project(normal: Rows, terms: int, amplitudes: Rows) -> None:
    """Solve for the compartments' amplitudes by non-negative least squares, with an active set.

    `normal` is the lower triangle of the normal equations, whose row `terms` is the right-hand
    side. `amplitudes` holds the start and is updated in place, separately in each SIMD lane.
    """
    system, free = stack_rows(_SMALL_TRIANGLE), stack_rows(MAX_TERMS)
    descent, step = normal + row_start(terms), system + row_start(terms)
    for k in range(terms):
        free[k] = where((amplitudes[k] > 0.0) | (descent[k] > 0.0), 1.0, 0.0)
    going = splat(1.0) > 0.0
    for _ in range(3 * terms):
        _free_block(normal, terms, free, system)
        for k in range(terms):
            step[k] = descent[k] * free[k]
        cholesky(system, terms, terms + 1)
        back_substitute(system, terms, step)
        length = splat(1.0)
        for k in range(terms):
            step[k] = where(going, step[k] * free[k], 0.0)
            length = where(step[k] < 0.0, minimum(amplitudes[k] / -step[k], length), length)
        for k in range(terms):
            hit = (step[k] < 0.0) & (amplitudes[k] / -step[k] <= length)
            amplitudes[k] = where(hit, 0.0, maximum(amplitudes[k] + length * step[k], 0.0))
            free[k] = where(hit, 0.0, free[k])
            for j in range(terms):
                descent[j] -= length * step[k] * normal[row_start(max(j, k)) + min(j, k)]
        whole = going & (length >= 1.0)
        going = going & ~whole
        for k in range(terms):
            released = whole & (free[k] <= 0.0) & (descent[k] > 1e-7)
            free[k] = where(released, 1.0, free[k])
            going = going | released
        if bits(going) == 0:
            return


@helper
def complete_normal_equations(normal: Rows, terms: int, owners: Ints1, amplitudes: Rows) -> None:
    """Add to the normal equations the term that makes variable projection's Jacobian exact.

    It is Bᵀ(ΦᵀΦ)⁻¹B, with B[j, k] = ∂φⱼ/∂θₖ · r, where φⱼ is compartment j's signal and r the
    residual. Parameter k belongs to the compartment `owners[k]`. Eliminating the amplitudes from
    the plain equations gives Kaufman's approximation of the projected Jacobian. With this term it
    gives the exact one.
    """
    size = terms + len(owners)
    system = stack_rows(TRIANGLE)
    _free_block(normal, terms, amplitudes, system)
    for k in range(terms, size):
        owner = owners[k - terms]
        for j in range(terms):
            system[row_start(k) + j] = 0.0
        slope = normal[row_start(size) + k] / amplitudes[owner]
        system[row_start(k) + owner] = where(amplitudes[owner] > 0.0, slope, 0.0)
    cholesky(system, terms, size)
    for k in range(terms, size):
        for other in range(terms, k + 1):
            for j in range(terms):
                normal[row_start(k) + other] += (
                    system[row_start(k) + j] * system[row_start(other) + j]
                )
