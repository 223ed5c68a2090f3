"""Despeckle one 2048² scene: SARForge against the `deepdespeckling` package.

SARForge runs the package's own weights, and a model of its own if one is given.
Their code is run from the wheel (`pip download --no-deps deepdespeckling`) at its default tiling.
Both sides go from an array in memory to an array in memory, and centre the spectrum of each tile.
"""

import argparse
import os
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import sarforge
from benchmarks.speed.turns import in_turns, spread
from sarforge.models.import_merlin import AUTHORS_LEVEL, import_merlin
from sarforge.signal.level import pooled_level
from sarforge.simulate.city import city
from sarforge.simulate.sensor import SENSORS
from sarforge_eval.metrics.speckle import fidelity
from sarforge_platform.cli.output import table

Despeckler = Callable[[np.ndarray], np.ndarray]


def theirs(folder: Path) -> Despeckler:
    sys.path.insert(0, str(folder))
    # The package imports these for reading files and for its viewer, neither of which is timed.
    sys.modules.update({name: mock.Mock() for name in ("cv2", "osgeo") if not find_spec(name)})
    from deepdespeckling.merlin.merlin_denoiser import MerlinDenoiser
    from deepdespeckling.utils.constants import PATCH_SIZE, STRIDE_SIZE

    denoiser = MerlinDenoiser("spotlight", symetrise=True)
    denoiser.device = "cpu"

    @torch.inference_mode()  # the package itself would record gradients, and be slower for it
    def despeckle(slc: np.ndarray) -> np.ndarray:
        pairs = np.stack([slc.real, slc.imag], axis=-1)
        return denoiser.denoise_image(pairs, PATCH_SIZE, STRIDE_SIZE)["denoised"]["full"][None] ** 2

    return despeckle


def compare(despecklers: dict[str, Despeckler], side: int, repeats: int) -> str:
    scene = city(SENSORS["x-spotlight"], side, np.random.default_rng(0), built=0.3)
    gain = np.float32(AUTHORS_LEVEL / pooled_level([scene.image]))  # theirs needs its own units
    slc, truth = scene.image * gain, scene.reflectivity[None] * gain**2
    estimates = {}

    def run(name: str, pixels: np.ndarray = slc) -> None:
        estimates[name] = despecklers[name](pixels)

    for name in despecklers:
        run(name, slc[:256, :256])
    seconds = in_turns(
        {name: partial(run, name) for name in despecklers}, repeats, time.process_time
    )
    rows = [
        (
            name,
            spread(taken, 1),
            spread(seconds["deepdespeckling"] / taken),
            f"{fidelity(truth, estimates[name])['psnr_db']:.2f}",
        )
        for name, taken in seconds.items()
    ]
    title = f"{side}², {torch.get_num_threads()} threads"
    return table((title, "CPU seconds", "Faster by", "PSNR in dB"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    wheel = os.environ.get("SARFORGE_MERLIN_WHEEL")
    parser.add_argument(
        "--wheel", default=wheel, required=not wheel, type=Path, help="or its unpacked folder"
    )
    parser.add_argument("--model", help="such as runs/despeckle/merlin-cpu")
    parser.add_argument("--side", type=int, default=2048)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as unpacked:
        folder = arguments.wheel if arguments.wheel.is_dir() else Path(unpacked)
        if not arguments.wheel.is_dir():
            zipfile.ZipFile(arguments.wheel).extractall(folder)
        model = import_merlin(folder / "deepdespeckling/merlin/saved_models/spotlight.pth")
        despecklers = {"deepdespeckling": theirs(folder), "Its weights, imported": model.despeckle}
        if arguments.model:
            despecklers[arguments.model] = sarforge.load(arguments.model).despeckle
        print(compare(despecklers, arguments.side, arguments.repeats))
