"""The pooled equations' solution, against NumPy's in float64."""

import numpy as np
import pytest

from bids_mcm.cohort.density import densities


@pytest.mark.parametrize(("measurements", "scale"), [(0, 1), (6, 30), (40, 1), (40, 100)])
def test_the_ridge_estimate_and_its_variance(rng, measurements, scale):
    rows = scale * rng.normal(size=(20, measurements, 15))
    products = (rows.transpose(0, 2, 1) @ rows).astype(np.float32)
    normal, measured = products[:, :-1, :-1].astype(float), products[:, -1, :-1]
    inverse = np.linalg.inv(normal + np.eye(14))
    density, variances = densities(products[:, *np.tril_indices(15)])
    np.testing.assert_allclose(density, np.einsum("nij,nj->ni", inverse, measured), atol=1e-6)
    expected = np.einsum("nii->ni", inverse @ normal @ inverse)
    np.testing.assert_allclose(variances, expected, rtol=1e-5, atol=1e-12)
