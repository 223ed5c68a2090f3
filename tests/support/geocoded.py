"""One small geocoded scene, which the tests of many formats write and read back."""

import numpy as np
import pytest
import rasterio

from support.products import power, speckle

POWER, PIXELS = power(shape=(2, 24, 17)), speckle(2, 24, 17)
GRID = (30.0, 0.0, 5e5, 0.0, -30.0, 4e6)
UTM = {"crs": "EPSG:32611", "transform": rasterio.Affine(*GRID)}
WKT = rasterio.CRS.from_epsg(32611).to_wkt()
X, Y = 5e5 + 15 + 30 * np.arange(17), 4e6 - 15 - 30 * np.arange(24)


def assert_is_the_power(image, polarisations=("VV", "VH")):
    assert image.polarisations == polarisations
    np.testing.assert_allclose(image.intensity(), POWER, rtol=1e-4)
    assert image.georeference.transform == pytest.approx(GRID)
    assert image.spacing == pytest.approx((30, 30)) and image.range_axis is None
