"""NISAR's, OPERA's and ICEYE's newer products, written from their descriptions."""

import json

import h5py
import numpy as np
import pytest
import rasterio

import sarforge
from sarforge.errors import ReadError
from support.geocoded import GRID, PIXELS, POWER, UTM, X, Y, assert_is_the_power
from support.products import write_raster


def _grid(group, x="xCoordinates", y="yCoordinates"):
    group[x], group[y], group["projection"] = X, Y, 32611
    return group


def test_nisar_gcov_is_the_power_on_its_diagonal(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["science/LSAR/identification/missionId"] = "10"
        group = _grid(file.create_group("science/LSAR/GCOV/grids/frequencyA"))
        group["HHHH"], group["HVHV"], group["HHHV"] = *POWER, PIXELS[0]
        group["numberOfLooks"] = group["mask"] = np.ones((24, 17), "u1")
    image = sarforge.read(path, calibrate=True)
    assert_is_the_power(image, ("HH", "HV"))
    assert image.sensor == "nisar-gcov" and "γ⁰" in image.notes[-1]
    with h5py.File(path, "r+") as file:
        file["science/LSAR/GCOV/grids/frequencyA/mask"][:2, 0] = 0, 255
    assert (~sarforge.read(path).valid).sum() == 2
    with h5py.File(path, "r+") as file:
        file.move("science/LSAR/GCOV", "science/LSAR/GUNW")
    with pytest.raises(ReadError, match="is a NISAR GUNW product"):
        sarforge.read(path)


@pytest.mark.parametrize(
    ("image", "table", "axes"),
    [
        (
            "science/LSAR/GSLC/grids/frequencyA",
            "science/LSAR/GSLC/metadata/calibrationInformation/geometry/sigma0",
            ("xCoordinates", "yCoordinates"),
        ),
        (
            "data",
            "metadata/calibration_information/sigma_naught",
            ("x_coordinates", "y_coordinates"),
        ),
    ],
    ids=["NISAR GSLC", "OPERA CSLC"],
)
def test_a_geocoded_slc_has_its_place_and_calibration(tmp_path, image, table, axes):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        group = _grid(file.create_group(image), *axes)
        group["VV"], group["flattening_phase"] = PIXELS[0], POWER[0]
        file[table] = [[100.0, 116], [146, 162]]
        file[table].parent.update(zip(axes, (X[[0, -1]], Y[[0, -1]]), strict=True))
    read = sarforge.read(path, calibrate=True)
    assert (read.kind, read.polarisations, read.georeference.transform) == (
        "complex",
        ("VV",),
        GRID,
    )
    rows, cols = np.mgrid[:24, :17]
    np.testing.assert_allclose(read.data[0], PIXELS[0] / (100 + 2 * rows + cols), rtol=1e-5)


@pytest.mark.parametrize("exponent", [1, 0.5])
def test_iceyes_amplitude_and_phase_are_one_complex_image_with_range_down(tmp_path, exponent):
    steps = np.array([0.01, 2 * np.pi / 65535])
    stored = np.stack(
        [(np.abs(PIXELS[0]) / steps[0]) ** exponent, (np.angle(PIXELS[0]) + np.pi) / steps[1]]
    )
    properties = {
        "sar:polarizations": ["VV"],
        "sar:pixel_spacing_range": 0.5,
        "sar:pixel_spacing_azimuth": 0.2,
        "view:incidence_angle": 30,
        "iceye:calibration_factor": 0.08,
        "iceye:amplitude_mapping": {
            "function": "power",
            "parameters": {"scale": 1, "exponent": exponent},
        },
    }
    tags = {"ICEYE_PROPERTIES": json.dumps(properties)}
    path = write_raster(
        tmp_path / "a.tif", stored.round().astype("u2"), tags=tags, scales=list(steps), **UTM
    )
    with rasterio.open(path, "r+") as raster:
        raster.offsets = 0, -np.pi
        raster.update_tags(1, NAME="AMPLITUDE"), raster.update_tags(2, NAME="PHASE")
    image = sarforge.read(path, calibrate=True).oriented()
    assert image.polarisations == ("VV",) and image.spacing == pytest.approx((0.2, 1))
    np.testing.assert_allclose(
        image.data[0], 0.2 * PIXELS[0].T, rtol=0.05 if exponent < 1 else 1e-3
    )


def test_iceyes_grd_takes_its_metadata_from_the_item_beside_it(tmp_path):
    stored = np.abs(PIXELS[:1]).astype("u2")
    stored[0, 0] = 0
    path = write_raster(tmp_path / "ICEYE_X9_GRD.tif", stored, scales=[0.5])
    properties = {"iceye:calibration_factor": 0.04, "sar:polarizations": ["VV"]}
    path.with_suffix(".json").write_text(json.dumps({"properties": properties}))
    image = sarforge.read(path, calibrate=True)
    assert (image.kind, image.polarisations) == ("amplitude", ("VV",)) and not image.valid[0].any()
    np.testing.assert_allclose(image.data, 0.1 * stored, rtol=1e-6)
