"""A frozen model that carries its own preprocessing."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from sarforge import storage
from sarforge.data.tiling import Tiling
from sarforge.errors import ModelError
from sarforge.inference import predictors
from sarforge.inference.scenes import assembled, predict_scene, scene_of
from sarforge.io.image import SarImage, as_image
from sarforge.models.checkpoint import Checkpoint, ModelInfo, read_checkpoint, write_checkpoint
from sarforge.models.registry.references import resolve
from sarforge.nets import build_network
from sarforge.nets.base import Network
from sarforge.signal.condition import condition
from sarforge.signal.level import pooled_level

Image = SarImage | np.ndarray
Join = Literal["mean", "concat"]
_PIXELS_PER_BATCH = 2**19


class FrozenModel:
    """Takes images as `sarforge.read` returns them, of any size and gain, and returns numpy arrays.

    Pixels are divided by `level`, which defaults to the image's own. Give several images of one
    sensor a common level (`sarforge.signal.level.pooled_level`) to keep their relative brightness.
    A one-channel network sees each polarisation on its own; `join` says how their features combine.
    """

    def __init__(self, network: Network, info: ModelInfo, fingerprints: bytes = b"") -> None:
        self.network = network.eval().requires_grad_(False)
        self.info = info
        self.fingerprints = fingerprints

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def to(self, device: torch.device | str) -> "FrozenModel":
        self.network.to(device)
        return self

    def save(self, uri: storage.Uri) -> None:
        write_checkpoint(uri, Checkpoint(self.info, self.network.state_dict(), self.fingerprints))

    def untrained(self, seed: int = 0) -> "FrozenModel":
        """The same network with fresh weights: the control for every probe."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            network = build_network(self.info.network)
        info = ModelInfo(network=self.info.network, method="untrained", patch=self.info.patch)
        return FrozenModel(network.to(self.device), info)

    def prepare(self, image: Image, level: float | None = None) -> Tensor:
        """The network's input: oriented, levelled, conditioned if need be, and mirrored to fit.

        (polarisations, 1, rows, cols) for a one-channel network, else (1, channels, rows, cols).
        """
        image = as_image(image).oriented()
        predictors.check_channels(self.network, len(image.data), image.source)
        pixels = image.linear()
        pixels = pixels / np.float32(level or pooled_level([pixels]))
        if image.is_complex and predictors.reads_phase(self.network):
            pixels = condition(pixels)
        return predictors.network_input(self.network, pixels)

    def embedding_input(self, image: Image, level: float | None = None) -> Tensor:
        """`prepare`, without the padding if that would move the centre of a grid embedding."""
        pixels = self.prepare(image, level)
        if self.network.embedded_side is None:
            return pixels
        rows, cols = as_image(image).oriented().data.shape[1:]
        return pixels[..., :rows, :cols]

    def despeckle(
        self, image: Image, level: float | None = None, tiling: Tiling | None = None
    ) -> np.ndarray:
        """(channels, rows, cols) reflectivity of an SLC, in its intensity units; NaN at nodata."""
        predictors.check_despeckles(self.network)
        return self._tiled(image, ["reflectivity"], level, tiling)["reflectivity"]

    def predict(
        self, image: Image, level: float | None = None, tiling: Tiling | None = None
    ) -> dict[str, np.ndarray]:
        """A (depth, rows, cols) map for each of `network.outputs`; NaN at nodata.

        An amplitude-only image gets no "reflectivity".
        """
        predictors.check_predicts(self.network)
        return self._tiled(image, self.network.outputs, level, tiling)

    def _tiled(
        self, image: Image, wanted: Sequence[str], level: float | None, tiling: Tiling | None
    ) -> dict[str, np.ndarray]:
        scene = scene_of(as_image(image))
        outputs = predictors.outputs_for(self.network, scene, wanted)
        predictor = predictors.network_predictor(self.network, outputs)
        blocks = predict_scene(
            scene, predictor, tiling or predictors.default_tiling(outputs), level
        )
        return assembled(blocks, scene.shape[1:])

    def embed(self, image: Image, level: float | None = None, join: Join = "mean") -> np.ndarray:
        """One (features,) vector: of the central `network.embedded_side`², if that is set."""
        return self.embed_many([image], level, join)[0]

    @torch.no_grad()
    def embed_many(
        self, images: Sequence[Image], level: float | None = None, join: Join = "mean"
    ) -> np.ndarray:
        """(images, features): `embed` of each, computed in batches. Sizes may differ."""
        alike = defaultdict(list)
        for index, image in enumerate(map(as_image, images)):
            alike[image.data.shape, image.is_complex, image.transposed].append(index)
        vectors: dict[int, np.ndarray] = {}
        for (shape, *_), indices in alike.items():
            step = max(1, _PIXELS_PER_BATCH // int(np.prod(shape)))
            for chunk in (indices[i : i + step] for i in range(0, len(indices), step)):
                pixels = torch.cat([self.embedding_input(images[i], level) for i in chunk])
                features = self.network.embed(pixels).unflatten(0, (len(chunk), -1))
                vectors |= {i: _joined(f, join) for i, f in zip(chunk, features, strict=True)}
        return np.stack([vectors[index] for index in range(len(images))])

    @torch.no_grad()
    def features(
        self, image: Image, level: float | None = None, join: Join = "mean"
    ) -> list[np.ndarray]:
        """A (features, ⌈rows / stride⌉, ⌈cols / stride⌉) map for each of `network.strides`."""
        image = as_image(image)
        rows, cols = image.data.shape[1:]
        maps = [_joined(m, join) for m in self.network.pyramid(self.prepare(image, level))]
        maps = [m.swapaxes(1, 2) if image.transposed else m for m in maps]
        strides = self.network.strides
        return [m[:, : -(-rows // s), : -(-cols // s)] for m, s in zip(maps, strides, strict=True)]


def _joined(features: Tensor, join: Join) -> np.ndarray:
    """`features` has one row for each polarisation."""
    return (features.mean(0) if join == "mean" else features.flatten(0, 1)).cpu().numpy()


def load(ref: storage.Uri, device: torch.device | str = "cpu") -> FrozenModel:
    """Load a checkpoint URI, a run URI (its final checkpoint) or `name[@version]` in a registry."""
    uri = resolve(ref)
    checkpoint = read_checkpoint(uri)
    with torch.random.fork_rng(devices=[]):
        network = build_network(checkpoint.info.network, storage.redact(uri))
    try:
        network.load_state_dict(checkpoint.weights)
    except RuntimeError:
        raise ModelError(
            f"{storage.redact(uri)}: the weights do not fit the network that config.json describes."
        ) from None
    return FrozenModel(network, checkpoint.info, checkpoint.fingerprints).to(device)
