import pytest

from tests.inputs.helpers import add_run, assert_true
from tests.support import run


@pytest.fixture
def image(bids):
    return add_run(bids)


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The output for the clean phantom, checked against its truth."""
    root = tmp_path_factory.mktemp("clean")
    add_run(root / "bids")
    assert run(root / "bids", root / "out") == 0
    assert_true(root / "out")
    return root / "out"
