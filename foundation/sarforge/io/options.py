"""What a user can say about files that do not say it themselves."""

from typing import Any

from pydantic import NonNegativeInt, PositiveFloat, field_validator

from sarforge.core.settings import Settings
from sarforge.errors import suggest
from sarforge.io.image import PixelKind, RangeAxis
from sarforge.io.polarisation import POLARISATIONS


class ReadOptions(Settings):
    """How to read a product. The command line has a flag for each field but `crop_origin`."""

    pixels: PixelKind | None = None
    """What real bands hold, unless the product's format fixes it. "complex" means I/Q pairs."""
    polarisations: tuple[str, ...] = ()
    """The channels to keep, in this order; or their names, if the file gives none."""
    nodata: float | None = None
    """The stored value that means no measurement, in place of the one the file declares."""
    part: str | None = None
    """A swath ("IW1"), a burst ("IW1-burst3"), a band ("frequencyB") or an array's name."""
    calibrate: bool = False
    """Scale pixels to σ⁰ by the product's own calibration."""
    crop_origin: tuple[NonNegativeInt, NonNegativeInt] | None = None
    """0-based (line, sample) of a Sentinel-1 crop in the swath whose annotation lies beside it."""
    range_axis: RangeAxis | None = None
    """Whether range runs down the "rows" or across the "cols" of a file that does not say."""
    spacing: PositiveFloat | None = None
    """Multilook or resample intensity to square pixels of this many metres on the ground."""
    denoise: bool = False
    """Subtract Sentinel-1's thermal noise: from detected pixels, or from a despeckled SLC."""

    @field_validator("pixels", "range_axis", mode="before")
    @classmethod
    def _in_any_case(cls, kind: Any) -> Any:
        return kind.lower() if isinstance(kind, str) else kind

    @field_validator("polarisations", mode="before")
    @classmethod
    def _known_polarisations(cls, names: Any) -> Any:
        if isinstance(names, str):
            names = names.replace(",", " ").split()
        if not isinstance(names, list | tuple):
            return names
        names = [str(name).upper() for name in names]
        for name in names:
            if name not in POLARISATIONS:
                raise ValueError(f"'{name}' is not a polarisation. {suggest(name, POLARISATIONS)}")
            if names.count(name) > 1:
                raise ValueError(f"'{name}' is given twice.")
        return names
