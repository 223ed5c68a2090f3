"""A sample of the labelled pixels, with their statistics and features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from sarforge.core.progress import progress
from sarforge.data.preprocess import measure
from sarforge.io.image import SarImage
from sarforge.models.adapted import pixel_maps, pixel_strides
from sarforge.nets.base import Network
from sarforge.nets.heads.pixels import log_height
from sarforge_eval.adapt.auto.weather import Weather
from sarforge_eval.datasets.scenes import Region

_BORDER_SHARE = 1 / 3
_COPIED_PIXELS, _MOST_COPIES = 2**19, 8
_WEATHER_REGIONS = 64


@dataclass(frozen=True, eq=False)
class Samples:
    """One row for each pixel."""

    values: Tensor
    """(pixels, planes) of all the maps that the head reads."""
    targets: Tensor
    """The class, or the `log_height`."""
    weights: Tensor
    """The number of labelled pixels that it stands for."""
    places: Tensor
    """(pixels, 3): the region, row and column."""
    scenes: Tensor
    """The number of its scene."""
    is_disturbed: Tensor
    """True if it is from a copy of its image in other weather."""


def _strata(region: Region) -> np.ndarray:
    """0 without a label. Else 1 + 2 × class, and 1 more within two pixels of another class."""
    labels, known = region.labels, region.known
    if labels.dtype.kind == "f":
        return known.astype(np.int16)
    highest, lowest = ndimage.maximum_filter(labels * known, 5), ndimage.minimum_filter(labels, 5)
    return (1 + 2 * labels.astype(np.int16) + (highest != lowest)) * known


def _probabilities(strata: Sequence[np.ndarray], classes: int, count: int) -> np.ndarray:
    """The probability that a pixel of each stratum is drawn.

    Each class gets an equal share, so that a rare one keeps all its pixels. A part of the share
    goes to the class's border, since that is where a map is wrong.
    """
    shares = np.tile([1 - _BORDER_SHARE, _BORDER_SHARE], classes) / classes if classes else [1]
    sizes = sum(np.bincount(each.ravel(), minlength=len(shares) + 1)[1:] for each in strata)
    return np.r_[0, np.minimum(1, count * np.divide(shares, np.maximum(sizes, 1)))]


def _at(maps: Sequence[Tensor], strides: Sequence[int], places: np.ndarray) -> Tensor:
    """(pixels, planes) of one image's maps, interpolated at (pixels, 2) rows and columns."""
    parts = []
    for cells, stride in zip(maps, strides, strict=True):
        grid = (2 * places + 1) / (stride * np.array(cells.shape[2:])) - 1
        where = torch.from_numpy(grid).to(cells).flip(1)[None, None]
        parts.append(F.grid_sample(cells, where, "bilinear", "border", False)[0, :, 0].T.cpu())
    return torch.cat(parts, 1)


@torch.no_grad()
def draw_samples(
    backbone: Network | None,
    regions: Sequence[Region],
    classes: int,
    level: float,
    count: int,
    seed: int,
    disturbed: bool = True,
) -> tuple[Samples, tuple[int, ...]]:
    """At most about `count` pixels, as many again in other weather, and the planes of each map.

    A seed draws the same pixels and the same weather for every backbone.
    """
    strata, strides = [*map(_strata, regions)], pixel_strides(backbone)
    area = sum(region.labels.size for region in regions)
    copies = int(np.clip(_COPIED_PIXELS // area, 1, _MOST_COPIES)) if disturbed else 0
    by_copy = [_probabilities(strata, classes, count // n) for n in (1, *[copies] * copies)]
    some = regions[:: -(-len(regions) // _WEATHER_REGIONS)]
    weather = Weather.of(
        [measure(region.image).levelled(level) for region in some], some[0].image.polarisations
    )
    device = next(backbone.parameters()).device if backbone else "cpu"
    rows, widths, scenes = [], tuple[int, ...](), dict[SarImage, int]()
    with progress("Features of the labelled pixels", len(regions)) as update:
        for index, (region, stratum) in enumerate(zip(regions, strata, strict=True)):
            pixels = measure(region.image).levelled(level)
            for copy, probabilities in enumerate(by_copy):
                rng = np.random.default_rng([seed, index, copy])
                drawn = rng.random(stratum.shape, np.float32) < probabilities[stratum]
                if not len(places := np.argwhere(drawn)):
                    continue
                seen = torch.from_numpy(weather(pixels, rng) if copy else pixels)
                maps = pixel_maps(backbone, seen[None].to(device))
                widths, labels = tuple(m.shape[1] for m in maps), torch.tensor(region.labels[drawn])
                weights = 1 / probabilities[stratum[drawn]] / (copies if copy else 1)
                rows.append(
                    (
                        _at(maps, strides, places),
                        labels.long() if classes else log_height(labels.float()),
                        torch.tensor(weights).float(),
                        F.pad(torch.from_numpy(places), (1, 0), value=index),
                        torch.full((len(places),), scenes.setdefault(region.scene, len(scenes))),
                        torch.full((len(places),), copy > 0),
                    )
                )
            update(index + 1)
    return Samples(*map(torch.cat, zip(*rows, strict=True))), widths
