"""A plain convolutional encoder. Its stages are also the ViT's convolutional stem."""

from typing import Literal

from pydantic import Field, PositiveInt
from torch import Tensor, channels_last, nn

from sarforge.core.rng import SampleRng
from sarforge.nets.backbones.encoder import Encoder
from sarforge.nets.embedding.neck import EncoderConfig, centre_square
from sarforge.nets.layers.batch_norm import GlobalBatchNorm


class ConvStages(nn.ModuleList):
    """3×3 convolutions with batch norm. One that widens the features also halves the resolution."""

    def __init__(self, channels: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.widths: list[int] = []
        for index, width in enumerate(widths):
            halves = index == 0 or width > channels
            if halves:
                self.append(nn.Sequential())
                self.widths.append(width)
            size = 5 if index == 0 else 3
            convolution = nn.Conv2d(channels, width, size, 1 + halves, size // 2, bias=False)
            stage = self[-1]
            assert isinstance(stage, nn.Sequential)
            stage.extend([convolution, GlobalBatchNorm(width), nn.ReLU(inplace=True)])
            channels = self.widths[-1] = width
        self.strides = tuple(2 ** (index + 1) for index in range(len(self)))

    def forward(self, image: Tensor) -> list[Tensor]:
        """The map at each of `strides`."""
        maps, image = [], image.to(memory_format=channels_last)
        for stage in self:
            image = stage(image)
            maps.append(image)
        return maps


class ConvNetConfig(EncoderConfig):
    """The settings of a `ConvNet`."""

    name: Literal["convnet"] = "convnet"
    widths: tuple[PositiveInt, ...] = Field((16, 32, 64, 128, 128), min_length=1)
    """The width of each convolution. The first, and each wider one, halves the resolution."""
    pooling: Literal["mean", "grid"] = "mean"
    """The mean of the last map, or its cells over `window` side by side."""


class ConvNet(Encoder):
    """A plain convolutional encoder. It gives a map for each of its resolutions."""

    Config = ConvNetConfig
    config: ConvNetConfig

    def __init__(self, config: ConvNetConfig) -> None:
        super().__init__()
        self.config = config
        self.stages = ConvStages(config.channels, config.widths)
        self.strides = self.stages.strides
        self._add_neck(config.widths[-1], self.stages.widths, config.pooling == "grid")

    def first_centre(self, stride: int) -> float:
        return 0.0

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        return self.stages(self.config.scaling(pixels))

    def encode(
        self, image: Tensor, draws: SampleRng | None = None, token_drop: float = 0.0
    ) -> Tensor:
        """It has no tokens or paths to drop."""
        if not self.embedded_side:
            return self.neck(self.stages(image)[-1].mean((2, 3)))
        maps = self.stages(centre_square(image, self.embedded_side))
        return self._through_neck(maps[-1].flatten(1), maps)
