"""The views of `safe` on one core: made for a batch at once, against sample by sample.

There are two baselines: SARForge's own PyTorch code, called on each sample, and a NumPy transform
that is written for one sample and does no needless work. Both must first give the batch's views.
"""

import argparse
import math

import numpy as np
import scipy.fft
import torch
from torch.utils.data import default_collate

from benchmarks.speed.turns import in_turns, spread
from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.transforms.views import make_views
from sarforge_platform.cli.output import table
from sarforge_platform.recipe import load_recipe

PATCH, DRAWS = 100, 22
RECIPE = load_recipe("safe")
SHIFT = RECIPE.method.views.shift


def _mean_5x5(image: np.ndarray) -> np.ndarray:
    """Of a 68² image. This is faster than scipy.ndimage.uniform_filter."""
    down = image[:-4] + image[1:-3] + image[2:-2] + image[3:-1] + image[4:]
    return (down[:, :-4] + down[:, 1:-3] + down[:, 2:-2] + down[:, 3:-1] + down[:, 4:]) / 25


def numpy_views(slc: np.ndarray, uniform: list[float]) -> list[np.ndarray]:
    """The teacher's view, then the student's five, of a 100² patch. Takes `DRAWS` numbers."""
    draw, amplitude = iter(uniform).__next__, np.abs(slc)

    def crop(image: np.ndarray, size: int) -> np.ndarray:
        row, col = (int(draw() * (len(image) - size + 1)) for _ in range(2))
        return image[row : row + size, col : col + size]

    intensity = amplitude**2
    around = crop(np.pad(intensity, 2, "reflect"), 68)
    mean = _mean_5x5(around)
    variance = _mean_5x5(around**2) - mean**2
    weight = np.maximum(variance - mean**2, 0) / np.maximum(2 * variance, 1e-30)
    views = [np.sqrt(mean + weight * (around[2:-2, 2:-2] - mean))]
    views += [crop(amplitude, size) for size in (64, 32, 32, 32)]
    rows, cols = (np.arange(-40, -8) + int(draw() * 49) for _ in range(2))
    look = np.abs(scipy.fft.ifft2(scipy.fft.fft2(slc)[rows][:, cols]))
    views.append(look * np.sqrt(intensity.mean() / np.mean(look**2)))
    views = [np.log(10 * view[None] + 1) / math.log(1000) for view in views]
    for view in views[1:]:
        view += (SHIFT[0] + (SHIFT[1] - SHIFT[0]) * draw()) * (draw() < 0.8)
    return views


def numbers_of(keys: torch.Tensor) -> list[list[float]]:
    """Those that `make_views` draws, less the speckle that it keeps for data without phase."""
    numbers = SampleRng(keys).uniform(DRAWS + 32**2)
    return torch.cat([numbers[:, :12], numbers[:, 12 - DRAWS :]], 1).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    repeats = parser.parse_args().repeats
    torch.set_num_threads(1)
    torch.manual_seed(0)
    count, method = RECIPE.train.batch, RECIPE.method
    pixels = torch.randn(count, 1, PATCH, PATCH, dtype=torch.complex64)
    keys, valid = torch.randint(2**62, (count,)), torch.ones(count, PATCH, PATCH, dtype=torch.bool)
    batch = Batch(pixels, torch.ones(count, dtype=torch.bool), valid, keys, keys)
    singles = [batch[index : index + 1] for index in range(count)]
    arrays = list(zip(pixels[:, 0].numpy(), numbers_of(keys), strict=True))

    def ours(batch: Batch) -> list[torch.Tensor]:
        views = make_views(batch, method.views, method.network.scaling, SampleRng(batch.keys))
        return [views.teacher, *views.student.values()]

    contestants = {
        "Batched": lambda: ours(batch),
        "By sample, the same code": lambda: [
            torch.cat(views) for views in zip(*map(ours, singles), strict=True)
        ],
        "By sample, NumPy": lambda: default_collate([numpy_views(*one) for one in arrays]),
    }
    for contestant in contestants.values():
        torch.testing.assert_close(contestant(), ours(batch))
    seconds = in_turns(contestants, repeats)
    rows = [
        (name, spread(count / taken, 0), spread(taken / seconds["Batched"]))
        for name, taken in seconds.items()
    ]
    print(table((f"Batch of {count}", "Samples a second", "Batched is faster by"), rows))
