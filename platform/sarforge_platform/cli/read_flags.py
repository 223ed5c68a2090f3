"""The flags of every command that reads scenes."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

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
RangeAxisOption = Annotated[
    str | None,
    typer.Option(
        "--range-axis",
        metavar="rows|cols",
        help="Whether range runs down the rows or across the columns, if the file does not say.",
    ),
]
SpacingOption = Annotated[
    float | None,
    typer.Option(
        "--spacing", metavar="METRES", help="Multilook or resample to square pixels of this size."
    ),
]
DenoiseFlag = Annotated[
    bool,
    typer.Option(
        "--denoise", help="Remove Sentinel-1's thermal noise; from an SLC, after despeckling."
    ),
]


def read_options(
    pixels: PixelsOption = None,
    polarisations: PolarisationsOption = None,
    nodata: NodataOption = None,
    part: PartOption = None,
    calibrate: CalibrateFlag = False,
    range_axis: RangeAxisOption = None,
    spacing: SpacingOption = None,
    denoise: DenoiseFlag = False,
) -> "ReadOptions":
    """Each parameter is a flag, and a field of `ReadOptions`."""
    values = dict(locals())
    from sarforge.core.settings import validate
    from sarforge.io import ReadOptions

    values["polarisations"] = polarisations or ()
    values["nodata"] = nodata if nodata == nodata else None  # NaN is nodata already
    return validate(ReadOptions, values, "")


def with_read_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `read_options`, in place of its keyword parameter `read`."""
    flags = inspect.signature(read_options).parameters

    @functools.wraps(command)
    def run(*arguments: Any, **keywords: Any) -> None:
        given = {name: keywords.pop(name) for name in flags if name in keywords}
        command(*arguments, read=read_options(**given), **keywords)

    parameters = []
    for parameter in inspect.signature(command).parameters.values():
        replacements = flags.values() if parameter.name == "read" else [parameter]
        parameters += [new.replace(kind=parameter.kind) for new in replacements]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
