"""Reading one label file, whole or by window."""

import io
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import starmap
from typing import Any

import numpy as np

from sarforge import storage
from sarforge.errors import TOO_DEEP, DataError, ReadError, SarforgeError, naming_missing_libraries
from sarforge.io.containers.declared import IDENTITY, Declared
from sarforge.io.containers.source import Source
from sarforge.io.image import Georeference, Window
from sarforge.io.labels.attributes import is_height_fill
from sarforge.io.labels.legend import NO_CODE, Legend, colour_codes
from sarforge.io.labels.lengths import unit_size
from sarforge.io.labels.regrid import Regrid
from sarforge.io.labels.shapes import holds_shapes, read_shapes
from sarforge.io.labels.vectors import LabelsMissError, VectorOptions, burner

MAX_WHOLE_PIXELS = 2**29
"""Only a TIFF is read by window. Other formats are held in memory, up to this size."""
LOWEST_HEIGHT_M = -999.0
"""This and anything lower stands for nodata, as a stored −9999 or −32768 does in any unit."""
_PROBES = 32
_DRIVERS = {b"II": "GTiff", b"MM": "GTiff", b"\x89P": "PNG", b"BM": "BMP", b"GI": "GIF"}


@dataclass(frozen=True, eq=False)
class LabelFile:
    """A mask, a height map or drawn shapes, read by window."""

    name: str
    shape: tuple[int, int]
    read_window: Callable[[Window], np.ndarray]
    """(bands, rows, cols), as stored. A masked array hides the pixels that the file lacks."""
    nodata: float | None = None
    palette: Mapping[int, Sequence[int]] = field(default_factory=dict)
    georeference: Georeference | None = None
    notes: tuple[str, ...] = ()
    """What was done to bring it onto its image's grid."""
    digest: str = ""
    """Of shapes, and of how they are read."""
    declared: tuple[Declared, ...] = ()
    """What the file says of each band: a scale and offset, a unit, and any further nodata."""
    description: str = ""
    """Of the first band. It may name a unit."""

    @property
    def unit_m(self) -> float | None:
        """Metres in the unit of a height map; None if it declares a unit that is no length."""
        return unit_size(self.declared[0].unit if self.declared else "", self.description)

    def stored(self, window: Window | None = None) -> np.ndarray:
        """(bands, rows, cols) as they are stored, of a window or of the whole."""
        with _reading(self.name):
            return self.read_window(window or Window(0, 0, *self.shape))

    def values(self, window: Window | None = None) -> np.ndarray:
        """(bands, rows, cols) float32, with each band's scale and offset, and NaN at its nodata."""
        bands, hidden = self._unmasked(window)

        def unpacked(band: np.ndarray, declared: Declared) -> np.ndarray:
            scale, offset = declared.packing
            return np.where(hidden | declared.is_missing(band), np.nan, band * scale + offset)

        each = zip(bands, self.declared or [Declared()] * len(bands), strict=True)
        return np.array([*starmap(unpacked, each)], np.float32)

    def _unmasked(self, window: Window | None) -> tuple[np.ndarray, np.ndarray]:
        bands = self.stored(window)
        return np.ma.filled(bands, 0), np.asarray(np.ma.getmaskarray(bands).any(0))

    def _is_nodata(self, bands: np.ndarray) -> np.ndarray:
        """A colour is nodata only if each of its bands is."""
        if not self.declared:
            return np.asarray((bands == self.nodata).all(0))
        return np.asarray(np.all(list(map(Declared.is_missing, self.declared, bands)), 0))

    def _unpacked(self, stored: np.ndarray) -> np.ndarray:
        packing = self.declared[0].packing if self.declared else IDENTITY
        return stored if packing == IDENTITY else stored * np.float64(packing[0]) + packing[1]

    def codes(self, window: Window | None = None, by_palette_index: bool = False) -> np.ndarray:
        """(rows, cols) int64 value or colour of each pixel; negative at the file's own nodata."""
        bands, hidden = self._unmasked(window)
        has_alpha = len(bands) in (2, 4)
        if has_alpha and (bands.dtype != np.uint8 or not np.isin(bands[-1], (0, 255)).all()):
            raise DataError(f"{self.name}: has {len(bands)} bands. A mask has one, or is RGB.")
        missing = hidden | (bands[-1] == 0) if has_alpha else hidden
        bands = bands[:-1] if has_alpha else bands
        missing |= ~np.isfinite(bands).all(0) | self._is_nodata(bands)
        if len(bands) == 1 and not self.palette and (values := self._unpacked(bands)) is not bands:
            # A scale such as 1/255 is stored in a few digits.
            bands = np.where(np.abs(values - values.round()) < 1e-3, values.round(), values)
        missing |= (bands < 0).any(0)
        bands = np.where(missing, 0, bands)
        if bands.dtype.kind == "f" and ((bands % 1 != 0) | (bands >= 2**31)).any():
            raise DataError(f"{self.name}: holds fractions, and a mask holds class numbers.")
        codes = colour_codes(bands) if len(bands) == 3 else bands[0].astype(np.int64)
        if self.palette and not by_palette_index:
            codes = self.palette_codes().take(codes, mode="clip")
        return np.where(missing, NO_CODE, codes)

    def palette_codes(self) -> np.ndarray:
        """The code of the colour at each index of the palette."""
        return colour_codes(np.array([self.palette[i][:3] for i in sorted(self.palette)]).T)

    def mask(self, legend: Legend, window: Window | None = None) -> np.ndarray:
        """(rows, cols) uint8 class index, or `UNLABELLED`."""
        return legend.indices(self.codes(window, legend.by_palette_index), self.name)

    def height(
        self, window: Window | None = None, nodata: float | Sequence[float] | None = None
    ) -> np.ndarray:
        """(rows, cols) float32 metres; NaN at its own nodata, and where `nodata` is stored."""
        bands, hidden = self._unmasked(window)
        if len(bands) > 1 and (len(bands) == 2 or (bands[:3] != bands[0]).any()):
            raise DataError(f"{self.name}: has {len(bands)} bands. A height map has one.")
        stored = bands[0]
        given = Declared(nodata=() if nodata is None else tuple(np.ravel(nodata).tolist()))
        metres = self._unpacked(stored) * np.float64(self.unit_m or 1)
        missing = hidden | self._is_nodata(bands[:1]) | given.is_missing(stored)
        known = ~missing & ~is_height_fill(stored) & (metres > LOWEST_HEIGHT_M) & (metres < 1e20)
        return np.where(known, metres, np.nan).astype(np.float32)


def open_label(
    uri: storage.Uri,
    image_shape: Sequence[int] | None = None,
    image_place: Georeference | None = None,
    vectors: VectorOptions | None = None,
    for_heights: bool = False,
) -> LabelFile:
    """Open a mask or height file, on the grid of the image whose shape and georeference are given.

    If both have a transform, a label on another grid is resampled. Otherwise the sizes must agree.
    Shapes are drawn onto that grid, with their classes or, `for_heights`, their heights.
    """
    name = storage.redact(uri)
    if holds_shapes(uri):
        if image_shape is None:
            raise DataError(f"{name}: holds shapes, which need an image to be drawn on.")
        shape, vectors = (image_shape[-2], image_shape[-1]), vectors or VectorOptions()
        burn = burner(uri, shape, image_place, vectors, for_heights)
        digest = f"{read_shapes(uri).digest} {tuple(vectors)}"
        return LabelFile(name, shape, burn, None, {}, image_place, burn.notes, digest)
    with storage.open_file(uri) as file:
        start = file.read(6)
    with _reading(name):
        if start == b"\x93NUMPY":
            label = _of_array(name, np.load(io.BytesIO(storage.read_bytes(uri))))
        elif start == b"MATLAB":
            label = _of_array(name, _matlab_array(name, storage.read_bytes(uri)))
        elif start[:2] in _DRIVERS:
            label = _of_raster(uri, _DRIVERS[start[:2]])
        else:
            raise ReadError(
                f"{name}: not a label file. Save it as PNG, GeoTIFF, .npy or .mat; "
                "or shapes as GeoJSON, GeoPackage or a shapefile."
            )
    if for_heights and label.unit_m is None:
        note = f"Heights are taken as metres, though their unit is '{label.declared[0].unit}'."
        label = replace(label, notes=(note,))
    elif for_heights and label.unit_m != 1:
        note = f"Heights are in units of {label.unit_m:g} m, as the file says, and are converted."
        label = replace(label, notes=(note,))
    if image_shape is not None and image_place and label.georeference:
        label = _on_grid(label, (image_shape[-2], image_shape[-1]), image_place)
    if image_shape is not None and label.shape != tuple(image_shape[-2:]):
        raise DataError(
            f"{name}: the label is {label.shape[0]}×{label.shape[1]} and its image is "
            f"{image_shape[-2]}×{image_shape[-1]}. Resample the label to the image's grid."
        )
    return label


def _on_grid(label: LabelFile, shape: tuple[int, int], place: Georeference) -> LabelFile:
    assert label.georeference is not None
    if not (place.transform and label.georeference.transform):
        if (place.gcps and label.georeference.transform) or (
            place.transform and label.georeference.gcps
        ):
            raise DataError(
                f"{label.name}: of the label and its image, one lies on a map grid and the other "
                "in radar geometry. Geocode both, or draw the label on the image's own grid."
            )
        return label
    regrid = Regrid(label.name, place, label.georeference, label.shape)
    if label.shape == shape and regrid.is_identity(shape):
        return label

    def inside(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return (rows >= 0) & (rows < label.shape[0]) & (cols >= 0) & (cols < label.shape[1])

    def read_window(window: Window) -> np.ndarray:
        rows, cols = regrid.nearest(window)
        found = inside(rows, cols)
        rows, cols = (
            np.where(found, at, at[found][0] if found.any() else 0) for at in (rows, cols)
        )
        top, left = int(rows.min()), int(cols.min())
        area = Window(top, left, int(rows.max()) - top + 1, int(cols.max()) - left + 1)
        if area.rows * area.cols > MAX_WHOLE_PIXELS:
            raise DataError(f"{label.name}: far finer than its image. Resample it to that grid.")
        bands = label.stored(area)[:, rows - top, cols - left]
        return np.ma.masked_array(bands, np.ma.getmaskarray(bands) | ~found)

    def share_inside(one: Regrid, size: Sequence[int], other: Sequence[int]) -> float:
        rows, cols = one.locate(*((np.arange(_PROBES) + 0.5) * side / _PROBES for side in size))
        return float(((rows >= 0) & (rows < other[0]) & (cols >= 0) & (cols < other[1])).mean())

    used = share_inside(Regrid(label.name, label.georeference, place, shape), label.shape, shape)
    if not used and not share_inside(regrid, shape, label.shape):
        raise LabelsMissError(
            f"{label.name}: by its georeference it does not overlap its image. Check that it is "
            "this image's label, and its CRS."
        )
    note = "The label is on another grid, and is resampled to the image's by the nearest pixel."
    note += " Part of it lies outside the image, and is left out." * (used < 1)
    notes = (*label.notes, note)
    return replace(label, shape=shape, read_window=read_window, georeference=place, notes=notes)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with naming_missing_libraries(name), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*no geotransform")
            yield
    except SarforgeError:
        raise
    except RecursionError:
        raise ReadError(f"{name}: {TOO_DEEP}") from None
    except Exception as error:  # each decoder has its own errors for a damaged file
        raise ReadError(f"{name}: damaged label file ({error.__cause__ or error}).") from None


def _of_array(name: str, array: np.ndarray) -> LabelFile:
    if array.ndim == 3 and array.shape[2] <= 4 < array.shape[0]:
        array = array.transpose(2, 0, 1)
    bands = array[None] if array.ndim == 2 else array
    if (
        bands.ndim != 3
        or not 0 < len(bands) <= 4
        or not bands.size
        or bands.dtype.kind not in "buif"
    ):
        raise DataError(f"{name}: holds {array.dtype} of shape {array.shape}, not a label image.")
    return LabelFile(name, bands.shape[1:], lambda w: bands[(slice(None), *w.slices)])


def _matlab_array(name: str, content: bytes) -> np.ndarray:
    if content.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(content)) as file:
            own = (key for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink))
            arrays = {
                key: item[()].T
                for key in own
                if isinstance(item := file[key], h5py.Dataset)
                and not (item.is_virtual or item.external or item.size > MAX_WHOLE_PIXELS)
            }
    else:
        from scipy.io import loadmat

        arrays = loadmat(io.BytesIO(content))
    images = {k: a for k, a in arrays.items() if np.ndim(a) >= 2 and min(a.shape[:2]) > 4}
    if len(images) != 1:
        raise DataError(
            f"{name}: holds {len(images)} images ({', '.join(images)}). Save the label alone."
        )
    return next(iter(images.values()))


def _of_raster(uri: storage.Uri, driver: str) -> LabelFile:
    import rasterio

    def opener(path: str, mode: str = "rb") -> Any:
        if path != "label":  # sidecars, which could point anywhere
            raise FileNotFoundError(path)
        return storage.open_file(uri)

    def read_window(window: Window) -> np.ndarray:
        with rasterio.open("label", driver=driver, opener=opener) as raster:
            area = tuple((part.start, part.stop) for part in window.slices)
            flags = {flag.name for flag in raster.mask_flag_enums[0]}
            return raster.read(window=area, masked=flags == {"per_dataset"})

    name = storage.redact(uri)
    # GDAL's fast path for whole PNGs fills a truncated file with zeros and says nothing.
    with (
        rasterio.Env(GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"),
        rasterio.open("label", driver=driver, opener=opener) as raster,
    ):
        if raster.count > 4 or "complex" in raster.dtypes[0]:
            raise DataError(f"{name}: has {raster.count} {raster.dtypes[0]} bands: not a label.")
        if driver == "GTiff":
            label = LabelFile(name, raster.shape, read_window)
        elif raster.width * raster.height > MAX_WHOLE_PIXELS:
            raise ReadError(f"{name}: over the limit of {MAX_WHOLE_PIXELS:,} pixels. Use GeoTIFF.")
        else:
            label = _of_array(name, raster.read())
        paletted = raster.colorinterp[0].name == "palette"
        label = replace(label, palette=raster.colormap(1) if paletted else {})
    return _with_sidecars(label, Source(os.fspath(uri)), driver)


def _with_sidecars(label: LabelFile, source: Source, driver: str) -> LabelFile:
    """With what the raster declares, in itself, its .aux.xml, its .msk or its world file."""
    from sarforge.io.containers.gdal import Raster, mask_file, pam_file

    raster, mask = Raster(source, driver, [pam_file(source)]), mask_file(source, (1, *label.shape))

    def read_window(window: Window) -> np.ndarray:
        bands = label.read_window(window)
        if mask is None:
            return bands
        hidden = mask.read(window).min(axis=0) == 0
        return np.ma.masked_array(bands, np.ma.getmaskarray(bands) | hidden)

    return replace(
        label,
        read_window=read_window,
        nodata=raster.dataset.nodata,
        georeference=raster.georeference(),
        declared=tuple(raster.declared()),
        description=raster.dataset.descriptions[0] or "",
    )
