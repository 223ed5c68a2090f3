"""A frozen model that carries its own preprocessing."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from sarforge import storage
from sarforge.data.channels import ChannelRule, Layout
from sarforge.data.levels import Level, LevelRequest, LevelRule
from sarforge.data.preprocess import Preprocessor, measure, oriented, scene_of
from sarforge.data.scale import ScaleRule, pixel_size
from sarforge.data.tiling import Tiling, assembled
from sarforge.errors import ConfigError, ModelError, suggest
from sarforge.inference import maps
from sarforge.inference.batches import GPU_BATCH_PIXELS
from sarforge.inference.features import as_batch, network_input
from sarforge.inference.pyramid import blended_maps
from sarforge.inference.radiometry import MeanCheck
from sarforge.io.boxes import Boxes
from sarforge.io.image import SarImage, as_image
from sarforge.models.adapted import ChipModel
from sarforge.models.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from sarforge.models.detector import Detector
from sarforge.models.info import ModelInfo
from sarforge.models.registry.references import public_ref, resolve
from sarforge.nets import build_network
from sarforge.nets.base import CLASS_PROBABILITIES, Network

Image = SarImage | np.ndarray
Join = Literal["mean", "concat"]
_PIXELS_PER_BATCH = 2**19
_EMBEDDING_OPTIONS = {
    "pyramid-vit": ("extent", "layout", "texture", "orientations"),
    "joint-vit": ("layout", "texture", "ratios", "surround", "orientations"),
}


def preprocessor_of(network: Network, info: ModelInfo) -> Preprocessor:
    """A head knows only the labelled sensors of the last run. Features know all that were seen."""
    has_head = bool(set(network.outputs) - {"reflectivity"})
    last = info.data[-1].sensors if info.data else {}
    sensors = {name: sensor for data in info.data for name, sensor in data.sensors.items()}
    if has_head:
        sensors = {name: sensor for name, sensor in last.items() if sensor.get("labelled")} or last
    layouts: list[Layout] = []
    for sensor in (sensors if has_head else last).values():
        layouts += map(tuple, sensor.get("polarisations") or [[""] * sensor.get("channels", 1)])
    return Preprocessor(
        ChannelRule(
            network.config.channels, tuple(dict.fromkeys(layouts)), has_head, network.joins_channels
        ),
        LevelRule({name: s["level"] for name, s in sensors.items() if s.get("level")}, has_head),
        ScaleRule(tuple(pixel_size(sensor.get("spacing")) for sensor in sensors.values())),
    )


class FrozenModel:
    """A trained model with its preprocessing, as `sarforge.load` returns it.

    Its methods take images as `sarforge.read` returns them, or arrays of amplitude or complex
    pixels, of any size and gain. They return NumPy arrays.

    Channels are put in the order of training, and pixels are divided by a level. `level` is by
    default that of the training sensor where the gain fits it, and otherwise one for all images of
    the call, with a warning. It may also be an amplitude, a training sensor's name, "training",
    "pooled" or "own".

    A network that joins channels sees up to four polarisations or dates together, and more in
    groups of four. A one-channel network sees each on its own. `join` says whether the features of
    the groups or channels are then averaged ("mean") or put side by side ("concat").
    """

    def __init__(self, network: Network, info: ModelInfo, fingerprints: bytes = b"") -> None:
        self.network = network.eval().requires_grad_(False)
        """The network without its preprocessing. To train it, use `sarforge.backbone`."""
        self.info = info
        """What the checkpoint records of the model and its training."""
        self.fingerprints = fingerprints

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def to(self, device: torch.device | str) -> "FrozenModel":
        """Move the model to a device, and return it."""
        self.network.to(device)
        return self

    def save(self, uri: storage.Uri) -> None:
        """Write the model as a checkpoint, in a folder or an object store."""
        write_checkpoint(uri, Checkpoint(self.info, self.network.state_dict(), self.fingerprints))

    def untrained(self, seed: int = 0) -> "FrozenModel":
        """Return the same network with fresh weights, which is the control for every probe."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            network = build_network(self.info.network)
        info = ModelInfo(network=self.info.network, method="untrained", patch=self.info.patch)
        control = FrozenModel(network.to(self.device), info)
        control.preprocessor = self.preprocessor  # so that both see the same pixels
        return control

    def with_embedding(self, **options: float) -> "FrozenModel":
        """Return the same weights with other options of the embedding, which need no training.

        A pyramid-vit has `extent`, `layout` and `texture`, which are the lengths of those parts,
        and `orientations`. `extent=0` makes it blind to the size of a chip. A joint-vit has
        `ratios` and `surround` in its place.
        """
        if not options:
            return self
        name = self.network.config.name
        offered = _EMBEDDING_OPTIONS.get(name, ())
        if unknown := [option for option in options if option not in offered]:
            hint = suggest(unknown[0], offered) if offered else "It has none."
            raise ConfigError(f"The embedding of a {name} has no option '{unknown[0]}'. {hint}")
        with torch.random.fork_rng(devices=[]):
            network = build_network(self.info.network | options, "embedding")
        network.load_state_dict(self.network.state_dict())
        info = self.info.model_copy(update={"network": network.config.model_dump(mode="json")})
        return FrozenModel(network.to(self.device), info, self.fingerprints)

    @cached_property
    def preprocessor(self) -> Preprocessor:
        return preprocessor_of(self.network, self.info)

    def levels(self, images: Sequence[Image], level: LevelRequest = None) -> list[Level]:
        """Return what each image is divided by when they come in one call, and why."""
        ordered = [self.preprocessor.ordered(as_image(image)) for image in images]
        return self.preprocessor.levels_of(ordered, level)

    def levelled(self, image: Image, level: LevelRequest = None) -> np.ndarray:
        """(channels, rows, cols) pixels as the network saw them in training."""
        image = self.preprocessor.ordered(as_image(image))
        return measure(image).levelled(self.preprocessor.levels_of([image], level)[0].value)

    def prepare(self, image: Image, level: LevelRequest = None) -> Tensor:
        """The network's input: `levelled`, and reflected at the far edges to fit.

        It is (passes, channels, rows, cols), as `inference.features.as_batch` makes it.
        """
        return network_input(self.network, self.levelled(image, level))

    def embedding_input(self, image: Image, level: LevelRequest = None) -> Tensor:
        """`prepare`, without the padding if that would move the centre of a grid embedding."""
        return self._embedding_input(self.levelled(image, level))

    def _embedding_input(self, pixels: np.ndarray) -> Tensor:
        if (side := self.network.embedded_side) is None:
            return network_input(self.network, pixels)
        if 2 * min(pixels.shape[1], side) * min(pixels.shape[2], side) < side**2:
            self.preprocessor.warn(
                f"An image fills under half of the model's {side}² window, and the rest is padding."
            )
        return as_batch(self.network, torch.from_numpy(pixels).to(self.device)[None])

    def despeckle(
        self, image: Image, level: LevelRequest = None, tiling: Tiling | None = None
    ) -> np.ndarray:
        """Estimate the reflectivity of a complex image.

        The result is (channels, rows, cols) in the image's intensity units, and NaN at nodata.
        """
        maps.check_despeckles(self.network)
        return self._tiled(as_image(image), ["reflectivity"], level, tiling)["reflectivity"]

    def predict(
        self, image: Image, level: LevelRequest = None, tiling: Tiling | None = None
    ) -> dict[str, np.ndarray]:
        """Return a (depth, rows, cols) map for each of `network.outputs`, with NaN at nodata.

        An amplitude-only image gets no "reflectivity". A classifier of chips gives no map, but
        (classes,) "class_probabilities".
        """
        if isinstance(self.network, ChipModel):
            return {CLASS_PROBABILITIES: self.classify([image], level)[0]}
        if isinstance(self.network, Detector):
            raise ModelError("This model finds boxes and predicts no maps. Call `detect`.")
        maps.check_predicts(self.network)
        image = self.preprocessor.ordered(as_image(image), for_maps=True)
        return self._tiled(image, self.network.outputs, level, tiling)

    @torch.no_grad()
    def classify(self, chips: Sequence[Image], level: LevelRequest = None) -> np.ndarray:
        """Return the (chips, classes) probabilities of chips, in the order of `info.classes`."""
        if not isinstance(network := self.network, ChipModel):
            raise ModelError(
                f"This {network.config.name} model does not classify chips. "
                "`sarforge adapt` fits a head that does."
            )
        vectors = self.embed_many([network.cropped(as_image(chip)) for chip in chips], level)
        return network.classify(torch.from_numpy(vectors).to(self.device)).cpu().numpy()

    def detect(
        self, image: Image, level: LevelRequest = None, threshold: float | None = None
    ) -> Boxes:
        """Return the targets that a detector finds, by falling score, in the file's own pixels.

        `threshold` is the least score. By default it is the one that was chosen on held-out data.
        """
        if not isinstance(network := self.network, Detector):
            raise ModelError(
                f"This {network.config.name} model finds no targets. "
                "`sarforge adapt` fits a head that does, from labelled boxes."
            )
        image = self.preprocessor.ordered(as_image(image))
        (chosen,) = self.preprocessor.levels_of([image], level)
        return network.detect(image, chosen.value, threshold)

    def _tiled(
        self, image: SarImage, wanted: Sequence[str], level: LevelRequest, tiling: Tiling | None
    ) -> dict[str, np.ndarray]:
        scene = scene_of(image)
        outputs = maps.outputs_for(self.network, scene, wanted)
        predictor = maps.network_predictor(self.network, outputs)
        (chosen,) = self.preprocessor.levels_of([image], level)
        blocks = maps.predict_scene(
            scene, predictor, tiling or maps.default_tiling(outputs, self.network), chosen.value
        )
        check = MeanCheck(self.network, scene)
        found = assembled(check.comparing(blocks), scene.shape[1:])
        self.preprocessor.warn(check.warning, image.source)
        return found

    def embed(self, image: Image, level: LevelRequest = None, join: Join = "mean") -> np.ndarray:
        """Describe an image by one (features,) vector.

        If `network.embedded_side` is set, it describes mainly the central square of that side.
        """
        return self.embed_many([image], level, join)[0]

    def embed_many(
        self, images: Sequence[Image], level: LevelRequest = None, join: Join = "mean"
    ) -> np.ndarray:
        """Return (images, features) embeddings. The images share a level; sizes may differ."""
        ordered = [self.preprocessor.ordered(as_image(image)) for image in images]
        levels = self.preprocessor.levels_of(ordered, level)
        pixels = (measure(i).levelled(at.value) for i, at in zip(ordered, levels, strict=True))
        return self.embed_levelled(pixels, join)

    @torch.no_grad()
    def embed_levelled(self, images: Iterable[np.ndarray], join: Join = "mean") -> np.ndarray:
        """(images, features) of pixels such as `levelled` gives."""
        waiting: dict[object, dict[int, Tensor]] = defaultdict(dict)
        vectors: dict[int, np.ndarray] = {}
        most_pixels = _PIXELS_PER_BATCH if self.device.type == "cpu" else GPU_BATCH_PIXELS

        def compute(inputs: dict[int, Tensor]) -> None:
            batch = self.network.embed(torch.cat([*inputs.values()])).cpu()
            features = batch.unflatten(0, (len(inputs), -1))
            vectors.update({i: _joined(f, join) for i, f in zip(inputs, features, strict=True)})

        for index, pixels in enumerate(map(self._embedding_input, images)):
            alike = waiting[key := (pixels.shape, pixels.dtype)]
            alike[index] = pixels
            if len(alike) * pixels.numel() >= most_pixels:
                compute(waiting.pop(key))
        for alike in waiting.values():
            compute(alike)
        return np.stack([vectors[index] for index in range(len(vectors))])

    @torch.no_grad()
    def features(
        self, image: Image, level: LevelRequest = None, join: Join = "mean"
    ) -> list[np.ndarray]:
        """Return a feature map for each of `network.strides`.

        Each is (features, ⌈rows / stride⌉, ⌈cols / stride⌉), in the file's axis order. Cell i
        describes pixels stride·i to stride·(i + 1) − 1. An image of more than 512² pixels goes
        through the network in overlapping tiles.
        """
        image = as_image(image)
        pixels = torch.from_numpy(self.levelled(image, level))
        found = blended_maps(self.network, pixels, partial(_joined, join=join))
        return [oriented(m, image) for m in found]


def _joined(features: Tensor, join: Join) -> np.ndarray:
    """`features` has one row for each pass through the network."""
    if join not in ("mean", "concat"):
        raise ConfigError(f"join: is 'mean' or 'concat', and not '{join}'.")
    return (features.mean(0) if join == "mean" else features.flatten(0, 1)).cpu().numpy()


def load(ref: storage.Uri, device: torch.device | str = "cpu", **embedding: float) -> FrozenModel:
    """Load a model, frozen and with its preprocessing.

    Args:
        ref: A checkpoint, a run (its final checkpoint), `name[@version]` in a registry, or a public
            model: `hf:OWNER/NAME`, `timm:NAME`, or a folder that holds one.
        device: Where to put it.
        **embedding: Options of its embedding, such as `extent=0`. See `with_embedding`.
    """
    if public := public_ref(ref):
        from sarforge.models.public import load_public

        return load_public(public).with_embedding(**embedding).to(device)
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
    model = FrozenModel(network, checkpoint.info, checkpoint.fingerprints)
    return model.with_embedding(**embedding).to(device)
