"""One L2-normalised vector for each chip, from a model or from a control."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch.nn.utils.rnn import pad_sequence

from sarforge.core.progress import progress
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge_eval.cache import Cache, model_digest
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.probes.controls import ImageNetMaps, imagenet_control, pixel_statistics
from sarforge_eval.probes.inputs import log_amplitude

PCA_COMPONENTS = 50
IMAGENET_VARIANTS = ("imagenet", "imagenet-coarse")
FIXED_FEATURES = ("pca", "statistics", *IMAGENET_VARIANTS)
"""The controls that do not depend on the model."""
_RESIZED_SIDE = 128
_CHIPS_PER_BATCH = {"cpu": 16, "cuda": 256}  # a CPU is fastest while the maps fit its cache


def normalised(features: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(features, axis=1, keepdims=True)
    return (features / np.maximum(lengths, 1e-20)).astype(np.float32)


def embed(model: FrozenModel, images: Sequence[SarImage], level: float, title: str) -> np.ndarray:
    parts, step = [], _CHIPS_PER_BATCH.get(model.device.type, 64)
    with progress(title, len(images)) as update:
        for start in range(0, len(images), step):
            parts.append(model.embed_many(images[start : start + step], level))
            update(start + len(parts[-1]))
    return normalised(np.concatenate(parts))


def log_pixels(chips: ChipSet) -> torch.Tensor:
    """(chips, channels, rows, cols) log amplitude. Chips of several sizes are resized to 128²."""
    images = [log_amplitude(image, chips.level) for image in chips.images]
    if len({image.shape for image in images}) > 1:
        images = [
            F.interpolate(image[None], _RESIZED_SIDE, mode="bilinear", antialias=True)[0]
            for image in images
        ]
    return torch.stack(images)


def _pca(chips: ChipSet) -> np.ndarray:
    from sklearn.decomposition import PCA

    pixels = log_pixels(chips).flatten(1).numpy()
    components = min(PCA_COMPONENTS, len(chips.train), pixels.shape[1])
    pca = PCA(components, svd_solver="randomized", random_state=0).fit(pixels[chips.train])
    return normalised(pca.transform(pixels))


def _statistics(chips: ChipSet) -> np.ndarray:
    """Their mean and their deviation over each chip, standardised by the training chips."""
    maps = (pixel_statistics(log_amplitude(image, chips.level)) for image in chips.images)
    features = np.stack([torch.cat(torch.std_mean(cells, (1, 2))).numpy() for cells in maps])
    labelled = features[chips.train]
    return normalised((features - labelled.mean(0)) / np.maximum(labelled.std(0), 1e-9))


@torch.no_grad()
def _imagenet(control: FrozenModel, chips: ChipSet) -> np.ndarray:
    """(2, chips, features): the finest and the coarsest grid, filled out with zeros."""
    network, grids = control.network, []
    assert isinstance(network, ImageNetMaps)
    with progress("Features (imagenet)", len(chips.images)) as update:
        for batch in log_pixels(chips).split(_CHIPS_PER_BATCH.get(control.device.type, 64)):
            first, *rest = network.grids(batch.to(control.device))
            grids.append(pad_sequence([first.T, (rest or [first])[0].T]).permute(1, 2, 0).cpu())
            update(sum(grid.shape[1] for grid in grids))
    return F.normalize(torch.cat(grids, 1), dim=2).numpy()


def chip_features(kind: str, model: FrozenModel, chips: ChipSet, cache: Cache) -> np.ndarray:
    """(chips, features). `kind` is "model", "random", "clutter" or one of `FIXED_FEATURES`."""
    if kind == "statistics":
        return cache.array([kind, chips.digest], lambda: _statistics(chips))
    if kind in IMAGENET_VARIANTS:
        control = imagenet_control(model.device)
        key = ["imagenet", model_digest(control), chips.digest]
        return cache.array(key, lambda: _imagenet(control, chips))[IMAGENET_VARIANTS.index(kind)]
    if kind == "pca":
        return cache.array(["pca", chips.digest], lambda: _pca(chips))
    level = chips.level_for(model)
    model = model.untrained() if kind == "random" else model

    def compute() -> np.ndarray:
        images = chips.clutter if kind == "clutter" else chips.images
        return embed(model, images, level, f"Features ({kind})")

    return cache.array([kind, model_digest(model), chips.digest, level], compute)
