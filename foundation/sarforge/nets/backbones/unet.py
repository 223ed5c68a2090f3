"""MERLIN's U-Net (Dalsasso, Denis and Tupin, "As if by magic", IEEE TGRS 2021)."""

import math
from itertools import pairwise
from typing import ClassVar, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field, model_validator
from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.nets.base import Network, NetworkConfig
from sarforge.nets.layers.upsampling import conv_after_upsampling

LEAK = 0.1
_NEPERS_PER_DB = math.log(10) / 10


class DecibelScaling(Settings):
    """Power against the level, in dB, mapped linearly. The output is on the same scale."""

    floor_db: float = -30.0
    """Added to the power, so that zeros stay finite."""
    zero_db: float = 0.0
    unit_db: float = Field(20.0, gt=0)

    def __call__(self, values: Tensor) -> Tensor:
        log_power = torch.log(values.float() ** 2 + 10 ** (self.floor_db / 10))
        return (log_power / _NEPERS_PER_DB - self.zero_db) / self.unit_db

    def log_power(self, scaled: Tensor) -> Tensor:
        """Natural logarithm."""
        return (scaled * self.unit_db + self.zero_db) * _NEPERS_PER_DB


class BackboneConfig(NetworkConfig):
    """The U-Net that MERLIN and its multitask form share."""

    width: int = Field(48, ge=2, le=512)
    """Encoder channels. The decoder has twice as many."""
    levels: int = Field(5, ge=1, le=7)
    """Number of 2× poolings."""
    residual: bool = True
    """Predict what to subtract from the log input, as published, and not log reflectivity."""
    input: Literal["components", "amplitude"] = "components"
    """Real and imaginary parts in turn, or amplitude, from which MERLIN cannot learn."""
    scaling: DecibelScaling = DecibelScaling()

    @model_validator(mode="after")
    def _polarisations_apart(self) -> Self:
        if self.input == "components" and self.channels > 1:
            raise ValueError(
                "channels must be 1, since the real part of one polarisation "
                "gives away the imaginary part of another."
            )
        return self


class UNetConfig(BackboneConfig):
    """The sizes of MERLIN's U-Net."""

    name: Literal["unet"] = "unet"


def conv(inputs: int, outputs: int, size: int = 3, gain: float = 1.0) -> nn.Conv2d:
    """Initialised to keep the variance through a leaky ReLU, times `gain`."""
    layer = nn.Conv2d(inputs, outputs, size, padding=size // 2)
    nn.init.normal_(layer.weight, std=gain * math.sqrt(2 / (1 + LEAK**2) / (inputs * size**2)))
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    return layer


def leaky(features: Tensor) -> Tensor:
    """The U-Net's activation, in place."""
    return F.leaky_relu_(features, LEAK)


class _DecoderLevel(nn.Module):
    def __init__(self, coarse: int, skip: int, middle: int, outputs: int) -> None:
        super().__init__()
        self.merge, self.refine = conv(coarse + skip, middle), conv(middle, outputs)

    def forward(self, coarse: Tensor, skip: Tensor) -> tuple[Tensor, Tensor]:
        merged = leaky(conv_after_upsampling(self.merge, coarse, skip))
        return merged, leaky(self.refine(merged))


class ReflectivityNetwork(Network):
    """Runs on real images, which `views` gives, and can turn its finest map into reflectivity."""

    config: BackboneConfig
    output: nn.Module | None

    def __init__(self, config: BackboneConfig) -> None:
        super().__init__()
        self.config = config
        self.multiple = 2**config.levels
        self.reads_phase = config.input == "components"

    def views(self, pixels: Tensor) -> list[Tensor]:
        """The real images that the network is run on; its results are averaged over them."""
        if self.config.input == "amplitude":
            return [pixels.abs()]
        # Without phase, the nearest thing to a component is amplitude at a component's power.
        return [pixels.real, pixels.imag] if pixels.is_complex() else [pixels / math.sqrt(2)]

    def decode(self, view: Tensor) -> list[Tensor]:
        """Decoder maps of one view, finest first."""
        raise NotImplementedError

    def log_reflectivity(self, component: Tensor, maps: list[Tensor] | None = None) -> Tensor:
        """log R in float32, from one view, such as the real or the imaginary part.

        Both are (batch, 1, rows, cols). `maps` is `decode(component)`, if the caller has it.
        """
        assert self.output is not None
        scaled = self.output((maps or self.decode(component))[0]).float()
        if self.config.residual:
            scaled = self.config.scaling(component) - scaled
        return self.config.scaling.log_power(scaled)

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        each = [self.decode(view) for view in self.views(pixels)]
        return [torch.stack(maps).mean(0) for maps in zip(*each, strict=True)]

    def embed(self, pixels: Tensor) -> Tensor:
        """Every level's mean: the coarsest map alone holds little of the texture."""
        return torch.cat([level.mean((2, 3)) for level in self.pyramid(pixels)], 1)

    def predict_view(self, view: Tensor, maps: list[Tensor]) -> dict[str, Tensor]:
        if self.output is None:
            return {}
        return {"reflectivity": self.log_reflectivity(view, maps).exp()}

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        each = [self.predict_view(view, self.decode(view)) for view in self.views(pixels)]
        return {name: torch.stack([maps[name] for maps in each]).mean(0) for name in each[0]}


class UNet(ReflectivityNetwork):
    """988,609 parameters at the default size."""

    Config: ClassVar[type[BackboneConfig]] = UNetConfig

    def __init__(self, config: BackboneConfig) -> None:
        super().__init__(config)
        self.strides = tuple(2**level for level in range(config.levels + 1))
        self.outputs = ("reflectivity",) if self.reads_phase else ()
        width, self.last_width = config.width, round(config.width * 2 / 3)
        self.stem = conv(config.channels, width)
        self.encoder = nn.ModuleList(conv(width, width) for _ in range(config.levels + 1))
        inner = [width, *[2 * width] * (config.levels - 1)]
        self.decoder = nn.ModuleList(
            _DecoderLevel(coarse, width, fine, fine) for coarse, fine in pairwise(inner)
        )
        self.decoder.append(
            _DecoderLevel(inner[-1], config.channels, 2 * self.last_width, self.last_width)
        )
        self.output = conv(self.last_width, 1, gain=0.1) if self.outputs else None

    def decode(self, view: Tensor) -> list[Tensor]:
        """Decoder maps of one view, finest first. Stride 1 has two: the last layer, then the one
        before it.
        """
        skips = [self.config.scaling(view).to(memory_format=torch.channels_last)]
        features = leaky(self.stem(skips[0]))
        *pooled, bottom = self.encoder
        for layer in pooled:
            # Pooling commutes with a rising activation, which is then left a quarter of the work.
            features = F.leaky_relu(F.max_pool2d(layer(features), 2), LEAK)
            skips.append(features)
        maps = [leaky(bottom(skips.pop()))]
        for level in self.decoder:
            merged, refined = level(maps[0], skips.pop())
            maps.insert(0, refined)
        maps.insert(1, merged)
        return maps

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        last, before, *coarser = super().pyramid(pixels)
        return [torch.cat([last, before], 1), *coarser]
