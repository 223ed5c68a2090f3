"""One L2-normalised vector for each chip, from a model or from a control."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby, islice

import numpy as np
import torch
import torch.nn.functional as F

from sarforge.core.progress import progress
from sarforge.data.preprocess import measure
from sarforge.inference.features import as_batch
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel, Join
from sarforge.nets.backbones.public_model import PublicModel
from sarforge_eval.cache import Cache, model_digest
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.probes.controls import (
    PUBLIC_CONTROLS,
    control_digest,
    pixel_statistics,
    public_control,
)
from sarforge_eval.probes.inputs import log_amplitude

PCA_COMPONENTS = 50
VARIANTS = {name: (name, f"{name}-coarse", f"{name}-means") for name in PUBLIC_CONTROLS}
"""The kinds of features of each public control, in the order of `PublicModel.descriptions`."""
IMAGENET_VARIANTS = VARIANTS["imagenet"]
FIXED_FEATURES = ("pca", "statistics", *IMAGENET_VARIANTS, *VARIANTS["dinov2"])
"""The controls that do not depend on the model."""
_RESIZED_SIDE = 128
_CHIPS_PER_BATCH = {"cpu": 16, "cuda": 256}  # a CPU is fastest while the maps fit its cache


def normalised(features: np.ndarray) -> np.ndarray:
    """Each row at unit length. A row of zeros stays so."""
    lengths = np.linalg.norm(features, axis=1, keepdims=True)
    return (features / np.maximum(lengths, 1e-20)).astype(np.float32)


def embed(
    model: FrozenModel, images: Sequence[SarImage], level: float, title: str, join: Join = "mean"
) -> np.ndarray:
    """(images, features) embeddings of unit length. `title` heads the progress bar."""
    parts, step = [], _CHIPS_PER_BATCH.get(model.device.type, 64)
    with progress(title, len(images)) as update:
        for start in range(0, len(images), step):
            parts.append(model.embed_many(images[start : start + step], level, join))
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
def _descriptions(control: FrozenModel, chips: ChipSet, title: str) -> list[np.ndarray]:
    """Each of a public network's `descriptions`, as (chips, features)."""
    network, found = control.network, []
    assert isinstance(network, PublicModel)
    with progress(title, len(chips.images)) as update:
        for _, alike in groupby(chips.images, lambda image: image.data.shape):
            while images := list(islice(alike, _CHIPS_PER_BATCH.get(control.device.type, 64))):
                ordered = map(control.preprocessor.ordered, images)
                pixels = np.stack(
                    [np.abs(measure(i, None, False).levelled(chips.level)) for i in ordered]
                )
                batch = as_batch(network, torch.from_numpy(pixels).to(control.device))
                parts = [p.reshape(len(images), -1).cpu() for p in network.descriptions(batch)]
                found.append(parts)
                update(sum(len(each[0]) for each in found))
    return [normalised(np.concatenate(part)) for part in zip(*found, strict=True)]


def _public(kind: str, model: FrozenModel, chips: ChipSet, cache: Cache) -> np.ndarray:
    name = kind.partition("-")[0]
    described: list[np.ndarray] = []

    def compute(index: int) -> np.ndarray:
        if not described:
            control = public_control(name, model.device)
            described.extend(_descriptions(control, chips, f"Features ({name})"))
        return described[index]

    variants = [
        cache.array(["public", index, control_digest(name), chips.digest], partial(compute, index))
        for index in range(len(VARIANTS[name]))
    ]
    features = variants[VARIANTS[name].index(kind)]
    if name != "dinov2":
        return features
    # Centred, as the statistics are, so that each group has half of what tells chips apart.
    centred = normalised(features - features[chips.train].mean(0))
    return normalised(np.hstack([centred, chip_features("statistics", model, chips, cache)]))


def chip_features(
    kind: str, model: FrozenModel, chips: ChipSet, cache: Cache, join: Join = "mean"
) -> np.ndarray:
    """(chips, features). `kind` is "model", "random", "clutter" or one of `FIXED_FEATURES`."""
    if kind == "statistics":
        return cache.array([kind, chips.digest], lambda: _statistics(chips))
    if kind == "pca":
        return cache.array(["pca", chips.digest], lambda: _pca(chips))
    if kind in FIXED_FEATURES:
        return _public(kind, model, chips, cache)
    level = chips.level_for(model)
    model = model.untrained() if kind == "random" else model

    def compute() -> np.ndarray:
        images = chips.clutter if kind == "clutter" else chips.images
        return embed(model, images, level, f"Features ({kind})", join)

    return cache.array([kind, model_digest(model), chips.digest, level, join], compute)
