"""SNAP's exports, NetCDF and Zarr, written from their descriptions."""

import json
import shutil

import numpy as np
import pytest
import scipy.io
import zarr
from PIL import Image, TiffImagePlugin

import sarforge
from sarforge.errors import ReadError
from sarforge.io import discover, open_scenes
from support.geocoded import PIXELS, POWER, WKT, X, Y, assert_is_the_power
from support.products import write_raster, zip_folder


def _dimap_xml(bands, extra=""):
    files = infos = ""
    for index, (name, (unit, values)) in enumerate(bands.items()):
        number = f"<BAND_INDEX>{index}</BAND_INDEX>"
        if values is not None:
            files += f'<Data_File><DATA_FILE_PATH href="a.data/{name}.hdr"/>{number}</Data_File>'
        infos += (
            f"<Spectral_Band_Info>{number}<BAND_NAME>{name}</BAND_NAME><PHYSICAL_UNIT>{unit}"
            f"</PHYSICAL_UNIT><VIRTUAL_BAND>{values is None}</VIRTUAL_BAND></Spectral_Band_Info>"
        )
    return (
        "<Dimap_Document><METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE><Raster_Dimensions>"
        f"<NCOLS>17</NCOLS><NROWS>24</NROWS></Raster_Dimensions><Data_Access>{files}</Data_Access>"
        f"<Image_Interpretation>{infos}</Image_Interpretation>{extra}</Dimap_Document>"
    )


def _iq_bands(*suffixes):
    bands = {}
    for suffix in suffixes:
        for name, layer in zip(("VH", "VV"), PIXELS[::-1], strict=True):
            name = suffix.format(name)
            bands |= {f"i_{name}": ("real", layer.real), f"q_{name}": ("imaginary", layer.imag)}
            bands[f"Intensity_{name}"] = ("intensity", None)
    return bands


def _write_dimap(folder, bands, extra=""):
    for name, (_, values) in bands.items():
        if values is not None:
            write_raster(folder / f"a.data/{name}.img", values[None], "ENVI")
    (folder / "a.dim").write_text(_dimap_xml(bands, extra))
    return folder / "a.dim"


def test_snaps_i_and_q_are_joined_with_or_without_their_dim(tmp_path):
    grids = listed = ""
    for index, (name, values) in enumerate(
        {"latitude": [[47, 47], [46, 46]], "longitude": [[11, 12]] * 2}.items()
    ):
        stem = f"a.data/tie_point_grids/{name}"
        write_raster(tmp_path / f"{stem}.img", np.float32([values]), "ENVI")
        number = f"<TIE_POINT_GRID_INDEX>{index}</TIE_POINT_GRID_INDEX>"
        listed += (
            f'<Tie_Point_Grid_File><TIE_POINT_GRID_FILE_PATH href="{stem}.hdr"/>'
            f"{number}</Tie_Point_Grid_File>"
        )
        grids += (
            f"<Tie_Point_Grid_Info>{number}<TIE_POINT_GRID_NAME>{name}</TIE_POINT_GRID_NAME>"
            "<OFFSET_X>0.5</OFFSET_X><OFFSET_Y>0.5</OFFSET_Y><STEP_X>16</STEP_X><STEP_Y>23</STEP_Y>"
            "</Tie_Point_Grid_Info>"
        )
    extra = f"<Data_Access>{listed}</Data_Access><Tie_Point_Grids>{grids}</Tie_Point_Grids>"
    path = _write_dimap(tmp_path, _iq_bands("IW1_{}") | {"elevation": ("meters", POWER[0])}, extra)
    image = sarforge.read(tmp_path)
    assert image.polarisations == ("VV", "VH") and image.georeference.gcps[-1] == (
        23.5,
        16.5,
        12,
        46,
        0,
    )
    np.testing.assert_array_equal(image.data, PIXELS)
    np.testing.assert_array_equal(sarforge.read(tmp_path / "a.data/q_IW1_VH.img").data, PIXELS[1:])
    path.unlink()
    np.testing.assert_array_equal(sarforge.read(tmp_path).data, PIXELS)


def test_a_snap_stack_has_a_scene_for_each_date(tmp_path):
    path = _write_dimap(tmp_path, _iq_bands("{}_mst_01Jan2020", "{}_slv1_13Jan2020"))
    assert [(s.part, s.shape[0]) for s in open_scenes(path)] == [("01Jan2020", 2), ("13Jan2020", 2)]


def test_snaps_geotiff_names_its_bands_in_a_private_tag(tmp_path):
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags[65000] = _dimap_xml({"Intensity_VH": ("intensity", POWER), "Sigma0_VH_db": ("dB", None)})
    Image.fromarray(1e4 * POWER[0]).save(tmp_path / "a.tif", tiffinfo=tags)
    image = sarforge.read(tmp_path / "a.tif")
    assert (image.kind, image.polarisations) == ("intensity", ("VH",))


@pytest.mark.parametrize("version", [1, 2])
def test_classic_netcdf_has_a_scene_for_each_time(tmp_path, version):
    with scipy.io.netcdf_file(path := tmp_path / "a.nc", "w", version=version) as file:
        for name, size in {"time": None, "y": 24, "x": 17}.items():
            file.createDimension(name, size)
        file.createVariable("x", "d", ("x",))[:], file.createVariable("y", "d", ("y",))[:] = X, Y
        file.createDimension("one", 1)
        file.createVariable("crs", "i", ("one",)).crs_wkt = WKT
        for name, layer in zip(("VH", "VV"), POWER[::-1], strict=True):
            variable = file.createVariable(f"Sigma0_{name}", "f", ("time", "y", "x"))
            variable[:] = np.stack([2 * layer, layer])
    assert len(open_scenes(path)) == 2
    assert_is_the_power(sarforge.read(path, part="time1"))


def test_netcdfs_unsigned_and_packed_values_are_decoded(tmp_path):
    stored = np.full((24, 17), 40_000, "u2")
    stored[0, 0] = 65_535
    with scipy.io.netcdf_file(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 24), file.createDimension("x", 17)
        variable = file.createVariable("Amplitude_VV", "h", ("y", "x"))
        variable[:], variable.scale_factor = stored.view("i2"), 0.5
        variable._Unsigned, variable._FillValue = "true", -1
    image = sarforge.read(path)
    assert image.data[0, 1, 1] == 20_000 and (~image.valid).sum() == 1


def _znap(folder):
    group = zarr.open_group(folder, mode="w", zarr_format=2)
    group.attrs["geocoding"] = {"WKT": WKT, "IMAGE_TO_MODEL_TRANSFORM": [30, 0, 0, -30, 5e5, 4e6]}
    for name, layer in zip(
        ("Sigma0_VV", "Sigma0_VH", "elevation"), [*POWER, POWER[0]], strict=True
    ):
        attributes = {"_ARRAY_DIMENSIONS": ["y", "x"], "no_data_value_used": True}
        group.create_array(name, data=layer, chunks=(10, 10), attributes=attributes)
    virtual = {"virtual_band_expression": "1"}
    group.create_array("Gamma0_VV", shape=(24, 17), dtype="f4", attributes=virtual)
    entries = {"MISSION": ("ascii", "SENTINEL-1A"), "is_terrain_corrected": ("int8", "AQ==")}
    attributes = [{"name": k, "data": {"type": t, "elems": v}} for k, (t, v) in entries.items()]
    group.create_group("SNAP")
    metadata = [{"name": "Abstracted_Metadata", "attributes": attributes}]
    (folder / "SNAP/product_metadata.json").write_text(json.dumps(metadata))
    return folder


def test_snaps_zarr_is_read_as_a_folder_or_a_zip(tmp_path):
    folder = _znap(tmp_path / "a.znap")
    assert discover(tmp_path).products == (str(folder),)
    for path in (folder, zip_folder(folder), shutil.make_archive(tmp_path / "flat", "zip", folder)):
        assert_is_the_power(image := sarforge.read(path))
        assert image.sensor == "sentinel-1-snap"
    (folder / "Sigma0_VH/1.0").write_bytes(b"damaged")
    with pytest.raises(ReadError, match=r"a\.znap.*damaged"):
        sarforge.read(folder)


def test_xarrays_zarr_may_hold_the_polarisations_along_an_axis(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group.create_array(
        "backscatter",
        data=POWER,
        dimension_names=["pol", "y", "x"],
        shards=(2, 24, 20),
        chunks=(1, 12, 10),
    )
    group.create_array("pol", shape=(2,), dtype=str)[:] = np.array(["vv", "vh"])
    group.create_array("x", data=X), group.create_array("y", data=Y)
    group.create_array("spatial_ref", shape=(), dtype="i8", attributes={"crs_wkt": WKT})
    assert_is_the_power(sarforge.read(tmp_path / "a.zarr"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"compressor": {"id": "pickle"}}, "codec pickle"),
        ({"chunks": [10**5, 10**5]}, "limit of 512 MiB"),
        ({"shape": [900_000, 900_000]}, "limit of 10,000 to 1"),
    ],
)
def test_a_zarr_store_cannot_run_code_or_claim_any_size(tmp_path, change, cause):
    index = _znap(tmp_path / "a.znap") / "Sigma0_VV/.zarray"
    index.write_text(json.dumps(json.loads(index.read_text()) | change))
    with pytest.raises(ReadError, match=cause):
        open_scenes(tmp_path / "a.znap")
