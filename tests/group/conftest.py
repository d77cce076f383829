import shutil

import pytest

from bids_mcm.io import templates


@pytest.fixture(scope="package", autouse=True)
def offline(tmp_path_factory):
    """No template at hand, and no way to fetch one."""

    def refuse(name):
        raise ConnectionError(name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("templateflow")))
        patch.setattr(templates, "_download", refuse)
        yield


@pytest.fixture
def copy(tmp_path):
    """Makes a module's shared study this test's own, as `bids` and `out`."""
    return lambda root: shutil.copytree(root, tmp_path, dirs_exist_ok=True)
