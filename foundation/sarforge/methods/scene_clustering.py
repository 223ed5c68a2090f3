"""Segmentation helped by self-supervised scene clustering (Cheng, Li, Zhang and Yu).

loss = λ_seg · pixel cross-entropy + λ_ins · instance contrast + λ_clu · cluster contrast
"""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from sarforge.core.distributed import all_gather, weighted_mean
from sarforge.core.rng import SampleRng
from sarforge.core.settings import Settings
from sarforge.data.batch import Batch
from sarforge.errors import ConfigError, DataError
from sarforge.losses.contrastive import cluster_loss, neighbour_positives, nt_xent, size_entropy
from sarforge.losses.supervised import class_weights, segmentation_loss
from sarforge.methods.base import DataSummary, Losses, Method, MethodConfig
from sarforge.nets import build_network
from sarforge.nets.dense.segmenter import Segmenter, SegmenterOptions
from sarforge.signal.subaperture import magnitude
from sarforge.transforms.views import Flip, ViewsConfig, crop
from sarforge.transforms.windows import windows


class PairConfig(Settings):
    """How a patch's two views are made. Labels follow the pixels."""

    size: int | None = Field(None, ge=16)
    """Side of a view. By default about four fifths of `data.patch`, or half without `overlap`."""
    overlap: bool = True
    """If False, the views come from different corners of the patch. Up to half of its size, they
    then share no speckle, by which the network could match them without learning what they show.
    """
    rotation_deg: float = Field(0.0, ge=0, le=180)
    flip: Flip = "azimuth"
    """A flip along azimuth leaves shadow and layover where they belong."""
    zoom: float = Field(1.0, ge=1, le=4)
    gain_db: float = Field(1.0, ge=0, le=20)
    """A view is made brighter or darker by up to this."""


class SceneClusteringConfig(MethodConfig):
    """The defaults are the published settings, where the paper gives them."""

    name: Literal["scene-clustering"] = "scene-clustering"
    network: SegmenterOptions = SegmenterOptions()
    views: PairConfig = PairConfig()
    lambda_segmentation: float = Field(1.0, gt=0)
    lambda_instance: float = Field(1.0, ge=0)
    lambda_cluster: float = Field(1.0, ge=0)
    class_balance: float = Field(0.0, ge=0, le=1)
    """0 weighs all pixels alike, and 1 all classes."""
    neighbours: int = Field(3, ge=0)
    """Nearest samples of the global batch that count as a sample's positives."""
    neighbour_share: float = Field(0.5, ge=0, le=1)
    """Their weight together. The rest is on the sample's own other view."""
    clusters: int = Field(10, ge=2, le=4096)
    head_width: int = Field(128, ge=2, le=4096)
    instance_temperature: float = Field(0.5, gt=0)
    cluster_temperature: float = Field(1.0, gt=0)


def _check_labels(data: DataSummary) -> None:
    if "mask" not in data.layers:
        raise DataError(
            "No training sample has a mask, and scene-clustering needs a few. Ingest with --masks."
        )
    if len(data.classes) < 2:
        raise DataError("The masks hold one class, and a map needs two. Label the background too.")


def _view_size(config: PairConfig, patch: int, multiple: int) -> int:
    usual = round(0.8 * patch) if config.overlap else patch // 2
    size = config.size or max(1, usual // multiple) * multiple
    if size > patch or size % multiple:
        raise ConfigError(
            f"method.views.size ({size}) must be a multiple of {multiple}, "
            f"and no more than data.patch ({patch})."
        )
    return size


def _two_corners(layers: Tensor, size: int, rng: SampleRng) -> Tensor:
    """A square at a random corner of every sample, and then one at another of its corners."""
    first, patch = rng.integers(4), layers.shape[2]
    side, corners = max(size, patch // 2), (first, (first + 1 + rng.integers(3)) % 4)
    starts = ((patch - side) * torch.stack([corner // 2, corner % 2], 1) for corner in corners)
    return torch.cat([windows(layers, side, start) for start in starts])


class SceneClustering(Method):
    """Every sample feeds the contrastive terms, and its labelled pixels, if any, the third."""

    Config = SceneClusteringConfig
    centres_chips = False
    class_weights: Tensor

    def __init__(self, config: SceneClusteringConfig, data: DataSummary) -> None:
        super().__init__()
        _check_labels(data)
        sizes = {"channels": config.network.channels or data.channels, "classes": len(data.classes)}
        network = build_network(config.network.model_dump() | sizes, "method.network")
        assert isinstance(network, Segmenter)
        self.config, self.network = config, network
        self.size = _view_size(config.views, data.patch, network.multiple)
        self.geometry = ViewsConfig(
            **config.views.model_dump(include={"rotation_deg", "flip", "zoom"})
        )
        self.lambdas = {
            "segmentation": config.lambda_segmentation,
            "instance": config.lambda_instance,
            "cluster": config.lambda_cluster,
        }
        hidden, self.heads = config.head_width, nn.ModuleDict()
        for task, outputs in (("instance", hidden), ("cluster", config.clusters)):
            if self.lambdas[task]:
                self.heads[task] = nn.Sequential(
                    nn.Linear(network.widths[-1], hidden), nn.ReLU(), nn.Linear(hidden, outputs)
                )
        pixels = data.class_pixels or (1,) * len(data.classes)
        self.register_buffer("class_weights", class_weights(pixels, config.class_balance))

    def views(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Log images and their masks: every sample's first view, then every sample's second."""
        assert batch.mask is not None
        shared = SampleRng(batch.keys)
        rng = shared.for_copies(2)
        mask = torch.where(batch.valid, batch.mask, -1)[:, None]
        layers = torch.cat([magnitude(batch.pixels), mask.float()], 1)
        overlap = self.config.views.overlap
        layers = layers.repeat(2, 1, 1, 1) if overlap else _two_corners(layers, self.size, shared)
        axes = None if batch.azimuth_axis is None else batch.azimuth_axis.repeat(2)
        cropped = crop(layers, self.size, rng, self.geometry, axes)
        gain = 10 ** (rng.uniform(1, 1, 1, low=-1) * self.config.views.gain_db / 20)
        return self.network.config.scaling(gain * cropped[:, :-1]), cropped[:, -1].long()

    def forward(self, batch: Batch) -> Losses:
        images, mask = self.views(batch)
        maps = self.network.encode(images)
        logits = self.network.logits(maps, images)
        terms = {"segmentation": segmentation_loss(logits, mask, self.class_weights)}
        is_right = logits.detach().max(1).indices == mask
        diagnostics = {"pixel_accuracy": weighted_mean(is_right.float(), mask >= 0)}
        if not self.heads:
            return Losses(terms, self.lambdas, diagnostics)

        config, scenes = self.config, maps[-1].float().mean((2, 3))
        features = torch.add(*_of_all_workers(scenes.detach()))
        positives = neighbour_positives(features, config.neighbours, config.neighbour_share)
        if "instance" in self.heads:
            first, second = _of_all_workers(self.heads["instance"](scenes).float())
            terms["instance"] = nt_xent(first, second, config.instance_temperature, positives)
        if "cluster" in self.heads:
            first, second = _of_all_workers(self.heads["cluster"](scenes).float().softmax(1))
            terms["cluster"] = cluster_loss(first, second, config.cluster_temperature, positives)
            diagnostics["cluster_use"] = size_entropy(first.detach()).exp() / config.clusters
        return Losses(terms, self.lambdas, diagnostics)

    def frozen(self) -> Segmenter:
        return self.network

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        first, second = self.views(batch)[0][:, 0].chunk(2)
        return {"first view": first, "second view": second}


def _of_all_workers(both: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the second views of the global batch, from this worker's, stacked."""
    gathered = all_gather(torch.stack(both.chunk(2), 1))
    return gathered[:, 0], gathered[:, 1]
