"""A public network on grey images, for programs that build it. The probes use `PublicModel`."""

import torch.nn.functional as F
from torch import Tensor

from sarforge.nets.backbones.public_stem import PublicStem
from sarforge.nets.base import Network, NetworkConfig
from sarforge.nets.heads.dense import head_image

IMAGENET_SIDE = 128


class ImageNetMaps(Network):
    """A public network's maps at strides 4, 8 and 16, of a grey log image of about unit spread."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.config, self.stem = NetworkConfig(name="imagenet"), PublicStem(name)
        self.strides, self.multiple = tuple(self.stem.widths), 16
        self.tile = 512 if len(self.strides) > 1 else 128

    def first_centre(self, stride: int) -> float:
        return (1 + self.stem.offset) * (stride - 1) / 2

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        return list(self.stem(head_image(pixels), centred=False).values())

    def grids(self, log_images: Tensor) -> list[Tensor]:
        """Two kinds of (chips, features) from (chips, channels, rows, cols) `log_amplitude`.

        Chips are resized to 128². The stride-8 map is pooled to 8×8, and the stride-16 map to 4×4.
        """
        resized = F.interpolate(log_images, IMAGENET_SIDE, mode="bilinear", antialias=True)
        maps = self.stem(8 * (resized.flatten(0, 1)[:, None] - 1 / 3), centred=False)
        pooled = (F.avg_pool2d(cells, 2) for stride, cells in maps.items() if stride >= 8)
        return [cells.reshape(len(log_images), -1) for cells in pooled]
