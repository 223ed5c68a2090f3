"""Ordinary untidiness changes nothing, and what is ambiguous is never guessed."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import sarforge
from sarforge.errors import ConfigError, NotFoundError, ReadError
from sarforge.io import discover, open_scenes
from sarforge.io.image import Window
from support.products import iq, speckle, write_raster

PIXELS = speckle(2, 40, 30)
AMPLITUDE = np.abs(PIXELS) / 1000
GREY = np.abs(PIXELS[0]).clip(1, 255).astype("u1")


def saved(folder, array, name="a.npy"):
    with (folder / name).open("wb") as file:
        np.save(file, array)
    return folder / name


@given(
    order=st.sampled_from("<>"),
    fortran=st.booleans(),
    channels_last=st.booleans(),
    dtype=st.sampled_from(["c8", "c16", "i2", "f4"]),
    row=st.integers(0, 39),
    col=st.integers(0, 29),
)
def test_any_layout_of_an_array_gives_the_same_window(
    tmp_path_factory, order, fortran, channels_last, dtype, row, col
):
    array = PIXELS.transpose(1, 2, 0) if channels_last else PIXELS
    array = (array if dtype[0] == "c" else iq(array)).astype(order + dtype)
    array = np.asarray(array, order="F" if fortran else "C")
    (scene,) = open_scenes(saved(tmp_path_factory.mktemp("a"), array, "Île de Ré.JPG"))
    data = scene.read(Window(row, col, 40 - row, 30 - col)).data
    assert data.dtype == np.complex64
    np.testing.assert_array_equal(data, PIXELS[:, row:, col:])


def test_a_window_of_a_huge_array_costs_only_its_own_memory(tmp_path):
    array = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "c8", (20_000, 20_000))
    array[10_000:10_040, 15_000:15_030] = PIXELS[0]
    array.flush()
    (scene,) = open_scenes(tmp_path / "a.npy")
    tracemalloc.start()
    data = scene.read(Window(10_000, 15_000, 1024, 1024)).data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(data[0, :40, :30], PIXELS[0])
    assert peak < 2 * data.nbytes


@pytest.mark.parametrize(
    ("array", "kind", "channels"),
    [
        (iq(PIXELS[0]), "complex", 1),
        (np.pad(iq(PIXELS[0]), ((0, 700), (0, 900), (0, 0))), "complex", 1),
        (AMPLITUDE, "amplitude", 2),
        (20 * np.log10(AMPLITUDE + 1e-3), "db", 2),
    ],
)
def test_firm_evidence_decides_the_kind_and_says_so(tmp_path, array, kind, channels):
    (scene,) = open_scenes(saved(tmp_path, array))
    assert (scene.kind, scene.shape[0], len(scene.notes)) == (kind, channels, 1)


@pytest.mark.parametrize(
    "array",
    [
        np.stack([AMPLITUDE[0], np.angle(PIXELS[0])]),
        AMPLITUDE[0] ** 2 - 0.005,
        np.stack([AMPLITUDE[0], AMPLITUDE[0] + AMPLITUDE[1] / 9]) - AMPLITUDE.mean(),
    ],
    ids=["amplitude and phase", "noise-subtracted intensity", "centred polarisations"],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, array):
    path = saved(tmp_path, array)
    with pytest.raises(ReadError, match=r"a\.npy.*--pixels"):
        sarforge.read(path)
    assert sarforge.read(path, pixels="intensity").kind == "intensity"


@pytest.mark.parametrize(
    ("names", "kind", "polarisations"),
    [
        (("i_VH", "q_VH"), "complex", ("VH",)),
        (("Sigma0_VV", "Sigma0_VH"), "intensity", ("VV", "VH")),
        (("Gamma0_hh_db", "Gamma0_hv_db"), "db", ("HH", "HV")),
    ],
)
def test_band_names_give_kind_and_polarisations(tmp_path, names, kind, polarisations):
    image = sarforge.read(write_raster(tmp_path / "a.tif", AMPLITUDE, names=names))
    assert (image.kind, image.polarisations) == (kind, polarisations)


@pytest.mark.parametrize(("fill", "declared"), [(np.nan, None), (0, None), (-9999, None), (7, 7)])
def test_any_border_of_a_db_image_is_nodata(tmp_path, fill, declared):
    decibels = np.pad(
        20 * np.log10(AMPLITUDE + 1e-3), ((0, 0), (50, 0), (0, 0)), constant_values=fill
    )
    image = sarforge.read(write_raster(tmp_path / "a.tif", decibels, nodata=declared))
    assert not image.validity()[:50].any() and image.validity()[50:].all()
    np.testing.assert_allclose(image.amplitude()[:, 50:], AMPLITUDE + 1e-3, rtol=1e-4)


def test_a_complex_pixel_is_nodata_only_if_both_parts_are(tmp_path):
    pixels = PIXELS[:1].copy()
    pixels[0, 0, :2] = 0, 5j
    image = sarforge.read(write_raster(tmp_path / "a.tif", pixels, nodata=0))
    assert image.validity()[0, :2].tolist() == [False, True]


def test_packed_integers_are_scaled_as_declared(tmp_path):
    stored = (2000 * np.log10(AMPLITUDE + 1e-3)).astype("i2")
    image = sarforge.read(write_raster(tmp_path / "a.tif", stored, scales=(0.01, 0.01)))
    assert image.kind == "db"
    np.testing.assert_allclose(image.data, stored / 100, rtol=1e-6)


def test_sidecars_give_a_tiff_its_place_and_nodata(tmp_path):
    path = write_raster(tmp_path / "a.tif", GREY[None])
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-10\n105\n195\n")
    (tmp_path / "a.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><NoDataValue>255</NoDataValue>'
        "</PAMRasterBand></PAMDataset>"
    )
    image = sarforge.read(path)
    assert image.georeference.transform == (10, 0, 100, 0, -10, 200)
    np.testing.assert_array_equal(image.valid, GREY != 255)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA", "P"])
@pytest.mark.parametrize("extension", ["PNG", "tif"])
def test_grey_saved_in_another_mode_is_the_same_grey(tmp_path, mode, extension):
    Image.fromarray(GREY).convert(mode).save(path := tmp_path / f"a.{extension}")
    np.testing.assert_array_equal(sarforge.read(path).data, GREY[None])


def test_a_grey_jpeg_saved_as_rgb_is_the_same_grey(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "grey.jpg")
    Image.fromarray(GREY).convert("RGB").save(tmp_path / "rgb.jpg")
    grey, rgb = (sarforge.read(tmp_path / name).data for name in ("grey.jpg", "rgb.jpg"))
    np.testing.assert_array_equal(rgb, grey)


@pytest.mark.parametrize("bands", [1, 3])
def test_a_16_bit_png_keeps_all_its_bits(tmp_path, bands):
    values = GREY[None].astype("u2") * 201
    path = write_raster(tmp_path / "a.png", values.repeat(bands, axis=0), "PNG")
    np.testing.assert_array_equal(sarforge.read(path).data, values)


def test_a_fourth_polarisation_is_not_mistaken_for_alpha(tmp_path):
    values = np.abs(speckle(4, 40, 30)).astype("u1")
    np.testing.assert_array_equal(
        sarforge.read(write_raster(tmp_path / "a.tif", values)).data, values
    )


def test_a_palette_of_classes_keeps_its_indices(tmp_path):
    picture = Image.fromarray(GREY % 3).convert("P")
    picture.putpalette([9, 9, 9, 255, 0, 0, 0, 0, 255])
    picture.save(tmp_path / "a.png")
    np.testing.assert_array_equal(sarforge.read(tmp_path / "a.png").data[0], GREY % 3)


def test_polarisations_name_unnamed_channels_and_choose_among_named_ones(tmp_path):
    assert sarforge.read(saved(tmp_path, PIXELS), polarisations="vv,vh").polarisations == (
        "VV",
        "VH",
    )
    path = write_raster(tmp_path / "a.tif", PIXELS, names=("VV", "VH"))
    np.testing.assert_array_equal(sarforge.read(path, polarisations=["VH"]).data, PIXELS[1:])
    with pytest.raises(ReadError, match="does not hold HH; it has VV, VH"):
        sarforge.read(path, polarisations="HH")
    with pytest.raises(ConfigError, match="Did you mean 'polarisations'"):
        sarforge.read(path, polarizations="VV")


def test_discovery_groups_polarisations_and_explains_the_rest(tmp_path):
    saved(tmp_path, PIXELS[0], "s_vv.npy"), saved(tmp_path, PIXELS[1], "s_vh.npy")
    for name in (
        "c_HH_1_2.npy",
        "c_HH_1_3.npy",
        "c_VV_1_4.npy",
        "noextension",
        "._s_vv.npy",
        "s_preview.png",
    ):
        saved(tmp_path, PIXELS[0], name)
    for name, content in {
        "TARGET.HTM": "x",
        "ERROR": "x",
        "s.xml": "<a/>",
        "b.001": "",
        "b.tif": "",
    }.items():
        (tmp_path / name).write_text(content)
    found = discover([tmp_path, tmp_path / "c_HH_1_2.npy"])
    names = [
        "b.tif",
        "c_HH_1_2.npy",
        "c_HH_1_3.npy",
        "c_VV_1_4.npy",
        "noextension",
        "s_{vv,vh}.npy",
    ]
    assert found.products == tuple(f"{tmp_path}/{name}" for name in names)
    assert {uri.rpartition("/")[2]: reason for uri, reason in found.skipped} == {
        "._s_vv.npy": "hidden file",
        "ERROR": "not an image",
        "TARGET.HTM": "not an image",
        "b.001": "empty file",
        "s.xml": "sidecar",
        "s_preview.png": "preview",
    }
    np.testing.assert_array_equal(sarforge.read(found.products[-1]).data, PIXELS)
    with pytest.raises(NotFoundError, match="absent"):
        discover(tmp_path / "absent")


def test_namesakes_of_different_sizes_stay_separate_scenes(tmp_path):
    saved(tmp_path, PIXELS[0], "s_HH.npy"), saved(tmp_path, PIXELS[1, :20], "s_VV.npy")
    assert [scene.shape for scene in open_scenes(tmp_path)] == [(1, 40, 30), (1, 20, 30)]
