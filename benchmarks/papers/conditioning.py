"""The leak between real and imaginary parts of real products, before and after conditioning."""

from pathlib import Path

import numpy as np

from benchmarks.runner import data_parser
from sarforge.data.tiling import Grid
from sarforge.io import ReadOptions, open_scenes
from sarforge.io.image import Window
from sarforge.signal.condition import condition
from sarforge.signal.leak import leak_by_axis
from sarforge_platform.cli.output import table

SCENES = {
    "TerraSAR-X spotlight": "scenes/terrasarx",
    "Sentinel-1 IW": "scenes/sentinel1_iw",
    "RADARSAT-2": "scenes/radarsat2",
    "Envisat": "scenes/envisat",
}
CROP_ORIGINS = {"sentinel1_iw": (9799, 10999)}


def measure(product: Path, tile: int) -> list[str]:
    (scene,) = open_scenes(product, ReadOptions(crop_origin=CROP_ORIGINS.get(product.name)))
    stored, estimated, annotated = [], [], []
    for window in Grid.centred(Window(0, 0, *scene.shape[1:]), tile, overlap=0):
        stored.append(scene.read(window).linear())
        estimated.append(condition(stored[-1]))
        if scene.tops_phase:
            annotated.append(condition(stored[-1], scene.tops_phase(window)))
    leaks = [
        f"{np.mean(list(map(leak_by_axis, tiles)), axis=0).max():.3f}" if tiles else "-"
        for tiles in (stored, estimated, annotated)
    ]
    before, after = np.abs(stored), np.abs(estimated)
    change = np.sqrt(((after - before) ** 2).sum((1, 2, 3)) / (before**2).sum((1, 2, 3)))
    return [str(len(stored)), *leaks, str((change > 1e-4).sum()), f"{change.mean():.1%}"]


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--tile", type=int, default=128)
    arguments = parser.parse_args()
    header = ["Scene", "Tiles", "As stored", "Conditioned", "With annotation", "Tiles filtered"]
    rows = [
        [name, *measure(arguments.data / path, arguments.tile)] for name, path in SCENES.items()
    ]
    print(table([*header, "RMS amplitude change"], rows))
