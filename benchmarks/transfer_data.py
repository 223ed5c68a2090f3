"""What benchmarks/transfer.py pretrains on, and the sets that it scores."""

import csv
from pathlib import Path
from typing import Any

from sarforge.io import ReadOptions
from sarforge.simulate import SimulateOptions, simulate
from sarforge_platform.ingest import IngestOptions, ingest

REAL = (
    "unlabelled/minisar",
    "unlabelled/sentinel1_vh",
    "chips/terrasarx",
    "labelled/ombria/train/images",
)
"""No MSTAR pixel, no test image and no label."""
LOOKS = SimulateOptions(
    seed=1, scenes=0, targets=0, cities=0, objects=6000, places=250, chip_size=66
)
CITY = SimulateOptions(scenes=0, targets=0, cities=16, land_cover=True)
HELD_OUT = ("KOMPSAT-5", "Ships")
"""No setting was chosen on any part of these."""


def shards(data: Path, out: Path) -> Path:
    folder, ready = out / "shards", out / "shards.ready"
    if not ready.exists():
        simulate(out / "looks", LOOKS)
        known_axis = IngestOptions(local=True, read=ReadOptions(range_axis="cols"))
        for name in ("objects", "places"):
            ingest([out / "looks" / name], folder, known_axis)
        for name in REAL:
            ingest([data / name], folder, IngestOptions(sensor=name.split("/")[1], local=True))
        ready.touch()
    return folder


def _aircraft_halves(data: Path, out: Path) -> Path:
    """The set has no split, so every other chip of a class is kept from all choices, as a test."""
    rows = [
        (chip, folder.name, ("train", "test")[index % 2])
        for folder in sorted((data / "aircraft").iterdir())
        for index, chip in enumerate(sorted(folder.glob("*.jpg")))
    ]
    with (table := out / "aircraft.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("path", "label", "split"), *rows])
    return table


def _kompsat_halves(data: Path, out: Path) -> Path:
    """Scenes 1 and 2 give the labels, and 3 and 4 are scored."""
    for kind in ("images", "labels"):
        for index, file in enumerate(sorted((data / "labelled/kompsat5_water" / kind).iterdir())):
            copy = out / "kompsat5" / ("train", "test")[index >= 2] / kind / file.name
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(file.read_bytes())
    return out / "kompsat5"


def probes(data: Path, out: Path) -> list[dict[str, Any]]:
    """Entries of an evaluation suite. Whatever they do not name is the probe's default."""
    city = out / "simulated/city"
    if not city.exists():
        simulate(city.parent, CITY)
    sparse = {"probe": "sparse"}
    chips = {"probe": "knn", "shots": [10], "controls": ["pca", "statistics", "random", "imagenet"]}
    pauli = {"labels": "SF-AIRSAR-label2d.png", "unlabelled": [0]}
    height = {"probe": "height", "heads": ["decoder"], "fractions": [0.01], "sensor": "places"}
    sets = {
        "San Francisco": (data / "labelled/san_francisco", sparse | pauli),
        "KOMPSAT-5": (_kompsat_halves(data, out), sparse),
        "OMBRIA": (data / "labelled/ombria", sparse),
        "City": (city, sparse | {"sensor": "places"}),
        "Height": (city, height),
        "MSTAR": (data / "mstar/soc", chips),
        "Aircraft": (_aircraft_halves(data, out), chips),
        "Land use": (data / "chips/sentinel1_sm", chips | {"sensor": "sentinel1"}),
        "Ships": (data / "chips/sentinel1_iw_ships", chips | {"sensor": "sentinel1"}),
    }
    return [{"name": name, "data": str(path), **probe} for name, (path, probe) in sets.items()]
