"""Speed and memory of `sarforge ingest` on one generated complex scene, at several sizes.

Each scene is a complex int16 TIFF of speckle with a Doppler centroid. The times are of the whole
command, Ray's start included. The largest size needs 3.3 GB of disk. Linux only.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

from sarforge_platform.cli.output import table

STRIP_ROWS = 500


def write_scene(path: Path, side: int) -> None:
    """One strip of speckle, repeated with a different shift in range each time."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((STRIP_ROWS, side, 2), np.float32).view(np.complex64)[..., 0]
    for axis, centroid in enumerate((0.2, 0.0)):
        offset = (np.fft.fftfreq(noise.shape[axis]) - centroid + 0.5) % 1 - 0.5
        weight = (np.abs(offset) < 0.4) * (0.75 + 0.25 * np.cos(np.pi * offset / 0.4))
        weight = np.expand_dims(weight.astype(np.float32), 1 - axis)
        noise = np.fft.ifft(np.fft.fft(noise, axis=axis) * weight, axis=axis)
    strip = np.round(200 * noise)
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    with rasterio.open(path, "w", "GTiff", side, side, 1, dtype="complex_int16") as raster:
        for row in range(0, side, STRIP_ROWS):
            rows = np.roll(strip, rng.integers(side), axis=1)[: side - row]
            raster.write(rows, 1, window=Window(0, row, side, len(rows)))


def peak_memory_mb(root: int, cpu_seconds: dict[str, float]) -> dict[str, float]:
    """The highest resident memory so far of the command, and of any Ray worker below it.

    Puts the CPU time so far of each process in `cpu_seconds`.
    """
    peaks, pending = {"driver": 0.0, "worker": 0.0}, [root]
    while pending:
        process = Path(f"/proc/{pending.pop()}")
        with suppress(OSError, IndexError):
            for children in process.glob("task/*/children"):
                pending += map(int, children.read_text().split())
            user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
            cpu_seconds[process.name] = (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
            peak = int((process / "status").read_text().split("VmHWM:")[1].split()[0]) / 1024
            if process.name == str(root):
                peaks["driver"] = peak
            elif (process / "cmdline").read_text().startswith("ray::"):
                peaks["worker"] = max(peaks["worker"], peak)
    return peaks


def watched_ingest(scene: Path, scratch: Path, *flags: str) -> tuple[dict, dict[str, float]]:
    """The command's summary; and its peaks of memory and its CPU seconds."""
    command = ["ingest", str(scene), "--out", str(scratch / "shards"), "--json", *flags]
    peaks = {"driver": 0.0, "worker": 0.0}
    cpu: dict[str, float] = {}
    with (scratch / "summary.json").open("w") as stdout:
        ingest = subprocess.Popen(
            [sys.executable, "-m", "sarforge_platform", *command], stdout=stdout
        )
        while ingest.poll() is None:
            peaks = {k: max(peaks[k], peak) for k, peak in peak_memory_mb(ingest.pid, cpu).items()}
            with suppress(subprocess.TimeoutExpired):
                ingest.wait(0.5)
    if ingest.returncode:
        sys.exit(ingest.returncode)
    return json.loads((scratch / "summary.json").read_text()), peaks | {"cpu": sum(cpu.values())}


def measure(side: int, scratch: Path) -> dict[str, float]:
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    write_scene(scratch / "scene.tif", side)
    start = time.monotonic()
    summary, peaks = watched_ingest(scratch / "scene.tif", scratch)
    seconds, samples = time.monotonic() - start, summary["samples"]
    if samples != (expected := math.ceil(side / 128) ** 2):
        sys.exit(f"Expected {expected} samples, and got {samples}.")
    shutil.rmtree(scratch)
    return {"mpixel": side**2 / 1e6, "seconds": seconds, **peaks}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/ingest_speed"))
    parser.add_argument("--sides", type=int, nargs="+", default=[10_000, 14_142, 20_000])
    arguments = parser.parse_args()
    results = []
    for side in arguments.sides:
        saved = arguments.out / f"{side}.json"
        if not saved.exists():
            saved.write_text(json.dumps(measure(side, arguments.out / "scratch")))
        results.append(json.loads(saved.read_text()))
    rows = [
        [
            f"{side:,}²",
            f"{r['seconds']:.1f}",
            f"{r['cpu']:.1f}",
            f"{r['mpixel'] / r['seconds']:.1f}",
            f"{r['worker']:.0f}",
            f"{r['driver']:.0f}",
        ]
        for side, r in zip(arguments.sides, results, strict=True)
    ]
    print(
        table(
            ["Scene", "Seconds", "CPU seconds", "Mpixel/s", "Worker peak MB", "Driver peak MB"],
            rows,
        )
    )
    if len(results) > 2:
        mpixel, seconds = (np.array([r[key] for r in results]) for key in ("mpixel", "seconds"))
        slope, fixed = np.polyfit(mpixel, seconds, 1)
        worst = np.abs(fixed + slope * mpixel - seconds).max()
        print(
            f"Time is {fixed:.1f} s plus 1 s for each {1 / slope:.1f} Mpixel, within {worst:.1f} s."
        )
