"""A plain convolutional encoder. Its stages are also the ViT's convolutional stem."""

from typing import Literal

from pydantic import Field, PositiveInt
from torch import Tensor, channels_last, nn

from sarforge.nets.base import Network
from sarforge.nets.batch_norm import GlobalBatchNorm
from sarforge.nets.neck import EncoderConfig, build_neck, centre_square, grid_cells, mirror_mean


class ConvStages(nn.ModuleList):
    """3×3 convolutions with batch norm. One that widens the features also halves the resolution."""

    def __init__(self, channels: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        for index, width in enumerate(widths):
            halves = index == 0 or width > channels
            if halves:
                self.append(nn.Sequential())
            size = 5 if index == 0 else 3
            convolution = nn.Conv2d(channels, width, size, 1 + halves, size // 2, bias=False)
            stage = self[-1]
            assert isinstance(stage, nn.Sequential)
            stage.extend([convolution, GlobalBatchNorm(width), nn.ReLU(inplace=True)])
            channels = width
        self.strides = tuple(2 ** (index + 1) for index in range(len(self)))

    def forward(self, image: Tensor) -> list[Tensor]:
        """The map at each of `strides`."""
        maps, image = [], image.to(memory_format=channels_last)
        for stage in self:
            image = stage(image)
            maps.append(image)
        return maps


class ConvNetConfig(EncoderConfig):
    name: Literal["convnet"] = "convnet"
    widths: tuple[PositiveInt, ...] = Field((16, 32, 64, 128, 128), min_length=1)
    pooling: Literal["mean", "grid"] = "mean"
    """The mean of the last map, or its cells over `window` side by side."""


class ConvNet(Network):
    Config = ConvNetConfig
    config: ConvNetConfig

    def __init__(self, config: ConvNetConfig) -> None:
        super().__init__()
        self.config = config
        self.stages = ConvStages(config.channels, config.widths)
        self.strides = self.stages.strides
        self.window = config.window if config.pooling == "grid" else None
        cells = grid_cells(config, self.strides[-1]) if self.window else 1
        self.neck, self.width = build_neck(config, cells * config.widths[-1])

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        return self.stages(self.config.scaling(pixels))

    def embed(self, pixels: Tensor) -> Tensor:
        pixels = centre_square(pixels, self.window) if self.window else pixels
        return mirror_mean(self.encode, self.config.scaling(pixels), self.config.mirror)

    def encode(self, image: Tensor, *_: object) -> Tensor:
        """(batch, width) from a log image. It has no tokens or paths to drop."""
        if self.window:
            return self.neck(self.stages(centre_square(image, self.window))[-1].flatten(1))
        return self.neck(self.stages(image)[-1].mean((2, 3)))
