import os
from pathlib import Path

# As in the command. Tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "bids"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("BIDS_MCM_TEST_DATA")):
        pytest.skip("BIDS_MCM_TEST_DATA does not name a folder of real scans")
    return Path(folder)
