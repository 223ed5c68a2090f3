"""The flags of every command that reads scenes. Each defaults to None, `--calibrate` to False."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sarforge.io import ReadOptions

PixelsOption = Annotated[
    str | None,
    typer.Option(
        "--pixels",
        metavar="KIND",
        help="What real bands hold: complex (I/Q pairs), amplitude, intensity or db.",
    ),
]
PolarisationsOption = Annotated[
    str | None,
    typer.Option(
        "--polarisations",
        metavar="VV,VH",
        help="The channels to keep; or their names, if the file gives none.",
    ),
]
NodataOption = Annotated[
    float | None,
    typer.Option("--nodata", metavar="VALUE", help="The stored value that means no measurement."),
]
PartOption = Annotated[
    str | None,
    typer.Option(
        "--part", metavar="NAME", help="A swath (IW1), burst (IW1-burst3), band or array name."
    ),
]
CalibrateFlag = Annotated[
    bool, typer.Option("--calibrate", help="Scale pixels to sigma nought by the product's tables.")
]


def read_options(
    pixels: str | None = None,
    polarisations: str | None = None,
    nodata: float | None = None,
    part: str | None = None,
    calibrate: bool = False,
) -> "ReadOptions":
    from sarforge.core.settings import validate
    from sarforge.io import ReadOptions

    values = {
        "pixels": pixels,
        "polarisations": polarisations or (),
        "nodata": nodata if nodata == nodata else None,  # NaN is nodata already
        "part": part,
        "calibrate": calibrate,
    }
    return validate(ReadOptions, values, "")
