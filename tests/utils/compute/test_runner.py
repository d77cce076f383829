import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bids_mcm.utils.compute.runner import Runner


def chunk_sizes(runner, count):
    seen = []
    maps = runner.over_voxels(
        "", count, np.arange(count).__getitem__, lambda rows: seen.append(len(rows)) or {"": rows}
    )
    np.testing.assert_array_equal(maps[""], np.arange(count))
    return seen


@given(st.integers(1, 20_000), st.integers(200, 9000), st.integers(1, 5))
def test_every_row_is_done_once_within_the_chunk_limit(count, chunk, threads):
    sizes = chunk_sizes(Runner(threads, chunk), count)
    assert sum(sizes) == count and min(sizes) > 0 and max(sizes) <= chunk


def test_threads_get_equal_shares_unless_there_is_too_little():
    assert chunk_sizes(Runner(2, 8192), 6000) == [3000] * 2
    assert chunk_sizes(Runner(2, 8192), 20_000) == [5000] * 4
    assert chunk_sizes(Runner(8, 8192), 500) == [500]
