"""What the transfer benchmark pretrains on, and the sets that it scores."""

import csv
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sarforge.io import ReadOptions
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.datasets.chips import ChipOptions, load_chips
from sarforge_eval.datasets.scenes import SceneOptions, load_scenes
from sarforge_platform.ingest import IngestOptions, ingest

UNLABELLED = ("unlabelled/minisar", "unlabelled/sentinel1_vh", "chips/terrasarx")
LOOKS = SimulateOptions(
    seed=1, scenes=0, targets=0, cities=0, objects=6000, places=250, chip_size=66
)
CITY = SimulateOptions(scenes=0, targets=0, cities=16, land_cover=True)
COUNTRIES = ("India", "Nigeria", "Pakistan", "Sri-Lanka", "USA")
DENSE = ("San Francisco", "KOMPSAT-5", "OMBRIA", "Sen1Floods11")
CHIPS = ("MSTAR", "Land use", "Aircraft", "Ships")
_PAULI = {"labels": "SF-AIRSAR-label2d.png", "unlabelled": [0]}
_CHIP_FOLDERS = {"Land use": "chips/sentinel1_sm", "Ships": "chips/sentinel1_iw_ships"}


def _copied(files: Iterable[Path], folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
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


def kompsat_halves(data: Path, out: Path) -> Path:
    """Scenes 1 and 2 give the labels, and 3 and 4 are scored."""
    for kind in ("images", "labels"):
        files = sorted((data / "labelled/kompsat5_water" / kind).iterdir())
        _copied(files[:2], out / "kompsat5/train" / kind)
        _copied(files[2:], out / "kompsat5/test" / kind)
    return out / "kompsat5"


def without_country(data: Path, out: Path, country: str) -> Path:
    """Sen1Floods11, with this country as the test split."""
    for file in (data / "labelled/sen1floods11_countries").glob("*/*.tif"):
        split = "test" if file.name.startswith(country) else "train"
        _copied([file], out / "sen1floods11" / country / split / file.parent.name)
    return out / "sen1floods11" / country


def _chips(name: str, data: Path, out: Path) -> Path:
    if name == "Aircraft":
        return _aircraft_halves(data, out)
    return data / _CHIP_FOLDERS.get(name, "mstar/soc")


def training_images(name: str, data: Path, out: Path) -> list[Path]:
    """A set's images that no score is taken on, without their labels."""
    if name in CHIPS:
        chips = load_chips(ChipOptions(data=str(_chips(name, data, out))))
        return [Path(chips.entries[index].uri) for index in chips.train]
    if name == "KOMPSAT-5":
        return [kompsat_halves(data, out) / "train/images"]
    if name == "OMBRIA":
        return [data / "labelled/ombria/train/images"]
    if name == "Sen1Floods11":
        files = sorted((data / "labelled/sen1floods11_countries/images").iterdir())
        return [file for file in files if not file.name.startswith((*COUNTRIES, "Paraguay"))]
    scenes = load_scenes(SceneOptions(data=str(data / "labelled/san_francisco"), **_PAULI), "mask")
    (folder := out / "san_francisco").mkdir(parents=True, exist_ok=True)
    for index, region in enumerate(scenes.train):  # the training squares of the chequerboard
        np.save(folder / f"square-{index}.npy", region.image.data.astype(np.float32))
    return [folder]


def ingest_set(name: str, data: Path, out: Path, folder: Path) -> None:
    sensor = name.lower().replace(" ", "-")
    ingest(training_images(name, data, out), folder, IngestOptions(sensor=sensor, local=True))


def general_shards(data: Path, out: Path) -> Path:
    """Looks, unlabelled scenes and the dense sets' training images. There is no MSTAR pixel."""
    folder, ready = out / "shards", out / "shards.ready"
    if not ready.exists():
        simulate(out / "looks", LOOKS)
        known_axis = IngestOptions(local=True, read=ReadOptions(range_axis="cols"))
        for name in ("objects", "places"):
            ingest([out / "looks" / name], folder, known_axis)
        for name in UNLABELLED:
            ingest([data / name], folder, IngestOptions(sensor=name.split("/")[1], local=True))
        for name in DENSE:
            ingest_set(name, data, out, folder)
        ready.touch()
    return folder


def own_shards(name: str, data: Path, out: Path) -> Path:
    """One set's training images alone."""
    folder = out / "own" / name
    if not (folder / "manifest.json").exists():
        ingest_set(name, data, out, folder)
    return folder


def probes(data: Path, out: Path) -> list[dict[str, Any]]:
    """Entries of an evaluation suite. Whatever they do not name is the probe's default."""
    city = out / "simulated/city"
    if not city.exists():
        simulate(city.parent, CITY)
    public = ["random", "imagenet", "dinov2"]
    sparse = {"probe": "sparse", "controls": ["statistics", *public]}
    chips = {"probe": "knn", "shots": [10], "controls": ["pca", "statistics", *public]}
    height = {"probe": "height", "heads": ["decoder"], "fractions": [0.01], "sensor": "places"}
    sentinel1, mstar = {"sensor": "sentinel1"}, _chips("MSTAR", data, out)
    sets = {
        "San Francisco": (data / "labelled/san_francisco", sparse | _PAULI),
        "KOMPSAT-5": (kompsat_halves(data, out), sparse),
        "OMBRIA": (data / "labelled/ombria", sparse),
        **{f"Sen1Floods11 {c}": (without_country(data, out, c), sparse) for c in COUNTRIES},
        "City": (city, sparse | {"sensor": "places"}),
        "Height": (city, height | {"controls": ["statistics", "constant", "random", "imagenet"]}),
        "MSTAR": (mstar, chips),
        "MSTAR, 96² queries": (mstar, chips | {"query_crop": 96, "controls": ["statistics"]}),
        "Land use": (_chips("Land use", data, out), chips | sentinel1),
        "Aircraft": (_chips("Aircraft", data, out), chips),
        "Ships": (_chips("Ships", data, out), chips | sentinel1),
    }
    return [{"name": name, "data": str(path), **probe} for name, (path, probe) in sets.items()]
