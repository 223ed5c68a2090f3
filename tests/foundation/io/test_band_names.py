"""Bands are known by their names: the dates of a stack, and what only lies beside an I/Q pair."""

import datetime
from dataclasses import replace

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import sarforge
from sarforge.data.channels import ChannelRule, canonical_order, in_common_order
from sarforge.data.levels import LevelRule
from sarforge.data.preprocess import Preprocessor
from sarforge.errors import DataError
from sarforge.io import discover, open_scenes
from sarforge.io.pixels.stacks import stack_names
from support.products import power, speckle, write_raster

BY_DATE = ("VV_t1", "VH_t1", "VV_t2", "VH_t2")
POWER, SLC = power(shape=(4, 24, 17)), speckle(1, 24, 17)[0]
SPELLINGS = ["%Y%m%d", "%Y-%m-%d", "%Y_%m_%d", "%Y%m%dT053012", "%d%b%Y", "%b %d, %Y", "%Y%j"]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.dates(datetime.date(1992, 1, 1), datetime.date(2040, 1, 1)), min_size=2, unique=True
    ),
    st.sampled_from(SPELLINGS),
    st.sampled_from(["{0}_{1}", "{1}_{0}", "Sigma0_{0}_slv1_{1} dB", "S1A_1SDV_{1}_04A3F1_{0}"]),
    st.randoms(),
)
def test_a_band_is_named_by_the_rank_of_its_date(dates, spelling, layout, rng):
    bands = [(name, day) for day in dates for name in ("VV", "VH")]
    rng.shuffle(bands)
    labels = [layout.format(name, day.strftime(spelling)) for name, day in bands]
    assert stack_names(labels) == tuple(f"{n}_t{sorted(dates).index(d) + 1}" for n, d in bands)


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ("VV_post VV_pre", "VV_t2 VV_t1"),
        ("after_VH before_VH during_VH", "VH_t3 VH_t1 VH_t2"),
        ("VV_slv2 VV_mst VV_slv1", "VV_t3 VV_t1 VV_t2"),
        ("VV_t10 VV_t9", "VV_t2 VV_t1"),
        ("VV VH VV_1 VH_1", "VV_t1 VH_t1 VV_t2 VH_t2"),
        ("VV VV VH VH", "VV_t1 VV_t2 VH_t1 VH_t2"),
        ("VV_13.01.2024 VV_30.12.2023", "VV_t2 VV_t1"),
        ("VV_20240101T180000 VV_20240101T060000", "VV_t2 VV_t1"),
        ("20240113 20240101", "t2 t1"),
        ("VV_desc VV_asc", "VV_desc VV_asc"),
        ("VV_01.03.2024 VV_02.01.2024", "VV_01-03-2024 VV_02-01-2024"),  # either may be the first
        ("b1 b2", ""),
    ],
)
def test_other_ways_to_name_a_stack(labels, names):
    assert stack_names(labels.split()) == tuple(names.split())


@pytest.mark.parametrize("driver", ["GTiff", "ENVI", "VRT", "Zarr"])
def test_a_stack_keeps_its_order_and_gets_its_names(tmp_path, driver):
    labels = ["VH_20240113", "VV_20240113", "VV_20240101", "VH_20240101"]
    path = tmp_path / "stack"
    if driver == "VRT":  # as `gdalbuildvrt -separate` writes it
        bands = ""
        for label, band in zip(labels, POWER, strict=True):
            write_raster(tmp_path / f"area_{label}.tif", band[None])
            bands += (
                '<VRTRasterBand dataType="Float32"><SimpleSource><SourceFilename>'
                f"area_{label}.tif</SourceFilename></SimpleSource></VRTRasterBand>"
            )
        path.write_text(f'<VRTDataset rasterXSize="17" rasterYSize="24">{bands}</VRTDataset>')
    elif driver == "Zarr":
        group = zarr.open_group(path, mode="w")
        group.create_array("sigma0", data=POWER, dimension_names=["band", "y", "x"])
        group.create_array("band", shape=(4,), dtype=str)[:] = np.array(labels)
    else:
        write_raster(path, POWER, driver, labels)
    image = sarforge.read(path, pixels="intensity")
    assert image.polarisations == ("VH_t2", "VV_t2", "VV_t1", "VH_t1")
    np.testing.assert_array_equal(image.data, POWER)
    one = sarforge.read(path, pixels="intensity", polarisations="VH")
    assert one.polarisations == ("VH_t2", "VH_t1")
    np.testing.assert_array_equal(one.data, POWER[[0, 3]])


def test_a_head_gets_the_dates_that_it_learned_from_in_any_order():
    head = ChannelRule(4, (BY_DATE,), is_strict=True)
    shuffled = ("VV_t2", "VV_t1", "VH_t2", "VH_t1")
    assert head.select(shuffled, 4) == ([1, 3, 0, 2], "")
    assert canonical_order(shuffled, 4) == [1, 3, 0, 2]
    assert "other dates are left out" in head.select((*BY_DATE, "VV_t3", "VH_t3"), 6)[1]
    order, warning = head.select(("VV_dry", "VV_wet", "VH_dry", "VH_wet"), 4)
    assert order == [0, 2, 1, 3] and "matched by their order" in warning
    with pytest.raises(DataError, match="trained on VV_t1,VH_t1"):
        head.select(("VV_t1", "VV_t2", "VV_t3", "VV_t4"), 4)
    order, warning = ChannelRule(4, (("",) * 4,), is_strict=True).select(shuffled, 4)
    assert order == [0, 1, 2, 3] and "records no names" in warning


def test_stacks_of_one_data_set_are_put_in_one_order():
    by_date = sarforge.SarImage(POWER, "intensity", BY_DATE)
    order = [0, 2, 1, 3]
    other = replace(by_date, data=POWER[order], polarisations=tuple(BY_DATE[i] for i in order))
    for image in in_common_order([other, by_date]):
        np.testing.assert_array_equal(image.data, POWER)
    dual = Preprocessor(ChannelRule(2, (("VH", "VV"),)), LevelRule({}))
    np.testing.assert_array_equal(dual.ordered_stack(other).data, POWER[[1, 0, 3, 2]])


# SNAP's names and units, after coregistration and band maths.
BESIDE = {
    "h2ph_VV_19Mar2023": "",
    "Phase_VV_19Mar2023": "phase",
    "coh_VV_19Mar2023": "coherence",
    "latitude_VV": "degree",
    "screen_VV_19Mar2023": "real",
    "factor_VV": "",
}
PAIR = {"q_VV_19Mar2023": ("imaginary", SLC.imag), "i_VV_19Mar2023": ("real", SLC.real)}


@pytest.mark.parametrize("format", ["zarr", "tif", "npz", "h5"])
def test_other_bands_named_after_a_polarisation_leave_its_iq_pair_alone(tmp_path, format):
    layers = {name: (unit, np.angle(SLC)) for name, unit in BESIDE.items()} | PAIR
    path, arrays = tmp_path / f"a.{format}", {name: layer[1] for name, layer in layers.items()}
    if format == "zarr":
        group = zarr.open_group(path, mode="w", zarr_format=2)
        for name, (unit, values) in layers.items():
            attributes = {"_ARRAY_DIMENSIONS": ["y", "x"], "units": unit}
            group.create_array(name, data=values, attributes=attributes)
    elif format == "tif":
        labels = [f"{name} {unit}" for name, (unit, _) in layers.items()]
        write_raster(path, np.stack(list(arrays.values())), names=labels)
    elif format == "npz":
        np.savez(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    image = sarforge.read(path)
    assert image.polarisations == ("VV",) and "h2ph_VV" in " ".join(image.notes)
    np.testing.assert_array_equal(image.data[0], SLC)


def test_such_bands_as_loose_files_are_no_products(tmp_path):
    for name in (*PAIR, *list(BESIDE)[:4]):
        write_raster(tmp_path / f"{name}.img", SLC.real[None], "ENVI")
    (product,) = discover(tmp_path).products
    assert open_scenes(product)[0].kind == "complex"
