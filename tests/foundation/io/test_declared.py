"""A scale, an offset, a unit and nodata count wherever a format lets them stand."""

import json

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import zarr
from PIL import Image, TiffImagePlugin

import sarforge
from sarforge.io.labels import UNLABELLED, open_label, survey_masks
from support.products import power, speckle, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
DB = 10 * np.log10(power(shape=(1, 24, 17)))
STORED = np.round((DB + 50) / 0.002).astype("u2")
STORED[0, :2, :3] = 65_535
CF = {"scale_factor": 0.002, "add_offset": -50.0, "_FillValue": 65_535, "units": "dB"}
STAC = {"raster:scale": 0.002, "raster:offset": -50, "nodata": 65_535, "unit": "dB"}
FIELDS = "<Scale>{}</Scale><Offset>{}</Offset><NoDataValue>{}</NoDataValue><UnitType>{}</UnitType>"
PACKED = FIELDS.format(*CF.values())


def pam(path, *bands):
    listed = (f'<PAMRasterBand band="{n}">{x}</PAMRasterBand>' for n, x in enumerate(bands, 1))
    path.with_name(f"{path.name}.aux.xml").write_text(f"<PAMDataset>{''.join(listed)}</PAMDataset>")
    return path


def edited(path, band_tags=None, **fields):
    with rasterio.open(path, "r+") as raster:
        raster.update_tags(1, **(band_tags or {}))
        for name, value in fields.items():
            setattr(raster, name, value)
    return path


def vrt(source, inside=""):
    source.with_suffix(".vrt").write_text(
        f'<VRTDataset rasterXSize="17" rasterYSize="24"><VRTRasterBand dataType="UInt16">{inside}'
        f"<SimpleSource><SourceFilename>{source.name}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    return source.with_suffix(".vrt")


def hdf5(path, attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("a/b/c/d/e/f/g/h/pixels", data=STORED[0]).attrs.update(attributes)
    return path


def netcdf(path, **attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("y", 24), file.createDimension("x", 17)
        variable = file.createVariable("VV", "i", ("y", "x"))
        variable[:] = STORED[0]
        for name, value in (CF | {"_FillValue": -1} | attributes).items():
            setattr(variable, name, value)
    return path


def zarr_array(path, attributes):
    zarr.open_group(path, mode="w").create_array("VV", data=STORED[0], attributes=attributes)
    return path


def item(path, properties=None, **own):
    asset = {"href": write_raster(path, STORED).name, "type": "image/tiff", **own}
    properties = {"datetime": "2024-01-01T00:00:00Z", **(properties or {})}
    record = {"type": "Feature", "stac_version": "1.1.0", "id": "a", "geometry": None, "links": []}
    record |= {"assets": {"vv": asset}, "properties": properties}
    path.with_suffix(".json").write_text(json.dumps(record))
    return path.with_suffix(".json")


def snap_tiff(path):
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags[65000] = (
        "<Dimap_Document><Image_Interpretation><Spectral_Band_Info><BAND_NAME>VV</BAND_NAME>"
        "<PHYSICAL_UNIT>dB</PHYSICAL_UNIT><SCALING_FACTOR>0.002</SCALING_FACTOR><SCALING_OFFSET>"
        "-50</SCALING_OFFSET><NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED><NO_DATA_VALUE>65535"
        "</NO_DATA_VALUE></Spectral_Band_Info></Image_Interpretation></Dimap_Document>"
    )
    Image.fromarray(STORED[0]).save(path, "TIFF", tiffinfo=tags)
    return path


def envi(path):
    with write_raster(path, STORED, "ENVI").with_suffix(".hdr").open("a") as header:
        header.write("data gain values = {0.002}\ndata offset values = {-50}\n")
        header.write("data ignore value = 65535\ndata units = dB\n")
    return path


WAYS = {
    "a TIFF's band tags": lambda p: edited(write_raster(p, STORED), CF),
    "a TIFF's own tags": lambda p: write_raster(p, STORED, tags=CF | {"scale": 10}),
    "a TIFF's sidecar": lambda p: pam(write_raster(p, STORED), PACKED),
    "SNAP's tag": snap_tiff,
    "a PNG's sidecar": lambda p: pam(write_raster(p, STORED, "PNG"), PACKED),
    "an ENVI header": envi,
    "an ENVI sidecar": lambda p: pam(write_raster(p, STORED, "ENVI"), PACKED),
    "a VRT": lambda p: vrt(write_raster(p, STORED), PACKED),
    "a VRT's source": lambda p: vrt(pam(write_raster(p, STORED), PACKED)),
    "plain HDF5": lambda p: hdf5(p, CF | {"offset": [100, 200]}),
    "a second missing value": lambda p: netcdf(p, missing_value=[7, 65_535]),
    "a valid range": lambda p: netcdf(p, valid_range=[0, 60_000]),
    "an unpacked valid range": lambda p: netcdf(p, valid_max=40.0),
    "Zarr's nodata": lambda p: zarr_array(p, CF | {"_FillValue": None, "nodata": 65_535}),
    "a STAC asset": lambda p: item(p, **STAC),
    "a STAC item": lambda p: item(p, STAC),
    "a STAC item's bands": lambda p: item(
        p, {"bands": [{"name": "VH", "raster:scale": 1}, {"name": "VV", **STAC}]}
    ),
    "STAC's levels": lambda p: item(
        p, STAC | {"raster:scale": 5, "nodata": 1}, nodata=65_535, bands=[{"raster:scale": 0.002}]
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_packed_db_are_read_whatever_declares_them(tmp_path, way):
    image = sarforge.read(WAYS[way](tmp_path / "a.dat"))
    valid = STORED[0] != 65_535
    assert image.kind == "db" and (image.validity() == valid).all()
    np.testing.assert_allclose(image.data[:, valid], DB[:, valid], atol=0.002)


def test_each_band_has_its_own_nodata_and_one_left_out_masks_nothing(tmp_path):
    values = power(shape=(3, 24, 17))
    values[0, 0], values[1, 1], values[2] = 7, 8, 9
    path = write_raster(tmp_path / "a.tif", values, names=["VV", "VH", "angle"])
    image = sarforge.read(pam(path, *(f"<NoDataValue>{n}</NoDataValue>" for n in (7, 8, 9))))
    assert not image.valid[:2].any() and image.valid[2:].all()


def test_a_tag_that_outlived_unpacking_is_not_applied_again(tmp_path):
    path = write_raster(tmp_path / "a.tif", DB.astype("f4"), tags=CF)
    np.testing.assert_array_equal(sarforge.read(path).data, DB.astype("f4"))


def test_prose_in_tags_does_not_hide_a_band(tmp_path):
    tags = {"units": "power ratio", "long_name": "cross-section per unit area"}
    path = edited(write_raster(tmp_path / "a.tif", power(shape=(1, 24, 17))), tags)
    assert sarforge.read(path).kind == "intensity"


def test_a_complex_raster_has_a_scale_too(tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels := speckle(1, 24, 17), scales=[0.5])
    np.testing.assert_array_equal(sarforge.read(path).data, pixels / 2)


METRES = np.array([[[-15.0, 0.0, 25.0, np.nan]]])


@pytest.mark.parametrize(
    ("unit_m", "offset", "declare"),
    [
        (0.01, 0, lambda p: edited(p, scales=[0.01])),
        (0.1, -100, lambda p: edited(p, scales=[0.1], offsets=[-100], units=["metre"])),
        (0.003048, 0, lambda p: edited(p, scales=[0.01], units=["US survey foot"])),
        (0.01, 0, lambda p: edited(p, units=["cm"])),
        (0.1, 0, lambda p: edited(p, units=["0.1 m"])),
        (0.1, 0, lambda p: edited(p, {"scale_factor": 0.1, "units": "m"})),
        (0.1, 0, lambda p: edited(p, descriptions=["height_dm"])),
        (1, 0, lambda p: edited(p, descriptions=["Ann's survey, 50 cm"])),
        (0.1, 0, lambda p: pam(p, FIELDS.format(1, 0, 30_000, "dm"))),
    ],
)
def test_heights_are_metres_and_may_be_negative(tmp_path, unit_m, offset, declare):
    stored = np.nan_to_num(np.round((METRES - offset) / unit_m), nan=30_000).astype("i2")
    path = declare(write_raster(tmp_path / "a.tif", stored, nodata=30_000))
    np.testing.assert_allclose(open_label(path).height(), METRES[0], atol=0.01)
    assert np.isnan(open_label(path).height(nodata=stored[0, 0, 2])[0, 2])


def test_a_unit_that_is_no_length_is_named(tmp_path):
    path = edited(write_raster(tmp_path / "a.tif", np.ones((1, 4, 4), "u1")), units=["storeys"])
    assert "'storeys'" in open_label(path, for_heights=True).notes[0]


def _with_mask_file(path):
    write_raster(path, np.uint8([[[0, 1, 9]]]))
    write_raster(path.with_name(f"{path.name}.msk"), np.uint8([[[255, 255, 0]]]))
    return path


@pytest.mark.parametrize(
    "write",
    [
        lambda p: pam(write_raster(p, np.uint8([[[0, 1, 9]]]), "PNG"), FIELDS.format(1, 0, 9, "")),
        lambda p: edited(write_raster(p, np.uint8([[[0, 1, 9]]])), {"_FillValue": 9}),
        lambda p: write_raster(p, np.uint8([[[0, 255, 9]]]), scales=[0.00392157], nodata=9),
        lambda p: edited(write_raster(p, np.int8([[[-5, -4, 9]]]), nodata=9), offsets=[5]),
        _with_mask_file,
    ],
)
def test_a_mask_is_read_as_it_declares(tmp_path, write):
    legend = survey_masks([path := write(tmp_path / "a.dat")])
    assert legend.codes == (0, 1) and open_label(path).mask(legend).tolist() == [[0, 1, UNLABELLED]]
