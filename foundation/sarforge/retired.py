"""Functions that only programs of release 0.1 call, under the old paths in `sarforge.moved`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.data.channels import in_common_order
from sarforge.data.preprocess import level_sum, measure
from sarforge.errors import DataError
from sarforge.inference.features import takes_channels
from sarforge.io import nodata
from sarforge.io.containers.bands import Bands
from sarforge.io.containers.source import Source
from sarforge.io.formats import Format, folder_product
from sarforge.io.image import PixelKind, SarImage
from sarforge.io.pixels import evidence
from sarforge.io.pixels.names import iq_pairs, unit_in
from sarforge.io.scene import Scene
from sarforge.nets.base import Network


def reads_phase(network: Network) -> bool:
    """Now `Network.reads_phase`."""
    return network.reads_phase


def check_channels(network: Network, count: int, source: str) -> None:
    """Raises if an image has more channels than the network takes."""
    if not takes_channels(network, count):
        raise DataError(
            f"{source or 'The image'} has {count} channels, "
            f"and the model takes at most {network.config.channels}."
        )


def check_same_channels(images: Iterable[SarImage]) -> None:
    """Now `data.channels.in_common_order`."""
    in_common_order(list(images))


def scene_level(scene: Scene) -> float:
    """Now `data.preprocess.level_sum`."""
    return level_sum(scene).level


def mirrored_into(pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Now `io.nodata.filled`."""
    return nodata.filled(pixels, valid[None])


def prepared(image: SarImage, level: float) -> np.ndarray:
    """Now `data.preprocess.measure`."""
    return measure(image).levelled(level)


def kind_from_names(names: Sequence[str]) -> PixelKind | None:
    """Now `iq_pairs` and `unit_in`, of `io.pixels.names`."""
    every = list(range(len(names)))
    return "complex" if names and iq_pairs(names, every) == every else unit_in(names)


def kind_from_values(source: Source, bands: Bands) -> tuple[PixelKind, str]:
    """Now `io.pixels.evidence.decide_kind`."""
    return evidence.decide_kind(source, bands, None)


def sample(bands: Bands) -> np.ndarray:
    """Now `io.pixels.evidence.Sample`."""
    return evidence.Sample(bands).values


def folder_format(source: Source) -> Format | None:
    """Now `io.formats.folder_product`."""
    found = folder_product(source.uri, lambda _: source)
    return found[1] if found else None


def suits(layer: nn.Conv2d, image: Tensor) -> bool:
    """False, since `convolve` is no faster than the layer itself."""
    return False


def convolve(
    layer: nn.Conv2d, image: Tensor, coarse: Tensor | None = None, pool: bool = False
) -> Tensor:
    """`layer` of the image, after `coarse` at twice its size. `pool` takes 2×2 maxima of that."""
    if coarse is not None:
        image = torch.cat([F.interpolate(coarse, scale_factor=2.0), image], 1)
    return F.max_pool2d(layer(image), 2) if pool else layer(image)


class Gelu:
    """The activation of an MLP, for `residual`."""

    def forward(self, hidden: Tensor) -> tuple[Tensor, None]:
        return F.gelu(hidden), None


@dataclass(frozen=True)
class Attention:
    """Self-attention from joined queries, keys and values, for `residual`."""

    heads: int

    def forward(self, hidden: Tensor) -> tuple[Tensor, None]:
        parts = hidden.unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        return F.scaled_dot_product_attention(*parts).transpose(1, 2).flatten(2), None


def residual(
    tokens: Tensor,
    gain: Tensor | None,
    norm: nn.LayerNorm,
    first: nn.Linear,
    mix: Gelu | Attention,
    last: nn.Linear,
) -> Tensor:
    """One branch of a transformer block. Now `nets.layers.vit_block.VitBlock`."""
    branch = last(mix.forward(first(norm(tokens)))[0])
    return tokens + (branch if gain is None else branch * gain[:, None, None])
