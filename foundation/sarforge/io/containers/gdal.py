"""Rasters through GDAL, which is shown one driver and only the files that we name.

Left alone, GDAL opens whatever lies beside a raster (masks, overviews) with any driver, and
such a file can point at the network.
"""

import io
import threading
import warnings
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
import rasterio
from rasterio.abc import FileContainer
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.session import DummySession

from sarforge.errors import SarforgeError
from sarforge.io.containers.bands import (
    MAX_DECODED_BYTES,
    Bands,
    check_expansion,
    check_shape,
    without_alpha,
)
from sarforge.io.containers.declared import Declared, in_tags, with_declared
from sarforge.io.containers.markup import MAX_XML_BYTES, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.containers.world_file import world_file
from sarforge.io.image import Georeference, Window
from sarforge.io.polarisation import band_polarisation

_CACHE_BYTES = 256 * 2**20
_NAMING_TAGS = ("name", "band_name", "long_name", "date", "datetime", "acquisition_date")


class _File(io.RawIOBase):
    """Keeps an exception from crossing GDAL's C code, which would lose it or abort."""

    def __init__(self, file: BinaryIO, failures: list[Exception]) -> None:
        self._file, self._failures = file, failures

    def read(self, size: int = -1) -> bytes:
        try:
            return self._file.read(size)
        except Exception as error:
            self._failures.append(error)
            return b""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, OverflowError, ValueError):
            return self._file.seek(0, io.SEEK_END)

    def tell(self) -> int:
        return self._file.tell()

    def close(self) -> None:
        self._file.close()


class _Folder(FileContainer):
    """A folder that holds the given files and nothing else."""

    def __init__(self, files: dict[str, Source]) -> None:
        self._files = files
        self.failures: list[Exception] = []

    def _source(self, path: str) -> Source:
        if not self.isfile(path):
            raise FileNotFoundError(path)
        return self._files[path.rpartition("/")[2]]

    def open(self, path: str, mode: str = "r", **_: Any) -> _File:
        return _File(self._source(path).open(), self.failures)

    def isfile(self, path: str) -> bool:
        return path.rpartition("/")[2] in self._files

    def isdir(self, path: str) -> bool:
        return path.strip("/") == "product"

    def ls(self, path: str) -> list[str]:
        return list(self._files)

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return 0 if self.isdir(path) else self._source(path).size

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class Raster:
    """An open dataset. GDAL finds each (suffix, file) of `sidecars` at its name plus the suffix."""

    def __init__(
        self, source: Source, driver: str, sidecars: Sequence[tuple[str, Source | None]] = ()
    ) -> None:
        self.source = source
        self._has_mask_file = not source.name.lower().endswith(".msk")
        # A plain name keeps GDAL from reading meaning into the real one.
        files = {f"raster{suffix}": file for suffix, file in sidecars if file}
        for name, file in files.items():
            if name.endswith(".xml"):
                read_xml(file)  # for its limits
            file.limit(file.size, MAX_XML_BYTES, "its size")
        self._direct = None if files else source.local_path
        self._folder = _Folder({"raster": source, **files})
        self._lock = threading.Lock()
        with self.session(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            if self._direct:
                self.dataset = rasterio.open(self._direct, driver=driver)
            else:
                self.dataset = rasterio.open("product/raster", driver=driver, opener=self._folder)
        weakref.finalize(self, self.dataset.close)

    @contextmanager
    def session(self) -> Iterator[None]:
        """Around every use of `dataset`: one thread at a time, and errors that name the file."""
        environment = rasterio.Env(
            session=DummySession(),  # or each call would look up AWS credentials, which is slow
            GDAL_CACHEMAX=_CACHE_BYTES,
            GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR" if self._direct else "FALSE",
            GDAL_ERROR_ON_LIBJPEG_WARNING=True,
            GTIFF_DIRECT_IO=bool(self._direct),  # a narrow window then skips most of each strip
        )
        with self._lock, self.source.parsing(), environment:
            try:
                yield
            finally:
                failures, self._folder.failures[:] = list(self._folder.failures), []
                if failures:
                    raise (
                        failures[0]
                        if isinstance(failures[0], SarforgeError)
                        else OSError(failures[0])
                    )

    def _read(self, window: Window) -> np.ndarray:
        self.source.verify()
        rows, cols = ((part.start, part.stop) for part in window.slices)
        with self.session():
            return np.asarray(self.dataset.read(window=(rows, cols)))

    def _read_mask(self, window: Window) -> np.ndarray:
        area = tuple((part.start, part.stop) for part in window.slices)
        with self.session():
            return np.asarray(self.dataset.read_masks(1, window=area) > 0)

    def extent(self, band: int, block_row: int, block_col: int) -> tuple[int, int]:
        """Offset and size in bytes of one block of a TIFF; zeros if it was never written."""
        with self.session():
            offset, size = (
                int(
                    self.dataset.get_tag_item(f"BLOCK_{name}_{block_col}_{block_row}", "TIFF", band)
                    or 0
                )
                for name in ("OFFSET", "SIZE")
            )
        return offset, size

    def declared(self) -> list[Declared]:
        """For each band: GDAL's own fields, and then what the band's and the file's tags add."""
        dataset, found = self.dataset, []
        with self.session():
            common = dataset.tags()
            for index, dtype in enumerate(map(_dtype, dataset.dtypes)):
                nodata = dataset.nodatavals[index]
                own = Declared(
                    (dataset.scales[index], dataset.offsets[index]),
                    () if nodata is None or np.isnan(nodata) else (nodata,),
                    unit=dataset.units[index] or "",
                )
                found.append(own.over(in_tags(dataset.tags(index + 1), common, dtype)))
        return found

    def _label(self, band: int) -> str:
        """Its description. Tags give what that lacks: any name at all, or else a date."""
        tags = {key.lower(): value for key, value in self.dataset.tags(band).items()}
        own = self.dataset.descriptions[band - 1]
        if not band_polarisation(tags.get("long_name", "")):  # prose, whose words may mislead
            tags.pop("long_name", None)
        keys = (key for key in _NAMING_TAGS if not own or key == "name" or "date" in key)
        return " ".join(dict.fromkeys(filter(None, [own, *map(tags.get, keys)])))

    def georeference(self) -> Georeference | None:
        """From the file and its sidecars, or else from a world file."""
        dataset = self.dataset
        if not dataset.transform.is_identity:
            return Georeference(dataset.crs and dataset.crs.to_wkt(), tuple(dataset.transform)[:6])
        points, crs = dataset.gcps
        gcps = tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points)
        return (
            Georeference(crs and crs.to_wkt(), gcps=gcps)
            if gcps
            else world_file(self.source, ".tfw", ".pgw")
        )

    def bands(self, keep_alpha: bool = False) -> Bands:
        """With their masks. An alpha band becomes one too, unless it is to be kept."""
        dataset, source = self.dataset, self.source
        shape = (dataset.count, dataset.height, dataset.width)
        check_shape(source, shape)
        dtype = _dtype(dataset.dtypes[0])
        check_expansion(source, shape, dtype)
        block_rows, block_cols = dataset.block_shapes[0]
        source.limit(
            block_rows * block_cols * dataset.count * dtype.itemsize,
            MAX_DECODED_BYTES,
            "one block",
            "Save it in tiles, with `gdal_translate -co TILED=YES`.",
        )
        with self.session():
            names = tuple(map(self._label, dataset.indexes))
            bands = Bands(
                shape, dtype, self._read, names, georeference=self.georeference(), is_raster=True
            )
            marked_alpha = dataset.count > 1 and dataset.colorinterp[-1] == ColorInterp.alpha
            flags = set(dataset.mask_flag_enums[0])
        bands = with_declared(bands, self.declared())
        # A nodata value is left to `make_scene`, where the user's can take its place.
        if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
            bands = bands.masked(self._read_mask)
        if self._has_mask_file and (mask := mask_file(source, shape)):
            bands = bands.masked(lambda window: mask.read(window).min(axis=0) > 0)
        has_alpha = marked_alpha and not keep_alpha and _ends_with_mask(bands)
        return without_alpha(bands) if has_alpha else bands


def _dtype(name: str) -> np.dtype:
    return np.dtype(name.replace("complex_int16", "complex64"))


def pam_file(source: Source) -> tuple[str, Source | None]:
    """The sidecar in which GDAL keeps what a format has no place for, as `Raster` takes it."""
    return ".aux.xml", source.sidecar(".aux.xml")


def mask_file(source: Source, shape: tuple[int, int, int]) -> Bands | None:
    """GDAL's `.msk`, which is a TIFF. In any other format it could point at the network."""
    if (file := source.sidecar(".msk")) is None or file.head[:2] not in (b"II", b"MM", b""):
        return None
    mask = open_tiff(file).bands()
    if mask.shape[1:] != shape[1:]:
        raise file.error("its size differs from its raster's. Delete it, or make it again.")
    return mask


def _ends_with_mask(bands: Bands) -> bool:
    """GDAL marks any fourth 8-bit band as alpha, even if it is a polarisation."""
    count, rows, cols = bands.shape
    if count != 4 or bands.dtype != np.uint8:
        return True
    height, width = min(rows, 512), min(cols, 512)
    centre = bands.read(Window((rows - height) // 2, (cols - width) // 2, height, width))
    has_data = centre[:3].any(axis=0)
    return not has_data.any() or np.isin(centre[3][has_data], (0, 255)).mean() > 0.9


def open_tiff(source: Source) -> Raster:
    """With the sidecar that may hold its nodata value and position; refused if cut short."""
    if not source.head:
        raise source.error(f"the file is empty. {RESTORE}")
    raster = Raster(source, "GTiff", [pam_file(source)])
    dataset = raster.dataset
    block_rows, block_cols = dataset.block_shapes[0]
    last = (dataset.height - 1) // block_rows, (dataset.width - 1) // block_cols
    source.require_bytes(sum(raster.extent(dataset.count, *last)))
    return raster
