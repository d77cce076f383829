"""How arguments reach a kernel."""

from typing import NamedTuple

import numpy as np
import pytest

from bids_mcm.core.arguments import Flags1, Floats1, Floats2, Floats3, Ints1
from bids_mcm.core.compiler import kernel
from bids_mcm.core.lanes import WIDTH, as_rows, gather, stack_array


class Settings(NamedTuple):
    factor: float
    planes: Ints1
    negates: bool
    offset: int


@kernel
def scale_planes(volume: Floats3, settings: Settings, out: Floats2, done: Flags1) -> None:
    if settings.offset < -100:
        raise ValueError
    sums = stack_array(out.shape, np.float64)
    for plane in settings.planes:
        done[plane] = True
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                sums[i, j] += volume[plane, i, j]
                value = settings.factor * sums[i, j] + settings.offset
                out[i, j] = -value if settings.negates else value


@pytest.mark.parametrize("negates", [False, True])
def test_arrays_scalars_and_named_tuples_arrive_whole(rng, negates):
    volume = rng.random((4, 3, 5), np.float32)
    out, done = np.empty((3, 5), np.float32), np.zeros(4, bool)
    scale_planes(volume, Settings(0.3, np.array([3, 1]), negates, -7), out, done)
    expected = 0.3 * (volume[3] + volume[1]) - 7
    np.testing.assert_allclose(out, -expected if negates else expected, rtol=1e-6)
    assert done.tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    "volume",
    [
        np.zeros((4, 3, 5)),
        np.zeros((4, 3, 5), ">f4"),
        np.zeros((4, 3, 5), np.float32, order="F"),
        np.zeros((4, 3, 10), np.float32)[..., ::2],
        np.zeros((4, 15), np.float32),
        np.frombuffer(bytes(240), np.float32).reshape(4, 3, 5),
    ],
)
def test_an_array_that_the_machine_code_would_misread_is_refused(volume):
    out, done = np.empty((3, 5), np.float32), np.zeros(4, bool)
    with pytest.raises(TypeError, match="scale_planes takes a writable array of float32"):
        scale_planes(volume, Settings(1, np.array([0]), False, 0), out, done)


def test_an_exception_in_a_kernel_is_not_lost():
    volume, out = np.zeros((1, 1, 1), np.float32), np.zeros((1, 1), np.float32)
    with pytest.raises(RuntimeError, match="scale_planes failed"):
        scale_planes(volume, Settings(1, np.array([0]), False, -101), out, np.zeros(1, bool))


@kernel
def look_up(table: Floats2, indices: Floats2, out: Floats1) -> None:
    places = as_rows(indices)
    as_rows(out)[0] = gather(as_rows(table), table.shape[1], places[0], places[1])


def test_each_lane_gathers_its_own_entry(rng):
    table = rng.random((7, 11), np.float32)
    rows, columns = rng.integers(7, size=WIDTH), rng.integers(11, size=WIDTH)
    out = np.empty(WIDTH, np.float32)
    look_up(table, np.array([rows, columns], np.float32), out)
    np.testing.assert_array_equal(out, table[rows, columns])
