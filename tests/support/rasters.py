"""GeoTIFF scenes of dark water and bright land, and models that have been told about them."""

import numpy as np
import rasterio

from sarforge.models.info import TrainingData
from support.models import tiny_model

CRS, TRANSFORM = "EPSG:32631", rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
LEVEL, CLASSES = 200.0, ("land", "water")
HEADED = {"name": "multitask", "width": 3, "levels": 1, "input": "amplitude", "channels": 2}
HEADED |= {"segmentation_head": [4], "height": False, "despeckle": False}


def coast(rows=96, cols=96, seed=0):
    """VV and VH amplitude, and a mask. The upper half is water, 12 dB under the land."""
    water = np.broadcast_to(np.arange(rows)[:, None] < rows // 2, (rows, cols))
    speckle = np.random.default_rng(seed).rayleigh(size=(2, rows, cols))
    pixels = LEVEL * speckle * np.where(water, 0.5, 2) * np.array([1.5, 0.6])[:, None, None]
    return pixels.astype(np.float32), water.astype(np.uint8)


def write_tiff(path, bands, names=(), mask=None, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    bands = bands.reshape(-1, *bands.shape[-2:])
    count, height, width = bands.shape
    profile = {"crs": CRS, "transform": TRANSFORM} | profile
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)
        if names:
            file.descriptions = [f"{name} amplitude" for name in names]
        if mask is not None:
            file.write_mask(mask)
    return path


def read_tiff(path):
    with rasterio.open(path) as file:
        return file.read()


def trained_on(network, classes=(), **sensors):
    """A model with random weights, whose record says that it saw these sensors."""
    usual = {"kind": "amplitude", "channels": 2, "level": LEVEL, "polarisations": [["VV", "VH"]]}
    sensors = {name: usual | own for name, own in (sensors or {"s1": {}}).items()}
    data = [TrainingData(digest="d", samples=1, sensors=sensors)]
    return tiny_model(network, data=data, classes=classes)
