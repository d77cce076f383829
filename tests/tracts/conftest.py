"""The simulated head as a template, and patients who lie elsewhere in the scanner."""

import pytest

from tests.support import run
from tests.tracts.clinic import OPTIONS, add_patient, prepare


@pytest.fixture(scope="package")
def clinic(tmp_path_factory):
    """sub-healthy is whole. The others have one cavity, and all but sub-unmasked a mask of it."""
    root = tmp_path_factory.mktemp("clinic")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(root / "templates"))
        prepare(root)
        for label in ("healthy", "masked", "template", "unmasked"):
            add_patient(root, label)
        options = (*OPTIONS, root / "tracts", "--lesions", root / "lesions/{subject}.nii.gz")
        assert (
            run(root / "bids", root / "out", *options, "--export", "streamlines", report=True) == 0
        )
    return root


@pytest.fixture(autouse=True)
def toy_template(request, monkeypatch):
    if "clinic" in request.fixturenames:
        monkeypatch.setenv(
            "TEMPLATEFLOW_HOME", str(request.getfixturevalue("clinic") / "templates")
        )
