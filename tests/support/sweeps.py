"""A tiny sweep, and chips to rank it on."""

import numpy as np

from sarforge_platform.sweep.config import load_sweep
from support.training import TINY_SAFE

TINY_SWEEP = [*TINY_SAFE, "train.steps=8", "sweep.probes=2", "probe={shots: 2, draws: 3}"]


def write_chips(folder):
    rng = np.random.default_rng(0)
    for name, side in (("small", 4), ("large", 10)):
        (folder / name).mkdir(parents=True)
        for index in range(12):
            chip = rng.rayleigh(size=(16, 16)).astype(np.float32)
            chip[3 : 3 + side, 3 : 3 + side] *= 6
            np.save(folder / name / f"{index}.npy", chip)
    return str(folder)


def tiny_sweep(chips, *overrides):
    return load_sweep("safe-cpu", [*TINY_SWEEP, *overrides], chips)
