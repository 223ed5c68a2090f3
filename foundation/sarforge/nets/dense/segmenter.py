"""What LANet and its comparison networks share: a ResNet from timm, and a map of classes."""

from typing import Any, ClassVar, Literal

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.nets.base import Network, NetworkConfig
from sarforge.nets.layers.batch_norm import GlobalBatchNorm, use_global_batch_norm
from sarforge.signal.scaling import LogScaling

_FULL_WIDTH = 64


class SegmenterOptions(Settings):
    """What a recipe chooses."""

    name: Literal["lanet", "fcn-se", "deeplabv3", "pspnet"] = "lanet"
    channels: int | None = Field(None, ge=1, le=64)
    """By default all the data's polarisations or dates go in together. With 1, each goes alone."""
    resnet: Literal["resnet18", "resnet34", "resnet50", "resnet101"] | None = None
    """By default ResNet-18 for lanet and fcn-se, and ResNet-50 for the others."""
    stages: int | None = Field(None, ge=2, le=4)
    """Of the ResNet's four, how many are kept. By default 3 for lanet and fcn-se, else all."""
    # Under 8 channels, the gradient of a strided 1×1 convolution crashes torch on AVX2 CPUs.
    width: int = Field(_FULL_WIDTH, ge=8, le=256, multiple_of=8)
    """Of the first stage. Any but 64 brings a stem of three 3×3 layers, which scales with it."""
    attention_patch: int = Field(64, ge=32, le=1024, multiple_of=32)
    """Side in pixels of the patches that LANet's attention pools over."""
    scaling: LogScaling = LogScaling()


class SegmenterConfig(SegmenterOptions, NetworkConfig):
    """A recipe's options, with the counts that follow from its data."""

    channels: int = Field(1, ge=1, le=64)
    classes: int = Field(2, ge=2, le=255)


def conv_block(inputs: int, outputs: int, size: int = 1) -> nn.Sequential:
    """A convolution, a batch norm over all workers, and a ReLU."""
    convolution = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
    return nn.Sequential(convolution, GlobalBatchNorm(outputs), nn.ReLU(inplace=True))


def resized(maps: Tensor, like: Tensor) -> Tensor:
    """Bilinearly, to the rows and columns of `like`."""
    return F.interpolate(maps, like.shape[2:], mode="bilinear")


class Segmenter(Network):
    """The ResNet starts from random weights: nothing is downloaded."""

    Config = SegmenterConfig
    config: SegmenterConfig
    outputs = ("probabilities",)
    default_resnet: ClassVar[str] = "resnet18"
    default_stages: ClassVar[int] = 3
    output_stride: ClassVar[int] = 32
    """Stages that would be coarser than this are dilated instead."""

    def __init__(self, config: SegmenterConfig) -> None:
        import timm  # takes seconds, which reading a recipe should not

        super().__init__()
        self.config = config
        narrow: dict[str, Any] = {"stem_type": "deep", "stem_width": config.width // 2}
        self.backbone = timm.create_model(
            config.resnet or self.default_resnet,
            features_only=True,
            out_indices=tuple(range(1 + (config.stages or self.default_stages))),
            in_chans=config.channels,
            output_stride=self.output_stride,
            channels=tuple(config.width * 2**stage for stage in range(4)),
            **({} if config.width == _FULL_WIDTH else narrow),
        )
        use_global_batch_norm(self.backbone)
        stages: Any = self.backbone.feature_info
        self.widths: list[int] = stages.channels()
        self._reductions: list[int] = stages.reduction()
        self.strides = tuple(sorted(set(self._reductions)))
        self.multiple = self.strides[-1]

    def first_centre(self, stride: int) -> float:
        return 0.0

    def encode(self, image: Tensor) -> list[Tensor]:
        """The stem's map and each stage's, from a log image."""
        return self.backbone(image.to(memory_format=torch.channels_last))

    def coarse_logits(self, maps: list[Tensor]) -> Tensor:
        """(batch, classes, ...) at any stride, from what `encode` gives."""
        raise NotImplementedError

    def logits(self, maps: list[Tensor], like: Tensor) -> Tensor:
        """(batch, classes, rows, cols) float32, at the size of the image `like`."""
        return resized(self.coarse_logits(maps).float(), like)

    def refined(self, maps: list[Tensor]) -> list[Tensor]:
        """`maps`, as the network's later layers leave them."""
        return maps

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        maps = self.refined(self.encode(self.config.scaling(pixels)))
        return list(dict(zip(self._reductions, maps, strict=True)).values())

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        maps = self.encode(self.config.scaling(pixels))
        return {"probabilities": self.logits(maps, pixels).softmax(1)}
