"""What real bands hold, judged from their names and values where no metadata says."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sarforge.io import values
from sarforge.io.containers.bands import Bands
from sarforge.io.containers.source import Source
from sarforge.io.image import PixelKind, Window
from sarforge.io.pixels import names

_SAMPLE_SIDE = 192
_ENOUGH_PIXELS = 2 * _SAMPLE_SIDE**2
_TILE_SIDE = 256
_BLOCK_SIDE = 8
_FIRM_SIGMAS = 3
_SETTLE = (
    "Say what it holds with --pixels (pixels= in Python): complex for I/Q pairs, "
    "amplitude, intensity or db."
)
_AMPLITUDE = "Taken as amplitude, since nothing says otherwise; --pixels intensity or db does."


def _sample_windows(count: int, rows: int, cols: int) -> Iterator[Window]:
    """A small image whole; of a large one, a 5 × 5 grid of windows, the diagonal first."""
    if rows * cols * max(1, count // 16) <= 8 * _ENOUGH_PIXELS:
        yield Window(0, 0, rows, cols)
        return
    height, width = min(rows, _SAMPLE_SIDE), min(cols, _SAMPLE_SIDE)
    order = (2, 1, 3, 0, 4)
    for shift in range(5):
        for step in range(5):
            row, col = order[step], order[(step + shift) % 5]
            top, left = (rows - height) * row // 4, (cols - width) * col // 4
            # Within one tile of a tiled file, since each tile may be a request to a server.
            yield Window(top - top % _TILE_SIDE, left - left % _TILE_SIDE, height, width)


class Sample:
    """Some windows of an image, read when first needed."""

    def __init__(self, bands: Bands) -> None:
        self._bands = bands.with_missing_masked()

    @cached_property
    def _windows(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pixels, and where they are measurements: neither nodata nor zero in every band."""
        bands, found, count = self._bands, [], 0
        for window in _sample_windows(*bands.shape):
            pixels = bands.read(window)
            unusable = ~np.isfinite(pixels) | values.is_fill(pixels)
            if bands.nodata is not None:
                unusable |= pixels == bands.nodata
            usable = ~unusable.any(axis=0) & pixels.any(axis=0)
            found.append((pixels, usable & bands.valid(window) if bands.valid else usable))
            if (count := count + found[-1][1].sum()) >= _ENOUGH_PIXELS:
                break
        return found

    @cached_property
    def values(self) -> np.ndarray:
        """(bands, pixels) of measurements."""
        return np.concatenate([pixels[:, usable] for pixels, usable in self._windows], axis=1)

    @cached_property
    def blocks(self) -> np.ndarray:
        """(bands, blocks, 64): squares of measurements, small enough to hold mostly speckle."""
        found = []
        for pixels, usable in self._windows:
            rows, cols = (side // _BLOCK_SIDE for side in usable.shape)
            known = np.where(usable, pixels, np.nan)[:, : rows * _BLOCK_SIDE, : cols * _BLOCK_SIDE]
            squares = known.reshape(len(pixels), rows, _BLOCK_SIDE, cols, _BLOCK_SIDE)
            found.append(squares.swapaxes(2, 3).reshape(len(pixels), rows * cols, _BLOCK_SIDE**2))
        blocks = np.concatenate(found, axis=1)
        return blocks[:, np.isfinite(blocks).all(axis=(0, 2))].astype(np.float64)


def _skew_in_sigmas(blocks: np.ndarray) -> float:
    """A sign test: positive if most blocks are skewed to the right."""
    skews = ((blocks - blocks.mean(axis=1, keepdims=True)) ** 3).mean(axis=1)
    return float(np.sign(skews).sum() / np.sqrt(len(blocks)))


def _kind_from_speckle(sample: Sample) -> PixelKind | None:
    """The cube root of intensity is nearly symmetric at any number of looks (Wilson and Hilferty).

    That of amplitude is skewed to the left. Texture skews both to the right, so intensity is
    known only by a spread that common amplitudes lack: that of one look, or of 3 to 7.
    """
    blocks = sample.blocks.reshape(-1, _BLOCK_SIDE**2)
    blocks = blocks[(blocks > 0).all(axis=1) & (np.ptp(blocks, axis=1) > 0)]
    if not len(blocks):
        return None
    if _skew_in_sigmas(np.cbrt(blocks)) < -_FIRM_SIGMAS:
        return "amplitude"
    spread = np.median(np.log(blocks).std(axis=1))
    is_power = _skew_in_sigmas(np.sqrt(blocks)) > _FIRM_SIGMAS
    return "intensity" if is_power and (0.38 < spread < 0.6 or 1.15 < spread < 1.4) else None


def _linear_kind(bands: Bands, sample: Sample) -> tuple[PixelKind, str]:
    """Amplitude or intensity, for values that are not negative."""
    if bands.dtype.kind != "f" or np.median(sample.values) >= values.CALIBRATED_CEILING:
        return "amplitude", _AMPLITUDE
    kind = _kind_from_speckle(sample)
    if kind == "amplitude":
        return kind, "Taken as amplitude, from its speckle; --pixels intensity says otherwise."
    if kind == "intensity":
        return kind, "Taken as intensity, from its speckle; --pixels amplitude says otherwise."
    if bands.is_raster:
        return "intensity", (
            "Taken as intensity (linear power), which rasters of small floats nearly always hold; "
            "--pixels amplitude says otherwise."
        )
    return "amplitude", _AMPLITUDE


def _kind_from_file_name(source: Source, bands: Bands, sample: Sample) -> PixelKind | None:
    """Only for floats whose values agree: a file's name often outlives a conversion."""
    stem = [source.stem]
    kind = names.unit_in(stem) or ("intensity" if names.backscatter_in(stem) else None)
    if kind is None or bands.dtype.kind != "f" or values.contradiction(sample.values, kind):
        return None
    is_paired = len(sample.values) == 2 and sample.values.size and values.is_iq(*sample.values)
    return None if is_paired else kind


def _kind_from_values(source: Source, bands: Bands, sample: Sample) -> tuple[PixelKind, str]:
    if bands.dtype.kind in "bu":
        return "amplitude", _AMPLITUDE
    found = sample.values.astype(np.float64)
    count, rows, cols = bands.shape
    if found.shape[1] == 0:
        if rows * cols > 8 * _ENOUGH_PIXELS:
            raise source.error(
                f"is empty wherever it was sampled, so its kind is unknown. {_SETTLE}"
            )
        return "amplitude", _AMPLITUDE
    is_class_map = bands.dtype.kind == "i" and count == 1 and found.min() >= -1
    if (found < 0).mean(axis=1).max() <= values.NEGLIGIBLE_SHARE or is_class_map:
        return _linear_kind(bands, sample)
    if found.shape[1] >= values.FEWEST_PIXELS:
        if count % 2 == 0 and all(map(values.is_iq, found[::2], found[1::2])):
            return "complex", "Bands taken as I/Q pairs: they have equal power and uniform phase."
        if cause := next(filter(None, map(values.scaled_db, found)), None):
            raise source.error(cause)
        if all(map(values.is_db, found)):
            return "db", "Taken as dB: most values lie between -100 and -3, as no linear ones can."
    raise source.error(
        f"has negative values, so it is not amplitude, but is clearly neither I/Q nor dB. {_SETTLE}"
    )


def decide_kind(source: Source, bands: Bands, stated: PixelKind | None) -> tuple[PixelKind, str]:
    """The kind, and a note on the evidence. Refuses what the values contradict or leave open."""
    sample, kind, origin = Sample(bands), stated, "is to be read as"
    if kind is None:
        kind, origin = names.unit_in(bands.names), "has bands named as"
    if kind is None and names.backscatter_in(bands.names):
        if not sample.values.size or not all(map(values.is_db, sample.values)):
            kind = "intensity"
    elif kind is None and (named := _kind_from_file_name(source, bands, sample)):
        return named, f"Taken as {named}, from the file's name; --pixels says otherwise."
    if kind is None:
        return _kind_from_values(source, bands, sample)
    note = "" if stated else f"Taken as {kind}, from the band names."
    is_linear_by_type = bands.dtype.kind in "bu" and kind in ("amplitude", "intensity")
    if is_linear_by_type or not (cause := values.contradiction(sample.values, kind)):
        return kind, note
    if not stated and 0 <= sample.values.min() <= sample.values.max() < 60:
        # Small positive numbers are unlikely as dB or I/Q, but the file's own word stands.
        return kind, f"{note} That is doubtful, as none of its values is negative. {_SETTLE}"
    raise source.error(f"{origin} {kind}, but {cause}")


def ends_with_incidence(bands: Bands) -> bool:
    """Whether an unnamed last band is an angle: smooth, in degrees, and unlike the others."""
    if bands.shape[0] < 2 or bands.dtype.kind != "f" or any(map(str.strip, bands.names)):
        return False
    sample = Sample(bands)
    if not sample.blocks.shape[1]:
        return False
    *others, last = np.median(sample.values, axis=1)
    is_smooth = np.median(np.ptp(sample.blocks[-1], axis=1)) < 0.5
    return bool(is_smooth and 10 < last < 70 and max(others) < values.CALIBRATED_CEILING)
