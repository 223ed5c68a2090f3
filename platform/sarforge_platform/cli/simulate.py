"""`sarforge simulate`."""

from typing import Annotated

import typer

from sarforge import storage
from sarforge_platform.cli.output import JsonFlag, emit, table


def simulate(
    out: Annotated[str, typer.Argument(metavar="OUT", help="A folder or an s3:// URI.")],
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    scenes: Annotated[int, typer.Option(help="Unlabelled scenes of each sensor.")] = 2,
    scene_size: Annotated[int, typer.Option(help="Their side, in pixels.")] = 384,
    targets: Annotated[int, typer.Option(help="Training chips of each vehicle class.")] = 120,
    chip_size: Annotated[int, typer.Option(help="Side of target, shape and object chips.")] = 64,
    cities: Annotated[int, typer.Option(help="Labelled city scenes for training.")] = 8,
    city_size: Annotated[int, typer.Option(help="Their side, in pixels.")] = 256,
    land_cover: Annotated[
        bool, typer.Option("--land-cover", help="City masks of five classes, not buildings alone.")
    ] = False,
    shapes: Annotated[int, typer.Option(help="Randomly shaped vehicles, at 0.2 m a pixel.")] = 0,
    headings: Annotated[int, typer.Option(help="Chips of each random shape.")] = 36,
    shadows: Annotated[
        str, typer.Option(help="Shadows of shapes and objects: right, left, up or down.")
    ] = "right",
    as_json: JsonFlag = False,
    objects: Annotated[int, typer.Option(help="Random 3-D vehicles, each of four looks.")] = 0,
    places: Annotated[int, typer.Option(help="Unlabelled towns, each on two dates.")] = 0,
    coasts: Annotated[int, typer.Option(help="Training scenes of ships, with boxes.")] = 0,
    coast_size: Annotated[int, typer.Option(help="Their side, in pixels.")] = 256,
) -> None:
    """Write simulated SLC data: scenes, vehicle chips and a labelled city."""
    from sarforge.core.settings import validate
    from sarforge.simulate import SimulateOptions
    from sarforge.simulate import simulate as write

    values = {
        "seed": seed,
        "scenes": scenes,
        "scene_size": scene_size,
        "targets": targets,
        "chip_size": chip_size,
        "cities": cities,
        "city_size": city_size,
        "land_cover": land_cover,
        "shapes": shapes,
        "headings": headings,
        "shadows": shadows,
        "objects": objects,
        "places": places,
        "coasts": coasts,
        "coast_size": coast_size,
    }
    images = write(out, validate(SimulateOptions, values, "simulate"))
    rows = [(storage.redact(storage.join(out, name)), count) for name, count in images.items()]
    emit({"out": storage.redact(out), "images": images}, table(("Folder", "Images"), rows), as_json)
