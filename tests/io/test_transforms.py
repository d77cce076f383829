"""ANTs transforms, against nitransforms and within little memory."""

import tracemalloc

import h5py
import numpy as np
import pytest
from nitransforms import manip

from bids_mcm.io.transforms import map_points
from bids_mcm.utils.errors import DataError

SIZE = (60, 70, 200)


def write_transform(path, kind="float", spelling="Transform", first="AffineTransform"):
    """An affine and a smooth field of 1 mm voxels, in LPS."""
    z, y, x = np.indices(SIZE[::-1], np.float32)
    field = np.stack([np.sin(y / 20), 2 * np.cos(z / 30), np.sin((x + z) / 25)], axis=-1)
    members = {
        first: ([1.1, 0.1, 0, -0.1, 0.9, 0.05, 0, 0, 1, 3, -4, 5], [10.0, 20, 30]),
        "DisplacementFieldTransform": (
            field.ravel(),
            [*SIZE, 0, 0, 0, 1, 1, 1, *np.eye(3).ravel()],
        ),
    }
    with h5py.File(path, "w") as file:
        file["TransformGroup/0/TransformType"] = [f"CompositeTransform_{kind}_3_3".encode()]
        for number, (name, (values, fixed)) in enumerate(members.items(), 1):
            member = file.create_group(f"TransformGroup/{number}")
            member["TransformType"] = [f"{name}_{kind}_3_3".encode()]
            member[f"{spelling}Parameters"] = np.asarray(
                values, {"float": "f4", "double": "f8"}[kind]
            )
            member[f"{spelling}FixedParameters"] = fixed
    return path


@pytest.mark.parametrize(("kind", "spelling"), [("float", "Transform"), ("double", "Tranform")])
def test_a_field_is_sampled_without_being_held(tmp_path, rng, kind, spelling):
    # The splines of nitransforms ring near the edges.
    points = rng.uniform(8, np.array(SIZE) - 9, (2000, 3)) * [-1, -1, 1]
    expected = manip.load(write_transform(tmp_path / "plain.h5"), fmt="h5").map(points)
    path = write_transform(tmp_path / "xfm.h5", kind, spelling)
    tracemalloc.start()
    try:
        np.testing.assert_allclose(map_points(path, points), expected, atol=2e-3)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 3
    finally:
        tracemalloc.stop()


def test_an_unknown_kind_of_transform_is_named(tmp_path):
    with pytest.raises(DataError, match=r"xfm\.h5.*BSplineTransform"):
        map_points(write_transform(tmp_path / "xfm.h5", first="BSplineTransform"), np.zeros((1, 3)))
