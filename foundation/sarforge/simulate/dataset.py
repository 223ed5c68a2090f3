"""The folders that `sarforge simulate` writes."""

import io
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.core.settings import Settings
from sarforge.errors import DataError
from sarforge.simulate.chips import target_chip
from sarforge.simulate.city import LAND_COVER, city
from sarforge.simulate.coast import SEA_TARGETS, coast
from sarforge.simulate.looks import looks
from sarforge.simulate.sensor import SENSORS
from sarforge.simulate.solids import random_solid
from sarforge.simulate.vehicles import VEHICLES, random_vehicle

_QUARTER_TURNS = {"right": 0, "up": 1, "left": 2, "down": 3}
_TARGET_ENERGY_M2 = 350.0
_LOOKS = 4
_DATES, _PLACE_SIDE = 2, 256
Files = dict[str, np.ndarray | str]
"""By name. An array is saved as NAME.npy, and text as NAME.txt."""


class SimulateOptions(Settings):
    """How much of each kind of data to simulate. A count of 0 leaves its folder out."""

    seed: int = Field(0, ge=0)
    """The same seed gives the same files."""
    scenes: int = Field(2, ge=0, le=10_000)
    """Unlabelled scenes of each sensor."""
    scene_size: int = Field(384, ge=32, le=4096)
    """The side of each of those scenes, in pixels."""
    targets: int = Field(120, ge=0, le=100_000)
    """Training chips of each class. The test split has a third as many."""
    chip_size: int = Field(64, ge=32, le=512)
    """The side of the chips of targets, shapes and objects, in pixels."""
    cities: int = Field(8, ge=0, le=10_000)
    """Training scenes. Validation and test each have a quarter as many."""
    city_size: int = Field(256, ge=32, le=4096)
    """The side of each of those scenes, in pixels."""
    land_cover: bool = False
    """Masks hold five classes instead of 0 and 1 for buildings."""
    shapes: int = Field(0, ge=0, le=10_000)
    """Randomly shaped vehicles, at 0.2 m a pixel."""
    headings: int = Field(36, ge=1, le=360)
    """Chips of each of those shapes."""
    shadows: Literal["right", "left", "up", "down"] = "right"
    """Where the shadows of shapes and objects point, to match the imagery a model is meant for."""
    objects: int = Field(0, ge=0, le=1_000_000)
    """Random three-dimensional vehicles at 0.2 m a pixel, each one file of four looks."""
    places: int = Field(0, ge=0, le=1_000_000)
    """Unlabelled 256² towns at 0.8 to 3 m a pixel, each one file of two dates."""
    coasts: int = Field(0, ge=0, le=100_000)
    """Training scenes of ships and platforms, with boxes. The test split has half as many."""
    coast_size: int = Field(256, ge=128, le=4096)
    """The side of each of those scenes, in pixels."""


def simulate(out: storage.Uri, options: SimulateOptions | None = None) -> dict[str, int]:
    """Write simulated data under `out`, and return the number of images in each folder.

    Each file follows from the seed and its own name, so a larger count only adds files.
    """
    options = options or SimulateOptions()
    storage.check_reachable(out)
    plan = list(_plan(options))
    with progress("Simulating", len(plan)) as update:
        for done, (name, make) in enumerate(plan, 1):
            for path, content in make(name, _generator(options, name)).items():
                _write(storage.join(out, path), content)
            update(done)
    return dict(Counter(name.partition("/")[0] for name, _ in plan))


def _generator(options: SimulateOptions, name: str) -> np.random.Generator:
    return np.random.default_rng([options.seed, *name.encode()])


def _write(stem: str, content: np.ndarray | str) -> None:
    buffer = io.BytesIO()
    if isinstance(content, str):
        uri = f"{stem}.txt"
        buffer.write(content.encode())
    else:
        uri = f"{stem}.npy"
        np.save(buffer, np.ascontiguousarray(content), allow_pickle=False)
    if not storage.create(uri, buffer.getvalue()):
        raise DataError(
            f"{storage.redact(uri)}: already holds other data. "
            "Simulate into a new folder, or remove this one."
        )


def _plan(
    options: SimulateOptions,
) -> Iterator[tuple[str, Callable[[str, np.random.Generator], Files]]]:
    for sensor in SENSORS:
        for index in range(options.scenes):
            yield f"scenes/{sensor}/{sensor}-{index:03}", partial(_scene, options, sensor)
    for split, share in (("train", 1), ("test", 3)):
        for kind in VEHICLES:
            for index in range(-(-options.targets // share)):
                name = f"targets/{split}/{kind}/{kind}-{split}-{index:04}"
                yield name, partial(_target, options, kind)
    for split, share in (("train", 1), ("validation", 4), ("test", 4)):
        for index in range(-(-options.cities // share)):
            yield f"city/{split}/images/{split}-{index:03}", partial(_city, options)
    for shape in (f"shape-{index:04}" for index in range(options.shapes)):
        for view in range(options.headings):
            yield f"shapes/{shape}/{shape}-{view:03}", partial(_shape, options, shape, view)
    for index in range(options.objects):
        yield f"objects/object-{index:06}", partial(_object, options)
    for index in range(options.places):
        yield f"places/place-{index:06}", _place
    for split, share in (("train", 1), ("test", 2)):
        for index in range(-(-options.coasts // share)):
            yield f"coast/{split}/images/{split}-{index:03}", partial(_coast, options)


def _scene(options: SimulateOptions, sensor: str, name: str, rng: np.random.Generator) -> Files:
    side = options.scene_size
    return {name: city(SENSORS[sensor], side, rng, 0.3, vehicles=side**2 // 6000).image}


def _target(options: SimulateOptions, kind: str, name: str, rng: np.random.Generator) -> Files:
    heading, sensor = rng.uniform(0, 2 * np.pi), SENSORS["x-airborne"]
    chip = target_chip(VEHICLES[kind], heading, sensor, options.chip_size, rng, _TARGET_ENERGY_M2)
    return {name: chip}


def _city(options: SimulateOptions, name: str, rng: np.random.Generator) -> Files:
    scene = city(SENSORS["c-stripmap"], options.city_size, rng)
    buildings = (scene.cover == LAND_COVER.index("building")).astype(np.uint8)
    layers = {
        "images": scene.image,
        "masks": scene.cover if options.land_cover else buildings,
        "heights": scene.height_m,
        "reflectivity": scene.reflectivity,
    }
    return {name.replace("/images/", f"/{folder}/"): array for folder, array in layers.items()}


def _coast(options: SimulateOptions, name: str, rng: np.random.Generator) -> Files:
    """The labels are YOLO's: a class, and a box's centre and size as shares of the side."""
    scene = coast(SENSORS["c-stripmap"], options.coast_size, rng)
    first, last = np.hsplit(scene.corners / options.coast_size, 2)
    rows = zip(scene.classes, np.hstack([(first + last) / 2, last - first]), strict=True)
    lines = ("{} {:.6f} {:.6f} {:.6f} {:.6f}\n".format(kind, *box) for kind, box in rows)
    return {
        name: scene.image,
        name.replace("/images/", "/labels/"): "".join(lines),
        name.replace("/images/", "/land/"): scene.land.astype(np.uint8),
        "coast/classes": "".join(f"{kind}\n" for kind in SEA_TARGETS),
    }


def _shape(
    options: SimulateOptions, shape: str, view: int, name: str, rng: np.random.Generator
) -> Files:
    vehicle = random_vehicle(_generator(options, shape))
    sensor = replace(
        SENSORS["x-airborne"],
        pixel_m=0.2,
        incidence_deg=rng.uniform(60, 78),
        noise_db=rng.uniform(-18, -9),
    )
    heading = 2 * np.pi * (view + rng.random()) / options.headings
    chip = target_chip(vehicle, heading, sensor, options.chip_size, rng)
    return {name: np.rot90(chip, _QUARTER_TURNS[options.shadows])}


def _object(options: SimulateOptions, name: str, rng: np.random.Generator) -> Files:
    chips = looks(random_solid(rng), _LOOKS, options.chip_size, rng)
    return {name: np.rot90(chips, _QUARTER_TURNS[options.shadows], (1, 2))}


def _place(name: str, rng: np.random.Generator) -> Files:
    pixel_m, incidence_deg = 0.8 * (3 / 0.8) ** rng.random(), rng.uniform(30, 55)
    sensor = replace(SENSORS["c-stripmap"], pixel_m=pixel_m, incidence_deg=incidence_deg)
    plan, built = rng.integers(2**63), rng.uniform(0.3, 0.9)
    dates = [
        city(sensor, _PLACE_SIDE, np.random.default_rng(plan), built, date=rng).image
        for _ in range(_DATES)
    ]
    return {name: np.stack(dates)}
