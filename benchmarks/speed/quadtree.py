"""Speed of MPM inference on the quadtree: 5 classes, 4 levels and six scans, on random evidence."""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from sarforge.quadtree.mpm import marginals
from sarforge_platform.cli.output import table

CLASSES, LEVELS = 5, 4


def evidence(side: int) -> list[np.ndarray]:
    rng, levels = np.random.default_rng(0), []
    for level in range(LEVELS):
        chances = rng.random((-(-side // 2**level),) * 2 + (CLASSES,), np.float32) + 0.01
        levels.append(chances / chances.sum(2, keepdims=True))
    return levels


def timed(side: int, repeats: int) -> list[tuple[float, float]]:
    """Wall and CPU seconds of each run: all three passes, and the making of the scans' paths."""
    levels, times = evidence(side), []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        marginals(levels, np.full(CLASSES, 1 / CLASSES), theta=0.8, psi=0.4)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/quadtree_speed"))
    parser.add_argument("--sides", type=int, nargs="+", default=[256, 512, 1024, 2048, 4096])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    timed(32, 1)  # compiles
    rows = []
    for side in arguments.sides:
        if not (saved := arguments.out / f"{side}-{arguments.repeats}.json").exists():
            saved.write_text(json.dumps(timed(side, arguments.repeats)))
        wall, cpu = np.array(json.loads(saved.read_text())).T
        rate = side**2 / wall / 1e6
        speed = f"{np.median(rate):.2f} ({rate.min():.2f} to {rate.max():.2f})"
        rows.append(
            [f"{side}²", f"{np.median(wall):.3f}", speed, f"{1e9 * np.median(cpu) / side**2:.0f}"]
        )
    print(table(["Image", "Seconds", "Mpixel/s: median (range)", "CPU-ns a pixel"], rows))
