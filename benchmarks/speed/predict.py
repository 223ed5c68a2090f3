"""Speed and memory of `sarforge predict` on one large scene of two polarisations.

It takes about 4 minutes. --full adds a scene of 25,000 × 16,700, which then gives the ratios. That
needs 25 minutes and 20 GB of disk.

REF is a model adapted to VV and VH, or a pretrained one, which is adapted here to a few simulated
scenes. The command runs with its defaults, in a process that is held to one core or to two, and is
timed from its start to its end. The bare network is the adapted model's own `predict` on one core,
on tiles that are in memory and do not overlap, of the size at which it is fastest.
It needs Linux and two idle cores.
"""

import argparse
import filecmp
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from scipy.ndimage import gaussian_filter

from sarforge_platform.cli.output import table
from sarforge_platform.cpu import keep_freed_memory

FULL = (16_700, 25_000)
BLOCK = 1024
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 5_000_000)}


class Run(NamedTuple):
    shape: tuple[int, int]
    cores: int
    seconds: float
    cpu_seconds: float
    peak_mib: float

    @property
    def speed(self) -> float:
        return math.prod(self.shape) / self.seconds / 1e6


def flooded_ground(side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """VV and VH amplitudes of four looks, stored as in a Sentinel-1 GRD, and the mask of water."""
    rng = np.random.default_rng(seed)
    water = gaussian_filter(rng.normal(size=(side, side)), 12, mode="wrap") > 0.005
    intensity = np.where(water, 0.05, 1) * np.reshape([200.0**2, 90.0**2], (2, 1, 1))
    speckled = intensity * rng.gamma(4, 0.25, intensity.shape)
    return np.sqrt(speckled).astype(np.uint16) + 1, water[None].astype(np.uint8)


def write_repeated(path: Path, block: np.ndarray, shape: tuple[int, int]) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    (rows, cols), side = shape, block.shape[1]
    with (
        rasterio.Env(GDAL_CACHEMAX=2**25),
        rasterio.open(
            path, "w", "GTiff", cols, rows, len(block), dtype=block.dtype, tiled=True, **PLACE
        ) as file,
    ):
        if len(block) == 2:
            file.descriptions = ("VV", "VH")
        for row in range(0, rows, side):
            for col in range(0, cols, side):
                part = block[:, : rows - row, : cols - col]
                file.write(part, window=((row, row + part.shape[1]), (col, col + part.shape[2])))
    return path


def adapted(ref: str, folder: Path) -> str:
    import sarforge
    from sarforge_eval.adapt import adapt

    if sarforge.load(ref).network.outputs:
        return ref
    for seed in range(4):
        for name, layer in zip(("images", "masks"), flooded_ground(128, seed), strict=True):
            write_repeated(folder / "labelled" / name / f"{seed}.tif", layer, (128, 128))
    adapt(
        ref, data=str(folder / "labelled"), out=str(folder / "model"), controls="none", samples=2000
    )
    return str(folder / "model")


def best_speed(function: Callable[[Any], object], make_input: Callable[[int], Any]) -> float:
    """Mpixel/s at the best side of a tile, each by the median of a few calls."""
    speeds = []
    for side, calls in ((256, 9), (512, 5), (1024, 3)):
        pixels, seconds = make_input(side), []
        for _ in range(calls):
            start = time.process_time()
            function(pixels)
            seconds.append(time.process_time() - start)
        speeds.append(side**2 / np.median(seconds) / 1e6)
    return float(max(speeds))


def bare_speeds(ref: str, folder: Path) -> tuple[str, float, float]:
    """The adapted model, its network's speed and its backbone's, with the command's allocator."""
    import torch

    import sarforge

    model = sarforge.load(ref := adapted(ref, folder))
    torch.set_num_threads(1)
    keep_freed_memory(of_any_size=True)
    network: Any = model.network
    image = flooded_ground(BLOCK, 9)[0].astype(np.float32)
    pixels = torch.from_numpy(image / image.mean())[None]

    def tile(side: int) -> torch.Tensor:
        return pixels[..., :side, :side].contiguous()

    with torch.inference_mode():
        whole = best_speed(network.predict, tile)
        # Attention makes a backbone slow on more than its own tile.
        inputs = lambda side: network.backbone_input(tile(min(side, network.tile)))  # noqa: E731
        backbone = best_speed(
            lambda batches: list(map(network.backbone.pyramid, batches)),
            lambda side: [inputs(side)] * max(1, side // network.tile) ** 2,
        )
    return ref, whole, backbone


def predict(model: str, scene: Path, out: Path, cores: Sequence[int]) -> Run:
    command = ["-m", "sarforge_platform", "predict", "--model", model, scene, "--out", out]
    unset = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAY_ADDRESS")
    with tempfile.TemporaryFile("w+") as log:
        start = time.monotonic()
        process = subprocess.Popen(
            [sys.executable, *map(str, command)],
            stdout=log,
            stderr=log,
            env={name: value for name, value in os.environ.items() if name not in unset},
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - start
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    with rasterio.open(scene) as file:
        return Run(
            file.shape, len(cores), seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", required=True, metavar="REF")
    parser.add_argument(
        "--seconds", type=float, default=60, help="of the bare network, which set the scene's size"
    )
    parser.add_argument("--full", action="store_true", help="add a whole Sentinel-1 scene")
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))[:2]
    with tempfile.TemporaryDirectory() as name:
        folder, block = Path(name), flooded_ground(BLOCK, 9)[0]
        # In a process of its own, since a child's peak memory starts at its parent's.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            model, bare, backbone = pool.submit(bare_speeds, arguments.model, folder).result()
        scale = math.sqrt(arguments.seconds * bare * 1e6 / math.prod(FULL))

        def run(out: str, scale: float, cores: Sequence[int]) -> Run:
            shape = round(FULL[0] * scale), round(FULL[1] * scale)
            scene = write_repeated(folder / "scene.tif", block, shape)
            return predict(model, scene, folder / out, cores)

        chip = run("chip", 0.005, cores[:1])
        runs = [one := run("one", scale, cores[:1]), two := run("two", scale, cores)]
        files = [path.name for path in (folder / "one").iterdir()]
        is_same = filecmp.cmpfiles(folder / "one", folder / "two", files, False)[0] == files
        runs.append(small := run("small", scale / 2, cores))
        if arguments.full:
            runs += [one := run("full-one", 1, cores[:1]), two := run("full", 1, cores)]
    rows = [
        (
            f"{r.shape[1]:,} × {r.shape[0]:,}",
            r.cores,
            f"{r.seconds:.1f}",
            f"{r.cpu_seconds:.1f}",
            f"{r.speed:.2f}",
            f"{r.peak_mib:,.0f}",
        )
        for r in runs
    ]
    print(table(("Scene", "Cores", "Seconds", "CPU seconds", "Mpixel/s", "Peak MiB"), rows))
    print(f"\nBare network: {bare:.2f} Mpixel/s on one core; its backbone alone: {backbone:.2f}")
    start, share = chip.seconds, one.speed / bare
    print(
        f"predict over the bare network, on one core: {share:.2f}; without the {start:.1f} s that "
        f"it takes for a chip: {share * one.seconds / (one.seconds - start):.2f}"
    )
    print(f"{two.cores} cores over one: {two.speed / one.speed:.2f}; the same bytes: {is_same}")
    print(
        f"Peak memory, for {math.prod(two.shape) / math.prod(small.shape):.0f} times the "
        f"pixels: {two.peak_mib / small.peak_mib:.2f} times"
    )
