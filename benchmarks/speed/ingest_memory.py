"""The peak memory of `sarforge ingest`'s driver, for some jobs and for ten times as many.

Each job is one small tile of a generated scene, on the embedded Ray cluster. Linux only.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed.ingest import watched_ingest
from sarforge_platform.cli.output import table

TILE, TILES_ACROSS = 32, 20


def driver_mb(jobs: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        scene, shape = Path(folder, "scene.npy"), (jobs // TILES_ACROSS * TILE, TILES_ACROSS * TILE)
        np.save(scene, np.random.default_rng(0).rayleigh(100, shape).astype(np.float32))
        summary, peaks = watched_ingest(scene, Path(folder), f"--tile={TILE}", "--shard-mb=0.005")
    if summary["shards"] != jobs:
        raise SystemExit(f"Expected {jobs} shards, and got {summary['shards']}.")
    return peaks["driver"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=400, help=f"a multiple of {TILES_ACROSS}")
    few = parser.parse_args().jobs
    small, large = driver_mb(few), driver_mb(10 * few)
    print(table(("Jobs", "Driver peak MB"), [(few, f"{small:.0f}"), (10 * few, f"{large:.0f}")]))
    print(f"{large / small - 1:+.1%}, or {1024 * (large - small) / (9 * few):.1f} kB for each job.")
