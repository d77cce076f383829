"""The inverse of a deformation, against deformations that are known in closed form."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec

from bids_mcm.spatial.inversion import invert_on_grid
from bids_mcm.spatial.registration import Volume, world_points
from tests.studies import motion

TEMPLATE = from_matvec(2 * np.eye(3), [-50, -50, -50])


@settings(max_examples=8)
@given(st.floats(0, 7), st.floats(-30, 30), st.floats(0.7, 1.3))
def test_the_deformation_brings_the_inverse_back(amplitude, degrees, scale):
    linear = motion((degrees, 5, -degrees / 2), (12, -20, 7), scale)

    def deform(points):
        return apply_affine(linear, points + amplitude * np.sin(points[..., [1, 2, 0]] / 9))

    run_affine = motion((8, 0, 15), (12, -20, 7)) @ from_matvec(np.diag([2.5, 2, 3]), [-70] * 3)
    places = world_points((56, 70, 47), run_affine)
    brain = np.linalg.norm(places - [12, -20, 7], axis=-1) < 34 * scale
    field = deform(world_points((51, 51, 51), TEMPLATE)).astype(np.float32)
    found = invert_on_grid(field, TEMPLATE, Volume(brain, run_affine))
    assert np.linalg.norm(deform(found[brain]) - places[brain], axis=-1).max() < 0.15
    # Far beyond the template's grid, it stays near the linear part.
    assert np.abs(found - apply_affine(np.linalg.inv(linear), places)).max() < 3 * amplitude + 0.1
