"""Capella's GeoTIFF, which carries its metadata as JSON in the image description."""

import json

import numpy as np

from sarforge.io.containers.gdal import Raster
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene, zero_is_nodata
from sarforge.io.pixels.tables import constant
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene


def from_tiff(raster: Raster, options: ReadOptions) -> list[Scene]:
    """Empty if the TIFF is not Capella's."""
    try:
        product = json.loads(raster.dataset.tags()["TIFFTAG_IMAGEDESCRIPTION"])
        collect = product["collect"]
        image, radar, platform = collect["image"], collect["radar"], collect["platform"]
    except (KeyError, TypeError, ValueError):
        return []
    bands = raster.bands()
    # Tools carry the description over to what they derive, which may be intensity or dB.
    if bands.dtype.kind not in "cu":
        return []
    gives_sigma = image.get("radiometry") == "sigma_nought"
    factor = float(image["scale_factor"])
    if not gives_sigma:  # β⁰; over a scene a few kilometres wide, one incidence angle serves
        incidence = image.get("center_pixel", {}).get("incidence_angle", np.nan)
        factor *= np.sqrt(np.sin(np.radians(incidence)))
    geometry = image.get("image_geometry") or {}
    is_complex = bands.dtype.kind == "c"
    scene = make_scene(
        raster.source,
        "Capella GeoTIFF",
        zero_is_nodata(bands),
        options,
        "amplitude",
        sensor="capella",
        polarisations=standard_name(radar["transmit_polarization"] + radar["receive_polarization"]),
        # Azimuth runs down the TIFF's rows, even where the geometry names its axes as SICD does.
        range_axis="cols" if is_complex else None,
        near_range="first" if is_complex else None,
        look_side=radar.get("pointing"),
        spacing=tuple(image.get(f"pixel_spacing_{axis}") or 0 for axis in ("row", "column")),
        slant_range_spacing=geometry.get("row_sample_spacing")
        or geometry.get("delta_range_sample"),
        calibration=constant(factor) if np.isfinite(factor) else None,
        metadata={"platform": platform, "product_type": product.get("product_type")},
    )
    return [scene]
