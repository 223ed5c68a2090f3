"""Damaged and hostile files get a correct read or a clear error, and never reach the network."""

import gzip
import shutil
import socket
import struct
import tarfile
import threading
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import sarforge
from sarforge.errors import ReadError, SarforgeError
from sarforge.io import discover, open_scenes
from support import products
from support.products import speckle, write_raster, zip_folder

PIXELS = speckle(2, 12, 10)
GREY = np.abs(PIXELS[0]).astype("u1")
# The file to damage, the product to read, and whether a checksum covers every pixel.
CASES = {
    "npy": ("a.npy", "a.npy", False),
    "npz": ("a.npz", "a.npz", True),
    "phoenix": ("a.015", "a.015", True),
    "mat": ("a.mat", "a.mat", True),
    "plain mat": ("b.mat", "b.mat", False),
    "png": ("a.png", "a.png", True),
    "jpeg": ("a.jpg", "a.jpg", False),
    "tiff": ("a.tif", "a.tif", False),
    "cosar": ("a.cos", "a.cos", False),
    "vrt": ("a.vrt", "a.vrt", False),
    "raw": ("a.bin", "a.vrt", False),
    "polsarpro": ("S2/config.txt", "S2", True),
    "manifest": ("a.SAFE/manifest.safe", "a.SAFE", False),
    "annotation": ("a.SAFE/annotation/s1a-iw1-vv-001.xml", "a.SAFE", True),
    "zip": ("rs2.zip", "rs2.zip", True),
    "tar.gz": ("rs2.tar.gz", "rs2.tar.gz", True),
    "netcdf": ("a.nc", "a.nc", False),
    "radarsat2": ("rs2/product.xml", "rs2", False),
}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    np.save(folder / "a.npy", PIXELS)
    np.savez_compressed(folder / "a.npz", image=PIXELS)
    scipy.io.savemat(folder / "a.mat", {"z": PIXELS}, do_compression=True)
    scipy.io.savemat(folder / "b.mat", {"z": PIXELS[0, :5, :5]})
    for name in ("a.png", "a.jpg"):
        Image.fromarray(GREY).save(folder / name)
    write_raster(folder / "a.tif", PIXELS)
    products.write_phoenix(folder / "a.015", PIXELS[0])
    products.write_cosar(folder / "a.cos", PIXELS[0])
    products.write_raw_vrt(folder / "a.vrt", PIXELS[0])
    products.write_polsarpro(folder / "S2", dict.fromkeys(["s11", "s12", "s21", "s22"], PIXELS[0]))
    products.write_safe(folder / "a.SAFE", PIXELS, bursts=1)
    zip_folder(products.write_radarsat2(folder / "rs2", PIXELS))
    products.tar_folder(folder / "rs2")
    with scipy.io.netcdf_file(folder / "a.nc", "w") as file:
        file.createDimension("y", 12), file.createDimension("x", 10)
        file.createVariable("Amplitude_VV", "f", ("y", "x"))[:] = GREY
    return folder


@pytest.mark.parametrize("case", CASES)
@given(place=st.integers(0, 10**6), flip=st.integers(0, 255), is_cut=st.booleans())
def test_a_cut_or_altered_file_gives_a_correct_read_or_a_clear_error(
    archive, case, place, flip, is_cut
):
    file, product, is_checksummed = CASES[case]
    clean, expected = (archive / file).read_bytes(), sarforge.read(archive / product).data
    damaged = bytearray(clean)
    damaged[place % len(clean)] ^= flip
    (archive / file).write_bytes(clean[: place % len(clean)] if is_cut else damaged)
    try:
        data = sarforge.read(archive / product).data
    except SarforgeError as error:
        assert str(archive) in str(error) and "\n" not in str(error)
    else:
        if is_cut or is_checksummed:
            np.testing.assert_array_equal(data, expected)
    finally:
        (archive / file).write_bytes(clean)


@pytest.mark.parametrize(
    "name",
    [
        "a.npy",
        "a.015",
        "a.png",
        "a.jpg",
        "a.tif",
        "a.cos",
        "a.mat",
        "rs2.zip",
        "rs2.tar.gz",
        "a.nc",
    ],
)
def test_empty_and_truncated_files_are_named_as_such(archive, tmp_path, name):
    content = (archive / name).read_bytes()
    for kept, cause in ((b"", "empty"), (content[:-40], "truncated")):
        (tmp_path / name).write_bytes(kept)
        with pytest.raises(ReadError, match=f"{name}: .*{cause}"):
            sarforge.read(tmp_path / name)


def flip_byte(path, offset):
    content = bytearray(path.read_bytes())
    content[offset] ^= 1
    path.write_bytes(content)


def test_failed_checksums_are_named(archive, tmp_path):
    flip_byte(chip := products.write_phoenix(tmp_path / "a.015", PIXELS[0]), -1)
    with pytest.raises(ReadError, match=r"a\.015: .*MD5"):
        sarforge.read(chip)

    np.savez(arrays := tmp_path / "a.npz", image=PIXELS)
    flip_byte(arrays, 500)
    with pytest.raises(ReadError, match=r"a\.npz/image\.npy: .*CRC"):
        sarforge.read(arrays)

    safe = shutil.copytree(archive / "a.SAFE", tmp_path / "a.SAFE")
    open_scenes(safe)[0].verify()
    flip_byte(safe / "measurement/s1a-iw1-vh-001.tiff", -1)
    with pytest.raises(ReadError, match=r"vh-001\.tiff: .*MD5"):
        open_scenes(safe)[0].verify()


def _npy(path):
    with path.open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**9, 10**9)}
        np.lib.format.write_array_header_1_0(file, header)


def _pickle(path):
    with path.open("wb") as file:
        np.save(file, np.array([[{}]]), allow_pickle=True)


def _png(path):
    Image.fromarray(GREY).save(path, "PNG")
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", 90_000, 90_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)


def _jpeg(path):
    Image.fromarray(GREY).save(path, "JPEG")
    path.write_bytes(
        path.read_bytes().replace(
            struct.pack(">BHH", 8, 12, 10), struct.pack(">BHH", 8, 9999, 9999)
        )
    )


def _tiff(path):
    import rasterio

    profile = {"width": 900_000, "height": 900_000, "count": 1, "dtype": "complex64"}
    blocks = {"tiled": True, "blockxsize": 4096, "blockysize": 4096, "sparse_ok": True}
    rasterio.open(path, "w", driver="GTiff", **profile, **blocks).close()


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("z", (500_000, 500_000), "c8", chunks=(8, 8))[0, 0] = 1


def _hdf5_loop(path):
    with h5py.File(path, "w") as file:
        file["a"], file["b"] = h5py.SoftLink("/b"), h5py.SoftLink("/a")


def _zip(path):
    with zipfile.ZipFile(path, "w") as bomb:
        bomb.writestr("a.npy", b"x")
        bomb.infolist()[0].file_size = 2**40


def _crowded_zip(path):
    with zipfile.ZipFile(path, "w") as bomb:
        bomb.writestr("a.npy", b"x")
        bomb.filelist *= 20_001


def _gzip(path):
    header = tarfile.TarInfo("a.tif")
    header.size = 2**30
    path.write_bytes(gzip.compress(header.tobuf()) + gzip.compress(bytes(2**24)) * 64)


def _crowded_tar(path):
    path.write_bytes(gzip.compress(tarfile.TarInfo("a.tif").tobuf() * 20_001 + bytes(1024), 1))


def _netcdf(path):
    path.write_bytes(b"CDF\x01" + struct.pack(">III", 0, 10, 2**31))


def _dimap(path):
    path.write_text("<Dimap_Document>BEAM-DATAMODEL" + "<a>" * 600_000)


def _stac(path):
    path.write_text('{"stac_version": "1.0.0", "links": ' + "[" * 2_000_001)


def _mat(path):
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(1000))
    path.write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )


def _entities(path):
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    path.write_text(f'<!DOCTYPE a [<!ENTITY e0 "ha">{laughs}]><VRTDataset>&e9;</VRTDataset>')


def _nested_xml(path):
    path.write_text("<VRTDataset>" + "<a>" * 600_000)


def _wide_vrt(path):
    path.write_text(
        '<VRTDataset rasterXSize="2000000000" rasterYSize="9"><VRTRasterBand/></VRTDataset>'
    )


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (_npy, "its header describes"),
        (_pickle, "pickled"),
        (_png, "limit of 512 MiB"),
        (_jpeg, "too short"),
        (_tiff, "limit of 10,000 to 1"),
        (_hdf5, "limit of 10,000 to 1"),
        (_hdf5_loop, "loop"),
        (_zip, "limit of 200 times"),
        (_crowded_zip, "limit of 20,000 files"),
        (_gzip, "limit of 200 times"),
        (_crowded_tar, "limit of 20,000 files"),
        (_netcdf, "over 500,000 entries"),
        (_dimap, "limit of 500,000 tags"),
        (_stac, "limit of 2,000,000 values"),
        (_mat, "limit of 512 MiB"),
        (_entities, "entities"),
        (_nested_xml, "limit of 500,000 tags"),
        (_wide_vrt, "limit of 1,000,000 a side"),
    ],
)
def test_bombs_and_absurd_headers_are_refused_at_opening(tmp_path, write, cause):
    write(path := tmp_path / "bomb")
    with pytest.raises(ReadError, match=f"bomb: .*{cause}"):
        open_scenes(path)


@pytest.fixture
def url():
    """A server on loopback that fails the test if anything connects to it."""
    callers = []
    with socket.create_server(("127.0.0.1", 0)) as server:

        def listen():
            while True:
                with server.accept()[0] as connection:
                    if connection.recv(4) == b"done":
                        return
                    callers.append(connection)

        thread = threading.Thread(target=listen, daemon=True)
        thread.start()
        yield f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        with socket.create_connection(server.getsockname()) as last:
            last.sendall(b"done")
        thread.join()
    assert not callers


def vrt_of(name, extra=""):
    return (
        f'<VRTDataset rasterXSize="10" rasterYSize="12">{extra}'
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>{name}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )


@pytest.mark.parametrize(
    "spelling", ["{}", "/vsicurl/{}", "/vsizip//vsicurl/{}/a", "WMS:{}", "inner.vrt"]
)
def test_a_vrt_cannot_fetch(tmp_path, url, spelling):
    (tmp_path / "inner.vrt").write_text(vrt_of(f"/vsicurl/{url}"))
    (path := tmp_path / "a.vrt").write_text(vrt_of(spelling.format(url)))
    assert str(path) in discover(tmp_path).products
    with pytest.raises(ReadError, match=r"nothing is fetched|must be TIFF"):
        sarforge.read(path)


def test_masks_overviews_and_projections_cannot_fetch(tmp_path, url):
    write_raster(tmp_path / "a.tif", GREY[None])
    for suffix in ("msk", "ovr", "aux"):
        (tmp_path / f"a.tif.{suffix}").write_text(vrt_of(f"/vsicurl/{url}"))
    place = f"<SRS>{url}</SRS><GeoTransform>0,1,0,0,0,-1</GeoTransform>"
    (tmp_path / "a.vrt").write_text(vrt_of("a.tif", place))
    np.testing.assert_array_equal(sarforge.read(tmp_path / "a.vrt").data[0], GREY)
    overview = (
        f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">/vsicurl/{url}</MDI></Metadata>'
    )
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{place}{overview}</PAMDataset>")
    np.testing.assert_array_equal(sarforge.read(tmp_path / "a.tif").data[0], GREY)


@pytest.mark.parametrize("kind", ["link", "link behind a soft link", "virtual", "external"])
def test_hdf5_cannot_lead_to_another_file(tmp_path, url, kind):
    name = "science/LSAR/RSLC/swaths/frequencyA/HH"
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        if kind == "link":
            file[name] = h5py.ExternalLink(url, "z")
        elif kind == "virtual":
            layout = h5py.VirtualLayout((12, 10), "c8")
            layout[:] = h5py.VirtualSource(url, "z", (12, 10))
            file.create_virtual_dataset(name, layout)
        elif kind == "external":
            file.create_dataset(name, (12, 10), "c8", external=[(url, 0, 960)])
        else:
            file["away"], file[name] = h5py.ExternalLink(url, "/"), h5py.SoftLink("/away/z")
    with pytest.raises(ReadError, match=r"a\.h5: .*refers to another file"):
        sarforge.read(path)
